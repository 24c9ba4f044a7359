// An image's merge tree. Nodes 0 to C - 1 are its superpixels, and the merges follow in order.

import { decodeMap } from "./api.js";

const DUPLICATE = 0.8; // the ratio of areas above which two nested regions hardly differ

export class Hierarchy {
  constructor({ cells, parents, spans, areas, isDistinct, automaticCount }) {
    this.parents = parents;
    this.spans = spans;
    this.areas = areas;
    this.isDistinct = isDistinct;
    this.cells = decodeMap(cells); // each pixel's superpixel, or -1 where it is masked
    this.cellCount = (parents.length + 1) / 2;
    this.segments = new Int32Array(parents.length); // the node of the current level above each
    this.cut(automaticCount);
  }

  /** Go to the level that has `count` segments. */
  cut(count) {
    this.count = count;
    const firstUndone = this.parents.length - count + 1;
    for (let node = this.parents.length - 1; node >= 0; node--) {
      const parent = this.parents[node];
      this.segments[node] = parent >= firstUndone || parent === node ? node : this.segments[parent];
    }
  }

  /** The regions that the wheel steps through at a pixel, from small to large. */
  regionsAt(pixel) {
    let node = this.cells[pixel];
    if (node < 0) return [];
    const segment = this.segments[node],
      regions = [];
    for (;; node = this.parents[node]) {
      const ratio = this.areas[node] / this.areas[segment];
      const differs = Math.min(ratio, 1 / ratio) <= DUPLICATE;
      if (node === segment || (this.isDistinct[node] && differs)) regions.push(node);
      if (this.parents[node] === node) return regions;
    }
  }

  segmentAt(pixel) {
    return this.cells[pixel] < 0 ? null : this.segments[this.cells[pixel]];
  }

  /** For each superpixel, after an entry for a masked pixel: 1 if it lies in that node. */
  members(node) {
    const { spans, cellCount } = this;
    const table = new Int32Array(cellCount + 1);
    for (let cell = 0; cell < cellCount; cell++) {
      table[cell + 1] = Number(
        spans[2 * cell] >= spans[2 * node] && spans[2 * cell] < spans[2 * node + 1],
      );
    }
    return table;
  }
}
