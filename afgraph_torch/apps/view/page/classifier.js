// Pixel classes: after each stroke, fit again and show the prediction with each class's share.

import { decodeMap, sendJson } from "./api.js";
import { loadExport } from "./export.js";
import { classColour } from "./painter.js";
import { element, redraw, showProblem, state } from "./state.js";

let isAsking = false,
  isOutdated = false;

function listShares({ names, pixels }) {
  const total = Math.max(
    pixels.reduce((sum, count) => sum + count, 0),
    1,
  );
  element("shares").replaceChildren(
    ...names.map((name, place) => {
      const row = document.createElement("li");
      row.style.borderColor = `rgb(${classColour(state.classNames, name)})`;
      row.textContent = `${name}: ${((100 * pixels[place]) / total).toFixed(1)}%`;
      return row;
    }),
  );
}

async function ask() {
  const { annotation } = state;
  if (!annotation || state.mode !== "classes") return;
  await annotation.settled();
  const answer = await sendJson("POST", `images/${state.number}/classes`, state.query());
  if (state.annotation !== annotation) return; // the user has gone on to another image
  state.prediction = answer && { names: answer.names, map: decodeMap(answer.map) };
  element("class-report").textContent = answer?.report ?? "Paint strokes in two or more classes.";
  element("class-results").hidden = !answer;
  if (answer) listShares(answer);
  redraw("labels");
  await loadExport();
}

/** One request is under way at a time, and the strokes that come meanwhile share the next. */
export async function loadPrediction() {
  isOutdated = true;
  if (isAsking) return;
  isAsking = true;
  while (isOutdated) {
    isOutdated = false;
    element("learning").textContent = "Learning…";
    await ask().catch((error) => showProblem(error.message));
  }
  element("learning").textContent = "";
  isAsking = false;
}

export function listenToClassifier() {
  for (const id of ["show-prediction", "show-unsure"]) {
    element(id).onchange = () => redraw("labels");
  }
}
