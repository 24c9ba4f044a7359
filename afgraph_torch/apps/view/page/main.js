// The page's controls and keys.

import { getJson } from "./api.js";
import { listenToClassifier } from "./classifier.js";
import { listenToDisplay, showFrames } from "./display.js";
import { listenToExport } from "./export.js";
import { describeFinder, listenToFinder } from "./finder.js";
import { hasUnsavedWork, listImages, open, reopen, showLevel, windowPicker } from "./images.js";
import {
  chooseTool,
  edit,
  listenToPointer,
  pointedObject,
  pointsAtFound,
  refreshHover,
  stepRegion,
} from "./pointer.js";
import { element, redraw, showProblem, state } from "./state.js";
import { deleteObject, TOOLS } from "./tools.js";

const WORKING_SIDES = [2000, 1000, 500, 350, 250, 125];

function chooseStyle(style) {
  state.style = style;
  for (const button of element("styles").children) button.ariaPressed = button.value === style;
  redraw("labels");
}

function listClasses(current) {
  element("classes").replaceChildren(...state.classNames.map((name) => new Option(name, name)));
  element("classes").value = current;
}

function chooseMode(mode) {
  document.body.dataset.mode = state.mode = mode;
  sessionStorage.mode = mode;
  for (const button of element("modes").children) button.ariaPressed = button.value === mode;
  listImages();
  listClasses(state.classNames[0]);
  chooseTool("mark");
}

function nextClass() {
  const { selectedIndex, length } = element("classes");
  element("classes").selectedIndex = (selectedIndex + 1) % length;
}

function listWorkingSizes(current) {
  const sizes = [...new Set([...WORKING_SIDES.map((side) => side * side), current ?? 1e6])].sort(
    (a, b) => b - a,
  );
  const title = (pixels) =>
    `about ${Math.round(Math.sqrt(pixels))} × ${Math.round(Math.sqrt(pixels))}`;
  element("working").replaceChildren(
    new Option("full size", ""),
    ...sizes.map((size) => new Option(title(size), size)),
  );
  element("working").value = current ?? "";
}

function zoom(factor) {
  if (factor) state.viewport.zoom(factor);
  else state.viewport.fit();
  redraw();
}

async function revert() {
  const { annotation } = state;
  annotation.adopt(await getJson(`images/${state.number}/original`, state.query()));
}

function stepFrame(step) {
  const frame = state.frame + step;
  if (frame >= 0 && frame <= Number(element("frame").max)) reopen(frame);
}

function listenToControls() {
  for (const [name, { title, key }] of Object.entries(TOOLS)) {
    const button = Object.assign(document.createElement("button"), {
      value: name,
      onclick: () => chooseTool(name),
    });
    button.append(`${title} `, Object.assign(document.createElement("kbd"), { textContent: key }));
    element("tools").append(button);
  }
  for (const button of element("styles").children) button.onclick = () => chooseStyle(button.value);
  for (const button of element("modes").children) {
    button.onclick = () => {
      chooseMode(button.value);
      reopen();
    };
  }
  element("previous").onclick = () => open(state.number - 1);
  element("next").onclick = () => open(state.number + 1);
  element("overview").onclick = () => open(state.number);
  element("images").onchange = ({ target }) => open(Number(target.value));
  element("working").onchange = element("channel").onchange = () => reopen();
  element("frame").oninput = () =>
    showFrames(Number(element("frame").max) + 1, Number(element("frame").value));
  element("frame").onchange = () => reopen(Number(element("frame").value));
  element("revert").onclick = () => edit(revert);
  element("undo").onclick = () => edit(() => state.annotation.undo());
  element("redo").onclick = () => edit(() => state.annotation.redo());
  element("problem").lastElementChild.onclick = () => showProblem(null);
  element("level").oninput = ({ target }) => {
    if (!state.hierarchy) return;
    state.hierarchy.cut(Math.round(state.hierarchy.cellCount ** Number(target.value)));
    state.showsLevel = true;
    showLevel();
    element("show-found").checked &&= !state.found; // or they would hide the level
    refreshHover();
    redraw("labels");
  };
  element("complete").onchange = ({ target }) =>
    edit(
      () => (state.annotation.complete = target.checked
        ? [[0, 0, state.viewport.width, state.viewport.height]]
        : []),
    );
  element("new-class").onchange = ({ target }) => {
    const name = target.value.trim();
    if (name && !state.classNames.includes(name)) state.classNames.push(name);
    if (name) listClasses(name);
    target.value = "";
  };
  // A control that kept the focus would take the keys.
  element("stage").addEventListener("pointermove", () => {
    const focus = document.activeElement;
    if (focus instanceof HTMLElement && focus !== element("new-class")) focus.blur();
  });
  new ResizeObserver(() => zoom(0)).observe(element("stage"));
  addEventListener("beforeunload", (event) => hasUnsavedWork() && event.preventDefault());
}

