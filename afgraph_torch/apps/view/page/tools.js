// What a click or a drag does to the marked objects.

import { decodeMap, encodeMap, sendJson } from "./api.js";
import { element, redraw, state } from "./state.js";

/**
 * @typedef {object} Tool
 * @property {string} hint
 * @property {string} [title]
 * @property {string} [key]
 * @property {boolean} [hovers] whether the region under the pointer is shown
 * @property {boolean} [hasSize]
 * @property {(place: any, event: PointerEvent) => unknown} click
 * @property {(place: any) => unknown} [move]
 * @property {(start: any, previous: any, place: any, event: PointerEvent) => unknown} [drag]
 * @property {() => unknown} [drop]
 */

const currentClass = () => element("classes").value;
const objectAt = (place) => state.annotation.objects[place.pixel] ?? 0;

function markRegion(place) {
  const { annotation, hover } = state;
  if (objectAt(place) && !hover?.isChosen) {
    state.selected = objectAt(place);
  } else if (hover) {
    state.selected = annotation.newLabel(
      hover.found ? state.found.classes[hover.found - 1] : currentClass(),
    );
    annotation.paint(state.selected, hover.inside);
  }
}

function addRegion() {
  const { annotation, hover } = state;
  if (!hover) return;
  if (!(state.selected in annotation.classes)) state.selected = annotation.newLabel(currentClass());
  annotation.paint(state.selected, hover.inside);
}

function removeRegion(place) {
  const label = (state.selected = objectAt(place) || state.selected),
    { hover } = state;
  if (label && hover) {
    state.annotation.replace((own, pixel) => own === label && hover.inside(pixel), 0);
  }
}

export function deleteObject(label) {
  if (label) state.annotation.replace((own) => own === label, 0);
}

/** The first click sets a point. The second asks the server for the cut between the two. */
async function split(place) {
  const { annotation } = state,
    label = objectAt(place),
    first = state.cursor?.disc;
  if (!label) {
    throw new Error("To split an object, mark it first, and then click on each of its parts.");
  }
  state.selected = label;
  if (first?.label !== label) {
    state.cursor = { disc: { ...place, radius: 1, label } };
    return;
  }
  state.cursor = null;
  const inside = encodeMap(annotation.objects.map((own) => own === label));
  const points = [
    [first.x, first.y],
    [place.x, place.y],
  ];
  const part = decodeMap(
    await sendJson("POST", `images/${state.number}/split`, state.query(), { inside, points }),
  );
  annotation.replace(
    (own, pixel) => own === label && part[pixel],
    annotation.newLabel(annotation.classes[label]),
  );
}

/** The first click picks an object, and the second adds another to it. */
function merge(place) {
  const label = objectAt(place),
    first = state.cursor?.disc?.label;
  if (!label) throw new Error("To merge two objects, click on one and then on the other.");
  state.selected = first ?? label;
  state.cursor = first ? null : { disc: { ...place, radius: 1, label } };
  if (first in state.annotation.classes) state.annotation.replace((own) => own === label, first);
}

/** Paint the selected object, or a new one; or with Alt, erase from any. */
function paintObject(from, to, event) {
  const { annotation } = state;
  if (!event.altKey && !(state.selected in annotation.classes)) {
    state.selected = annotation.newLabel(currentClass());
  }
  stroke(from, to, event.altKey ? 0 : state.selected);
}

/** All the strokes of a class share one label. */
function paintClass(from, to, event) {
  const { annotation } = state;
  const known = Object.keys(annotation.classes).find((x) =>
    annotation.classes[x] === currentClass()
  );
  stroke(from, to, event.altKey ? 0 : Number(known ?? annotation.newLabel(currentClass())));
}

function brush(paint) {
  return {
    hasSize: true,
    move: (
      place,
    ) => (state.cursor = { disc: { ...place, radius: Number(element("brush").value) } }),
    click: (place, event) => paint(place, place, event),
    drag: (_start, previous, place, event) => paint(previous, place, event),
  };
}

function stroke(from, to, label) {
  const { annotation } = state,
    { width, height } = state.viewport,
    radius = Number(element("brush").value);
  const steps = Math.ceil(Math.hypot(to.x - from.x, to.y - from.y)) + 1;
  for (let step = 0; step <= steps; step++) {
    const middleX = Math.round(from.x + ((to.x - from.x) * step) / steps);
    const middleY = Math.round(from.y + ((to.y - from.y) * step) / steps);
    for (let y = Math.max(middleY - radius, 0); y < Math.min(middleY + radius, height); y++) {
      for (let x = Math.max(middleX - radius, 0); x < Math.min(middleX + radius, width); x++) {
        if (Math.hypot(x - middleX, y - middleY) < radius) {
          annotation.objects[y * width + x] = label;
        }
      }
    }
  }
  redraw("labels");
}

function boxBetween(one, other) {
  const span = (a, b, limit) =>
    [Math.min(a, b), Math.max(a, b) + 1].map((end) => Math.min(Math.max(end, 0), limit));
  const [left, right] = span(one.x, other.x, state.viewport.width),
    [top, bottom] = span(one.y, other.y, state.viewport.height);
  return [left, top, right - left, bottom - top];
}

function removeBoxAt({ x, y }) {
  const holds = ([left, top, width, height]) =>
    x >= left && y >= top && x < left + width && y < top + height;
  state.annotation.complete = state.annotation.complete.filter((box) => !holds(box));
}

/** The only tool for pixel classes. */
export const SCRIBBLE = {
  hint:
    "Choose a class or name a new one, and paint inside it. Then paint where it is wrong or dark.",
  ...brush(paintClass),
};

/** @type {Record<string, Tool>} One without `drag` leaves dragging to pan the image. */
export const TOOLS = {
  mark: {
    title: "Mark",
    key: "M",
    hovers: true,
    click: markRegion,
    hint: "Point at an object, turn the wheel until the region fits, and click.",
  },
  reject: {
    title: "Reject",
    key: "R",
    click: (place) => deleteObject(objectAt(place)),
    hint: "Click on a marked object to delete it.",
  },
  add: {
    title: "Add",
    key: "A",
    hovers: true,
    click: addRegion,
    hint: "Click to add a region to the selected object.",
  },
  remove: {
    title: "Take away",
    key: "T",
    hovers: true,
    click: removeRegion,
    hint: "Click to take a region out of an object. The wheel makes it smaller.",
  },
  split: {
    title: "Split",
    key: "S",
    click: split,
    hint: "Click once on each of the two parts of a marked object.",
  },
  merge: {
    title: "Merge",
    key: "G",
    click: merge,
    hint: "Click on one marked object, and then on another that belongs to it.",
  },
  brush: {
    title: "Brush",
    key: "B",
    hint: "Paint the selected object, or after Esc a new one. With Alt it erases.",
    ...brush(paintObject),
  },
  box: {
    title: "Done box",
    key: "D",
    click: removeBoxAt,
    hint: "Drag a box in which every object is marked. A click removes a box.",
    drag: (start, _previous, place) => (state.cursor = { box: boxBetween(start, place) }),
    drop() {
      const { box } = state.cursor;
      if (box[2] && box[3]) state.annotation.complete.push(box);
      state.cursor = null;
    },
  },
};
