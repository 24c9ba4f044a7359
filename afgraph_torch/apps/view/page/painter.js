// Drawing. Label maps are sampled at the screen's pixels, so a large image costs no more.

/** @type {(colour: number[], alpha: number) => number} */
const rgba = ([red, green, blue], alpha) =>
  ((alpha << 24) | (blue << 16) | (green << 8) | red) >>> 0;

const CLASS_COLOURS = [
  [64, 200, 255],
  [255, 128, 176],
  [130, 230, 110],
  [190, 150, 255],
  [255, 110, 90],
  [255, 214, 70],
  [90, 235, 210],
  [70, 110, 255],
  [200, 140, 80],
  [220, 70, 220],
  [60, 150, 70],
  [225, 225, 225],
];
const WHITE = [255, 255, 255],
  YELLOW = [255, 226, 110],
  ORANGE = [255, 160, 40];

// Each outline has a dark line beside it, so that it shows on a bright image too.
const CASING = rgba([0, 0, 0], 170);
const OPAQUE = rgba([0, 0, 0], 200);

export const classColour = (names, name) =>
  CLASS_COLOURS[Math.max(names.indexOf(name), 0) % CLASS_COLOURS.length];

function segmentColour(node) {
  const hash = Math.imul(node + 1, 0x9e3779b1);
  return rgba(
    [64 + ((hash >>> 8) % 192), 64 + ((hash >>> 16) % 192), 64 + ((hash >>> 24) % 192)],
    150,
  );
}

let buffer = null; // shared, since one canvas is drawn at a time

/** The pixels of one canvas. Later layers replace earlier ones. */
class Layers {
  constructor(canvas, viewport) {
    const [columns, rows] = viewport.grid();
    this.columns = columns;
    this.rows = rows;
    this.imageWidth = viewport.width;
    this.context = resized(canvas, viewport.stage);
    if (buffer?.width !== canvas.width || buffer.height !== canvas.height) {
      buffer = new ImageData(canvas.width, canvas.height);
    }
    this.pixels = new Uint32Array(buffer.data.buffer).fill(0);
    this.firstRow = canvas.height; // of those that hold anything
    this.lastRow = 0;
  }

  /** Draw the labels `table[map[pixel] + 1]`, where 0 is nothing, in each one's colours. */
  add({ map, table }, fills, lines, isThick) {
    const { columns, rows, pixels, imageWidth } = this;
    const width = columns.length;
    const start = columns.findIndex((column) => column >= 0);
    const stop = columns.findLastIndex((column) => column >= 0) + 1;
    const above = new Int32Array(width);
    for (let row = 0; row < rows.length && start >= 0; row++) {
      if (rows[row] < 0) continue;
      const first = rows[row] * imageWidth;
      const isTop = !(rows[row - 1] >= 0);
      let left = table[map[first + columns[start]] + 1];
      let seen = 0;
      for (let column = start; column < stop; column++) {
        const label = table[map[first + columns[column]] + 1];
        const top = isTop ? label : above[column];
        const place = row * width + column;
        if (label === left && label === top) {
          if (fills[label]) pixels[place] = fills[label];
        } else {
          const line = lines[label || left || top];
          const step = label !== left ? 1 : width;
          pixels[place] = line;
          if (isThick) pixels[place - step] = line;
          const behind = place - (isThick ? 2 : 1) * step;
          if (line >= OPAQUE && pixels[behind] < OPAQUE) pixels[behind] = CASING;
        }
        above[column] = left = label;
        seen |= label | top;
      }
      if (seen) {
        this.firstRow = Math.min(this.firstRow, row - 2);
        this.lastRow = Math.max(this.lastRow, row);
      }
    }
  }

  show() {
    const { context, firstRow, lastRow } = this;
    if (firstRow <= lastRow) {
      context.putImageData(buffer, 0, 0, 0, firstRow, buffer.width, lastRow - firstRow + 1);
    }
    return context;
  }
}

/** `length` entries from a function of their place. It is far quicker than `Array.from`. */
function tabulate(Type, length, entry) {
  const table = new Type(length);
  for (let place = 0; place < length; place++) table[place] = entry(place);
  return table;
}

/** A label map as a layer, without the labels above `highest`. */
function upTo(map, highest, length) {
  return {
    map,
    table: tabulate(Int32Array, length + 2, (n) => (n && n - 1 <= highest ? n - 1 : 0)),
  };
}

/** The context of the canvas, cleared and at the stage's size. */
function resized(canvas, stage) {
  const width = Math.max(stage.clientWidth, 1);
  const height = Math.max(stage.clientHeight, 1);
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.clearRect(0, 0, width, height);
  return context;
}

function strokeBoxes(context, viewport, boxes) {
  Object.assign(context, { strokeStyle: "#8ee6a0", lineWidth: 2 });
  context.setLineDash([8, 5]);
  for (const box of boxes) context.strokeRect(...viewport.onStage(box));
  context.setLineDash([]);
}