// Over one of the finder's objects, a key must not reach the selected object, which lies elsewhere.
const target = () => pointedObject() || (pointsAtFound() ? 0 : state.selected);

const SHARED_KEYS = {
  arrowleft: () => element("previous").click(),
  arrowright: () => element("next").click(),
  1: () => chooseStyle("outlines"),
  2: () => chooseStyle("colours"),
  3: () => chooseStyle("bare"),
  ",": () => stepFrame(-1),
  ".": () => stepFrame(1),
  "+": () => zoom(1.4),
  "=": () => zoom(1.4),
  "-": () => zoom(1 / 1.4),
  0: () => zoom(0),
  z: (event) => element(event.shiftKey ? "redo" : "undo").click(),
  y: () => element("redo").click(),
};
const CLASS_KEYS = {
  ...SHARED_KEYS,
  f: () => element("show-prediction").click(),
  u: () => element("show-unsure").click(),
  c: nextClass,
};
const OBJECT_KEYS = {
  ...SHARED_KEYS,
  arrowup: () => stepRegion(1),
  arrowdown: () => stepRegion(-1),
  f: () => element("show-found").click(),
  enter: () => element("accept").click(),
  delete: () => edit(() => deleteObject(target())),
  backspace: () => edit(() => deleteObject(target())),
  c: () => edit(() => target() && (state.annotation.classes[target()] = element("classes").value)),
  escape: () => edit(() => Object.assign(state, { selected: 0, cursor: null })),
  ...Object.fromEntries(
    Object.entries(TOOLS).map(([name, { key }]) => [key.toLowerCase(), () => chooseTool(name)]),
  ),
};

function onKey(event) {
  const key = event.key.toLowerCase(),
    keys = state.mode === "classes" ? CLASS_KEYS : OBJECT_KEYS,
    focus = event.target;
  const isTheControls = focus.matches("#new-class, select") ||
    (focus !== document.body && /^(arrow|enter)/.test(key));
  const isTheBrowsers = (event.ctrlKey || event.metaKey) && !"zy".includes(key);
  if (isTheControls || isTheBrowsers || !Object.hasOwn(keys, key)) return;
  event.preventDefault();
  keys[key](event);
}

async function start() {
  const session = await getJson("session");
  for (const [mode, names] of Object.entries(session.classes)) {
    if (names.length) state.namesByMode[mode] = names;
  }
  listImages(session);
  listWorkingSizes(session.workingPixels);
  listenToControls();
  listenToPointer(windowPicker);
  listenToFinder();
  listenToClassifier();
  listenToDisplay();
  listenToExport();
  addEventListener("keydown", onKey);
  chooseStyle("outlines");
  const { objects, classes } = session.marked;
  const usual = sessionStorage.mode ?? (classes.length > objects.length ? "classes" : "objects");
  Object.assign(state, { isReview: Boolean(session.review), showsLevel: !session.review });
  document.body.dataset.task = state.isReview ? "review" : "teaching";
  chooseMode(session.review ?? usual);
  describeFinder(session);
  const [number, window, frame] = location.hash.slice(1).split("/");
  const isListed = Number(number) in session.images;
  await (isListed ? open(Number(number), window || null, frame || null) : open(0));
}

start().catch((error) => showProblem(error.message));
