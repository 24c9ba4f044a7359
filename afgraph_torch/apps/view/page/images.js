// Going from image to image, and to the windows of a large one.

import { Annotation } from "./annotation.js";
import { getImage, getJson } from "./api.js";
import { loadPrediction } from "./classifier.js";
import { listChannels, showFrames } from "./display.js";
import { loadExport } from "./export.js";
import { loadFound } from "./finder.js";
import { Hierarchy } from "./hierarchy.js";
import { refreshHover } from "./pointer.js";
import { element, plural, redraw, showProblem, state } from "./state.js";

const KEPT_HISTORIES = 20;

const annotations = new Map(); // those seen last, so that undo still works after coming back
let session = null,
  visit = 0,
  hasSaveProblem = false;

export function listImages(own = session) {
  session = own;
  const marked = new Set(session.marked[state.mode]);
  element("images").replaceChildren(
    ...session.images.map((_, number) => new Option(titleOf(number, marked.has(number)), number)),
  );
}

function titleOf(number, isMarked) {
  const { images } = session;
  return `${number + 1} of ${images.length}: ${images[number]}${isMarked ? " ✓" : ""}`;
}

function nameImage(number, isMarked) {
  const others = session.marked[state.mode].filter((each) => each !== number);
  session.marked[state.mode] = isMarked ? [...others, number] : others;
  element("images").options[number].text = titleOf(number, isMarked);
}

export function hasUnsavedWork() {
  return [...annotations.values()].some((each) => !each.isSaved && !each.isStale);
}

export function showLevel() {
  const { count, cellCount } = state.hierarchy;
  element("segments").textContent = plural(count, "segment");
  return cellCount > 1 ? Math.log(count) / Math.log(cellCount) : 0;
}

export function describeAnnotation() {
  const { annotation, viewport } = state;
  const isWhole = ([, , width, height]) => width === viewport.width && height === viewport.height;
  element("marked").textContent = annotation ? `${annotation.count} marked` : "";
  element("complete").checked = annotation?.complete.some(isWhole) ?? false;
  element("undo").disabled = !annotation?.past.length;
  element("redo").disabled = !annotation?.future.length;
}

function onAnnotationEvent(number, event) {
  if (event === "edited") {
    const { count, complete } = state.annotation ?? {};
    if (number === state.number) nameImage(number, count || complete?.length || state.window);
    return describeAnnotation();
  }
  if (event === "saved") {
    loadPrediction();
    loadExport().catch((error) => showProblem(error.message));
  }
  element("saved").textContent = { saving: "Saving…", saved: "Saved" }[event] ?? "Not saved";
  if (event instanceof Error) {
    const advice = "status" in event && event.status === 409
      ? "Reload the page to go on from that version."
      : "It will try again.";
    showProblem(`Your last edit is not saved. ${event.message} ${advice}`);
  } else if (event === "saved" && hasSaveProblem) {
    showProblem(null);
  }
  if (event !== "saving") hasSaveProblem = event instanceof Error;
}

/** The copy in memory serves, unless the file has changed since. */
async function annotationOf(number, window, frame) {
  const path = `images/${number}/${state.mode === "classes" ? "scribbles" : "annotation"}`,
    key = `${path} ${window} ${frame}`,
    known = annotations.get(key);
  await known?.settled();
  const stored = await getJson(path, { window, frame });
  const annotation = known?.revision === stored.revision && !known.isStale
    ? known
    : new Annotation(path, { window, frame }, stored, (x) => onAnnotationEvent(number, x));
  annotations.delete(key);
  annotations.set(key, annotation);
  for (const [old, each] of [...annotations].slice(0, -KEPT_HISTORIES)) {
    if (each.isSaved) annotations.delete(old);
  }
  return annotation;
}

/** Show the same view again, or another frame of it, at the same zoom. */
export const reopen = (frame = state.frame) => open(state.number, state.window, frame, true);

/** Show an image, or one of its windows. Whatever arrives for an earlier visit is dropped. */
export async function open(number, window = null, wantedFrame = null, keepsView = false) {
  if (!(number in session.images)) return;
  const own = ++visit,
    path = `images/${number}`;
  const show = (changes) => {
    if (own !== visit) throw new Error("superseded");
    Object.assign(state, changes);
    describeAnnotation();
    refreshHover();
    redraw();
  };
  show({
    number,
    window,
    overview: null,
    hierarchy: null,
    annotation: null,
    found: null,
    prediction: null,
    cursor: null,
    selected: 0,
  });
  history.replaceState(null, "", `#${[number, window, wantedFrame].join("/")}`);
  element("images").value = number;
  element("overview").hidden = window === null;
  element("status").textContent = "Segmenting…";
  showProblem(null);
  try {
    const about = await getJson(path, { frame: wantedFrame });
    const { frame } = about,
      isOverview = about.isLarge && window === null;
    show({ frame });
    showFrames(about.frames, frame);
    listChannels(about.channels);
    const query = { window, frame, channel: element("channel").value || null };
    const picture = await getImage(`${path}/${isOverview ? "overview" : "picture"}`, query);
    show({ picture });
    const { width, height } = isOverview ? about : picture;
    if (!keepsView) state.viewport.fit(width, height);
    if (isOverview) {
      show({
        overview: {
          boxes: about.windows.map(([x, y]) => [x, y, session.windowSide, session.windowSide]),
        },
      });
      element("status").textContent =
        "This image is large. Click on the part that you want to work in.";
      return;
    }
    const [tree, annotation] = await Promise.all([
      state.mode === "objects" ? getJson(`${path}/hierarchy`, state.query()) : null,
      annotationOf(number, window, frame),
      loadExport(),
    ]);
    show({ hierarchy: tree && new Hierarchy(tree), annotation });
    if (tree) element("level").value = showLevel();
    element("status").textContent = [`${width} × ${height} pixels`, about.remark]
      .filter(Boolean)
      .join("; ");
    await Promise.all([loadFound(), loadPrediction()]);
  } catch (error) {
    if (own !== visit) return;
    if (!state.annotation) show({ picture: null });
    element("status").textContent = "";
    showProblem(error.message);
  }
}

/** The window under the pointer: one that has marks already, or else one around it. */
function windowAt({ x, y }) {
  const side = session.windowSide,
    { width, height } = state.viewport;
  const marked = state.overview.boxes.find(
    ([left, top]) => x >= left && y >= top && x < left + side && y < top + side,
  );
  const start = (middle, length) =>
    Math.max(Math.min(Math.round(middle - side / 2), length - side), 0);
  return marked ?? [start(x, width), start(y, height), side, side];
}

export const windowPicker = {
  move: (place) => (state.cursor = { box: windowAt(place) }),
  click: (place) => open(state.number, windowAt(place).slice(0, 2).join(), state.frame),
};
