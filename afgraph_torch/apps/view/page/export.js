// The last step: the Export button with its progress, and the command that does the same.

import { getJson, sendJson } from "./api.js";
import { element, showProblem, state } from "./state.js";

const POLL_MS = 300;

let status = { command: null, refit: null, isRunning: false, text: "", share: undefined },
  timer = 0;

/** A finder that is being taught runs at the page's threshold. */
function threshold() {
  return state.mode === "objects" && !state.isReview ? Number(element("threshold").value) : null;
}

export function showExport() {
  const { command, refit, isRunning, text, share } = status;
  element("exporting").hidden = !command;
  element("command").textContent = command + (threshold() ? ` --threshold ${threshold()}` : "");
  element("refitting").hidden = !refit;
  element("refit").textContent = refit;
  element("export").disabled = isRunning;
  element("progress").hidden = !isRunning;
  element("progress").value = share ?? 0;
  element("exported").textContent = text ?? "";
}

export async function loadExport() {
  status = await getJson("export", { mode: state.mode });
  showExport();
  clearTimeout(timer);
  if (status.isRunning) timer = setTimeout(() => loadExport().catch(complain), POLL_MS);
}

const complain = (error) => showProblem(error.message);

async function startExport() {
  const { annotation } = state;
  await annotation?.settled();
  if (annotation && !annotation.isSaved) throw new Error("Your last edit is not saved yet.");
  await sendJson("POST", "export", { mode: state.mode }, { threshold: threshold() });
  await loadExport();
}

export function listenToExport() {
  element("export").onclick = () => startExport().catch(complain);
}
