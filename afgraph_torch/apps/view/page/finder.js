// The third step: fit a finder on what is marked, and show, filter and accept its objects.

import { decodeMap, getJson, sendJson } from "./api.js";
import { loadExport, showExport } from "./export.js";
import { drawHistogram } from "./painter.js";
import { edit, refreshHover } from "./pointer.js";
import { element, plural, redraw, showProblem, state } from "./state.js";

let finder = null;

export function describeFinder(session) {
  const isFirst = !finder;
  finder = session.finder;
  if (!finder) return;
  element("results").hidden = false;
  element("report").textContent = finder.report;
  if (isFirst) {
    Object.assign(element("threshold"), { min: finder.lowestThreshold, value: finder.threshold });
  }
  applyThreshold();
}

/** Objects are numbered by falling score, so a threshold keeps the first few. */
function applyThreshold() {
  const { found } = state,
    threshold = Number(element("threshold").value);
  if (found) found.count = found.scores.filter((score) => score > threshold).length;
  const areas = found?.areas.slice(1, found.count + 1) ?? [];
  element("found").textContent = found ? plural(found.count, "object") : "";
  showExport();
  drawHistogram(
    element("histogram"),
    areas.map((area) => Math.sqrt((4 * area) / Math.PI)),
  );
  refreshHover();
  redraw("labels");
}

export async function loadFound() {
  const { annotation } = state;
  if (!finder || state.mode !== "objects") return;
  applyThreshold();
  if (!annotation || state.found || !element("show-found").checked) return;
  const answer = await getJson(`images/${state.number}/objects`, state.query());
  if (state.annotation !== annotation) return; // the user has gone on to another image
  const areas = new Array(answer.scores.length + 1).fill(0);
  answer.labels.values.forEach((label, run) => (areas[label] += answer.labels.lengths[run]));
  state.found = { ...answer, labels: decodeMap(answer.labels), areas };
  applyThreshold();
}

async function fit() {
  const button = element("fit"),
    title = button.textContent;
  Object.assign(button, { disabled: true, textContent: "Learning…" });
  try {
    await state.annotation?.settled();
    const session = await sendJson("POST", "finder", state.query());
    state.found = null;
    element("show-found").checked = true;
    describeFinder(session);
    await Promise.all([loadFound(), loadExport()]);
    showProblem(null);
  } catch (error) {
    showProblem(error.message);
  }
  Object.assign(button, { disabled: false, textContent: title });
}

/** Mark the found objects, except those that are mostly marked already. */
function acceptAll() {
  const found = state.visibleFound(),
    { annotation } = state;
  if (!found) return;
  const { labels, count, areas, classes } = found,
    { objects } = annotation;
  const free = new Int32Array(areas.length),
    accepted = new Int32Array(areas.length);
  labels.forEach((label, pixel) => (free[label] += objects[pixel] ? 0 : 1));
  for (let label = 1; label <= count; label++) {
    if (2 * free[label] > areas[label]) accepted[label] = annotation.newLabel(classes[label - 1]);
  }
  labels.forEach((label, pixel) => (objects[pixel] ||= accepted[label]));
}

export function listenToFinder() {
  element("fit").onclick = fit;
  element("accept").onclick = () => edit(acceptAll);
  element("threshold").oninput = applyThreshold;
  element("show-found").onchange = () => loadFound().catch((error) => showProblem(error.message));
}
