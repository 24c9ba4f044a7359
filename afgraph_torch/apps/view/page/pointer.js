// The pointer and the wheel on the stage: hovering, panning, zooming, and the current tool.

import { element, redraw, showProblem, state } from "./state.js";
import { SCRIBBLE, TOOLS } from "./tools.js";

const DRAG_PIXELS = 4; // a press that moves less is a click
const WHEEL_STEP = 40; // of scrolling; a touchpad sends many small events

/** @type {import("./tools.js").Tool} */
let tool = TOOLS.mark;
let place = null,
  press = null,
  scrolled = 0;

export function chooseTool(name) {
  tool = state.mode === "classes"
    ? SCRIBBLE
    : TOOLS[state.isReview && name === "box" ? "mark" : name];
  state.cursor = null;
  element("hint").textContent = tool.hint;
  element("brush-row").hidden = !tool.hasSize;
  for (const button of element("tools").children) button.ariaPressed = button.value === name;
  refreshHover();
}

/** The pixels whose entry `table[map[pixel] + 1]` is 1. */
function region(map, table) {
  return { map, table, inside: (pixel) => table[map[pixel] + 1] };
}

function hoverOver(node, isChosen) {
  const { hierarchy } = state;
  state.hover = { node, isChosen, ...region(hierarchy.cells, hierarchy.members(node)) };
  redraw("pointer");
}

/** A region that was chosen with the wheel stays, for as long as the pointer is in it. */
function followPointer() {
  const { hierarchy, hover } = state,
    pixel = place?.pixel ?? null,
    found = state.visibleFound();
  const node = hierarchy && tool.hovers && pixel !== null ? hierarchy.segmentAt(pixel) : null;
  if (node === null) {
    state.hover = null;
    if (hover) redraw("pointer");
  } else if (hover?.isChosen && hover.inside(pixel)) {
    return;
  } else if (
    found &&
    found.labels[pixel] &&
    found.labels[pixel] <= found.count &&
    !state.annotation.objects[pixel]
  ) {
    const { labels } = found,
      label = labels[pixel];
    if (hover?.found === label) return;
    const table = new Int32Array(found.scores.length + 2).fill(1, label + 1, label + 2);
    state.hover = { found: label, ...region(labels, table) };
    redraw("pointer");
  } else if (hover?.node !== node) {
    hoverOver(node, false);
  }
}

export function refreshHover() {
  state.hover = null;
  followPointer();
  redraw("pointer");
}

/** Go to a larger region under the pointer for 1, and to a smaller one for -1. */
export function stepRegion(direction) {
  if (!state.hover) return;
  const { hierarchy, hover } = state,
    regions = hierarchy.regionsAt(place.pixel);
  const area = hover.found ? state.found.areas[hover.found] : hierarchy.areas[hover.node];
  const beyond = regions.filter((node) => direction * (hierarchy.areas[node] - area) > 0);
  if (beyond.length) hoverOver(beyond.at(direction > 0 ? 0 : -1), true);
}

/** Run an edit, and then save it as one step. */
export async function edit(change) {
  const { annotation } = state;
  if (!annotation || annotation.isStale) return;
  try {
    await change();
  } catch (error) {
    showProblem(error.message);
  }
  annotation.commit();
  refreshHover();
  redraw("labels");
}

export function pointedObject() {
  return state.annotation?.objects[place?.pixel] ?? 0;
}

export function pointsAtFound() {
  const found = state.visibleFound(),
    label = found?.labels[place?.pixel] ?? 0;
  return label > 0 && label <= found.count;
}

/** On the overview of a large image, `picker` follows the pointer and gets its click. */
export function listenToPointer(picker) {
  const stage = element("stage"),
    { viewport } = state;
  const draws = () =>
    press.button === 0 && tool.drag && state.annotation && !state.annotation.isStale;

  stage.addEventListener("pointerdown", (event) => {
    if (event.target.closest("#problem")) return;
    place = viewport.locate(event);
    press = { start: place, button: event.button, isDrag: false };
    stage.setPointerCapture(event.pointerId);
    followPointer();
  });

  stage.addEventListener("pointermove", (event) => {
    let previous = place;
    place = viewport.locate(event);
    if (press && !press.isDrag) {
      previous = press.start;
      press.isDrag =
        Math.hypot(place.stageX - previous.stageX, place.stageY - previous.stageY) > DRAG_PIXELS;
    }
    if (press?.isDrag && !draws()) {
      viewport.left += place.stageX - previous.stageX;
      viewport.top += place.stageY - previous.stageY;
      return redraw();
    }
    if (press?.isDrag) tool.drag(press.start, previous, place, event);
    (state.overview ? picker : tool).move?.(place);
    if (state.cursor) redraw("pointer");
    followPointer();
  });

  stage.addEventListener("pointerup", (event) => {
    if (press?.isDrag && draws()) {
      edit(() => tool.drop?.());
    } else if (press && !press.isDrag && press.button === 0 && place.pixel !== null) {
      const modified = event.shiftKey ? TOOLS.add : event.altKey ? TOOLS.remove : tool;
      if (state.overview) picker.click(place);
      else edit(() => (tool.hovers ? modified : tool).click(place, event));
    }
    press = null;
  });

  stage.addEventListener("pointerleave", () => {
    place = null;
    followPointer();
  });
  stage.addEventListener("contextmenu", (event) => event.preventDefault());

  stage.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      // With Shift held, a browser scrolls sideways; and Firefox may count in lines.
      const amount = (event.deltaY || event.deltaX) * (event.deltaMode ? WHEEL_STEP : 1);
      place = viewport.locate(event);
      followPointer();
      if (event.ctrlKey || event.metaKey || !state.hover) {
        viewport.zoom(
          Math.exp(-Math.max(Math.min(amount, 30), -30) / 150),
          place.stageX,
          place.stageY,
        );
        redraw();
      } else if (Math.abs(scrolled += amount) >= WHEEL_STEP) {
        stepRegion(-Math.sign(scrolled));
        scrolled = 0;
      }
    },
    { passive: false },
  );
}