export function drawPicture(canvas, { viewport, picture }) {
  const context = resized(canvas, viewport.stage);
  if (!picture) return;
  context.imageSmoothingEnabled = (viewport.scale * viewport.width) / picture.width < 3;
  context.drawImage(picture, ...viewport.onStage([0, 0, viewport.width, viewport.height]));
}

function addFound(layers, { labels, count, scores }, style) {
  const colours = (alpha) => new Uint32Array(count + 1).fill(alpha && rgba(ORANGE, alpha), 1);
  layers.add(
    upTo(labels, count, scores.length),
    colours(style === "colours" ? 130 : 0),
    colours(255),
    true,
  );
}

function addLevel(layers, { cells, cellCount, segments }, style) {
  const isFilled = style === "colours";
  const table = tabulate(Int32Array, cellCount + 1, (n) => (n ? segments[n - 1] + 1 : 0));
  const fills = tabulate(Uint32Array, 2 * cellCount, (n) => (n && isFilled ? segmentColour(n) : 0));
  const lines = new Uint32Array(2 * cellCount).fill(
    isFilled ? rgba(WHITE, 110) : rgba(YELLOW, 200),
  );
  layers.add({ map: cells, table }, fills, lines, false);
}

function addMarked(layers, { annotation, classNames, selected, mode, style }) {
  const labels = Object.keys(annotation.classes).map(Number); // in rising order
  if (!labels.length) return;
  const highest = labels.at(-1);
  const fills = new Uint32Array(highest + 1);
  const lines = new Uint32Array(highest + 1);
  const fill = style === "colours" ? 130 : 40;
  for (const label of labels) {
    const colour = classColour(classNames, annotation.classes[label]);
    const isStroke = mode === "classes";
    fills[label] = rgba(colour, isStroke ? 255 : label === selected ? 140 : fill);
    lines[label] = rgba(isStroke || label === selected ? WHITE : colour, 255);
  }
  layers.add(upTo(annotation.objects, highest, highest), fills, lines, mode !== "classes");
}

function addPrediction(layers, state) {
  const { map, names } = state.prediction,
    shown = state.visibleLayers(),
    length = 2 * names.length + 2;
  const fills = tabulate(Uint32Array, length, (entry) => {
    const colour = classColour(state.classNames, names[(entry >> 1) - 1]);
    const darker = shown.classes ? colour.map((channel) => channel >> 2) : [0, 0, 0];
    if (entry % 2 && shown.unsure) return rgba(darker, 190);
    return entry > 1 && shown.classes ? rgba(colour, state.style === "colours" ? 200 : 100) : 0;
  });
  layers.add(upTo(map, length, length), fills, fills, false);
}

/** The current level, the found objects or the predicted classes; and over them the marks. */
export function drawLabels(canvas, state) {
  const { viewport, hierarchy, annotation, style } = state;
  const layers = new Layers(canvas, viewport);
  if (annotation && style !== "bare") {
    if (state.prediction) addPrediction(layers, state);
    else if (state.visibleFound()) addFound(layers, state.found, style);
    else if (hierarchy && state.showsLevel) addLevel(layers, hierarchy, style);
    addMarked(layers, state);
  }
  strokeBoxes(layers.show(), viewport, state.overview?.boxes ?? annotation?.complete ?? []);
}

/** What a click would take, and the brush, box or point that is under way. */
export function drawPointer(canvas, { viewport, hover, cursor }) {
  const layers = new Layers(canvas, viewport);
  const white = (alpha) => Uint32Array.of(0, rgba(WHITE, alpha));
  if (hover) layers.add(hover, white(60), white(255), true);
  const context = layers.show();
  if (cursor?.box) strokeBoxes(context, viewport, [cursor.box]);
  if (cursor?.disc) {
    const { x, y, radius } = cursor.disc;
    const [left, top, size] = viewport.onStage([x + 0.5, y + 0.5, radius, 0]);
    Object.assign(context, { strokeStyle: "white", lineWidth: 2 });
    context.beginPath();
    context.arc(left, top, Math.max(size, 3), 0, 2 * Math.PI);
    context.stroke();
  }
}

export function drawHistogram(canvas, diameters) {
  const context = canvas.getContext("2d"),
    { width, height } = canvas,
    floor = height - 32;
  const largest = Math.ceil(diameters.reduce((one, other) => Math.max(one, other), 1));
  const bins = new Array(24).fill(0),
    step = width / bins.length;
  for (const each of diameters) {
    bins[Math.min(Math.floor((bins.length * each) / largest), bins.length - 1)]++;
  }
  context.clearRect(0, 0, width, height);
  context.fillStyle = "#f0a040";
  bins.forEach((count, bin) =>
    context.fillRect(
      bin * step,
      floor,
      step - 3,
      -2 - ((floor - 2) * count) / Math.max(...bins, 1),
    )
  );
  Object.assign(context, { fillStyle: "#616e7c", font: "22px system-ui, sans-serif" });
  for (
    const [textAlign, text, x] of [
      ["left", "0", 0],
      ["center", "diameter in pixels", width / 2],
      ["right", largest, width],
    ]
  ) {
    Object.assign(context, { textAlign }).fillText(text, x, height - 6);
  }
}
