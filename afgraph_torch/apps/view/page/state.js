// What the page shows. The other modules change it, and then ask for a redraw.

import { drawLabels, drawPicture, drawPointer } from "./painter.js";
import { Viewport } from "./viewport.js";

/** @type {(id: string) => any} The kind of control depends on the id. */
export const element = (id) => document.getElementById(id);

export const state = {
  viewport: new Viewport(element("stage")),
  mode: "objects", // or "classes", in which the annotation holds strokes
  isReview: false, // whether the annotations are the results of a finished run
  showsLevel: true,
  frame: 0,
  number: 0, // of the image
  window: null, // "x,y", for a part of a large image
  picture: null,
  overview: null, // while a window of a large image is to be picked: its marked `boxes`
  hierarchy: null,
  annotation: null,
  found: null, // the finder's `labels`, `scores`, `classes` and `areas`, and the `count` above the threshold
  prediction: null, // the classifier's `names`, and a `map` of twice the class, plus 1 if unsure
  style: "outlines",
  namesByMode: { objects: ["object"], classes: ["background", "foreground"] },
  selected: 0, // the marked object that is being corrected
  hover: null, // the `node` or `found` object under the pointer, with its test `inside`
  cursor: null, // a `box` or a `disc`

  get classNames() {
    return this.namesByMode[this.mode];
  },
  visibleFound() {
    return element("show-found").checked ? this.found : null;
  },
  visibleLayers() {
    return { classes: element("show-prediction").checked, unsure: element("show-unsure").checked };
  },
  query() {
    return { window: this.window, frame: this.frame, working: element("working").value || null };
  },
};

const PAINTERS = { picture: drawPicture, labels: drawLabels, pointer: drawPointer };
const outdated = new Set();

/** Redraw those canvases, or all of them, once before the next frame. */
export function redraw(...names) {
  if (!outdated.size) {
    requestAnimationFrame(() => {
      const due = [...outdated];
      outdated.clear();
      for (const name of due) PAINTERS[name](element(name), state);
    });
  }
  for (const name of names.length ? names : Object.keys(PAINTERS)) outdated.add(name);
}

/** Show a message over the image; or with null, take it away. */
export function showProblem(text) {
  element("problem").hidden = text === null;
  element("problem").firstElementChild.textContent = text;
}

export const plural = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
