// How the image is shown: its channel, its contrast, and the opacity of what is drawn over it.

import { element } from "./state.js";

/** Stretch the range from black to white, by two filters that the browser applies itself. */
function applyContrast() {
  const black = Number(element("black").value);
  const width = Math.max(Number(element("white").value) - black, 0.01);
  const contrast = 1 + (2 * black) / width;
  element("picture").style.filter = `brightness(${1 / (width * contrast)}) contrast(${contrast})`;
}

/** The choice stays from image to image, as long as that has the channel. */
export function listChannels(count) {
  const select = element("channel"),
    chosen = select.value;
  const channels = Array.from({ length: count }, (_, place) => String(place + 1));
  select.replaceChildren(new Option("all", ""), ...channels.map((each) => new Option(each, each)));
  select.value = channels.includes(chosen) ? chosen : "";
  element("channel-row").hidden = count < 2;
}

export function showFrames(count, frame) {
  Object.assign(element("frame"), { max: count - 1 }).value = frame;
  element("frame-row").hidden = count < 2;
  element("frame-name").textContent = `${frame + 1} of ${count}`;
}

export function listenToDisplay() {
  element("black").oninput = element("white").oninput = applyContrast;
  element("opacity").oninput = () => (element("labels").style.opacity = element("opacity").value);
}
