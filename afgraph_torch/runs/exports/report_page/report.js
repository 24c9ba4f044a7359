// A run's report. Only one page of images is in the document, so any number of them will do.

const PER_PAGE = 60;
const MAX_FAILURES = 1000;
const N_BINS = 24;

const element = (id) => /** @type {any} */ (document.getElementById(id));
const data = JSON.parse(element("data").textContent);
const images = data.rows.map((row) =>
  Object.fromEntries(data.columns.map((column, place) => [column, row[place]]))
);
const hasDoubt = images.some((image) => image.doubt !== null);
const number = (value) => Math.round(value).toLocaleString("en");

let listed = images,
  page = 0,
  enlarged = 0;

/** A new element. Its children may be strings, which stay text. */
function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function histogram(title, bins, low, high) {
  const highest = Math.max(...bins, 1);
  const bars = bins.map((count) => {
    const bar = make("div", { title: number(count) });
    bar.style.height = count ? `max(2px, ${(100 * count) / highest}%)` : "0";
    return bar;
  });
  const axis = [number(low), title, number(high)].map((text) => make("span", {}, text));
  return make(
    "figure",
    {},
    make("div", { className: "bars" }, ...bars),
    make("div", { className: "axis" }, ...axis),
  );
}

function showHistograms() {
  const most = images.reduce((highest, image) => Math.max(highest, image.count), 0);
  const step = Math.ceil((most + 1) / N_BINS);
  const counts = new Array(Math.floor(most / step) + 1).fill(0);
  for (const image of images) counts[Math.floor(image.count / step)]++;
  const first = Math.max(data.sizes.findIndex(Boolean), 0);
  const [least, largest] = [first, data.sizes.length].map((bin) => 2 ** (bin / data.binsAnOctave));
  element("histograms").append(
    histogram(`${data.noun} in an image`, counts, 0, step * counts.length - 1),
    histogram("size in pixels, log scale", data.sizes.slice(first), least, largest),
  );
}

function figureOf(image) {
  const facts = [
    ...(image.doubt === null ? [] : [`doubt ${image.doubt.toFixed(2)}`]),
    `count ${number(image.count)}`,
    ...(image.median_size ? [`median ${number(image.median_size)} px`] : []),
    `covers ${number(100 * image.coverage)}%`,
  ];
  const remarks = [image.corrected && "corrected", image.unusual].filter(Boolean);
  return make(
    "figure",
    {},
    make("img", { loading: "lazy", src: image.thumbnail, alt: "" }),
    make(
      "figcaption",
      {},
      make("strong", {}, image.name),
      make("span", {}, facts.join(", ")),
      make("mark", {}, remarks.join("; ")),
    ),
  );
}

function enlarge(place) {
  if (!(place in listed)) return;
  enlarged = place;
  element("enlarged").replaceChildren(figureOf(listed[place]));
  if (!element("enlarged").open) element("enlarged").showModal();
}

function showPage(wanted) {
  const count = Math.max(Math.ceil(listed.length / PER_PAGE), 1);
  page = Math.min(Math.max(wanted, 0), count - 1);
  const first = page * PER_PAGE;
  element("page").textContent = `page ${number(page + 1)} of ${number(count)}`;
  element("images").replaceChildren(
    ...listed
      .slice(first, first + PER_PAGE)
      .map((image, place) =>
        Object.assign(figureOf(image), { onclick: () => enlarge(first + place) })
      ),
  );
}

/** The rows come with the most doubtful, or the most unusual, first. */
function list() {
  const key = element("order").value,
    text = element("filter").value.toLowerCase();
  listed = images.filter((image) => image.name.toLowerCase().includes(text));
  if (key === "name") listed.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  else if (key) listed.sort((a, b) => b[key] - a[key]);
  if (element("reverse").checked) listed.reverse();
  showPage(0);
}

function showFailures() {
  const { failures } = data,
    box = element("failures");
  Object.assign(box, { hidden: !failures.length, open: failures.length <= 5 });
  const more = failures.length > MAX_FAILURES ? "; records.csv lists them all" : "";
  box.firstElementChild.textContent = `${number(failures.length)} failed${more}`;
  box.lastElementChild.append(...failures.slice(0, MAX_FAILURES).map((x) => make("li", {}, x)));
}

const total = images.reduce((sum, image) => sum + image.count, 0);
const counted = data.noun === "classes" ? "" : `${number(total)} ${data.noun} in `;
element("title").textContent = `${counted}${number(images.length)} images`;
element("advice").textContent =
  (hasDoubt
    ? "The images that the model doubts most come first."
    : "This model has no measure of doubt, so the most unusual images come first.") +
  " Click on one to enlarge it. To correct them, run afgraph view on this folder.";
element("order").append(
  new Option(hasDoubt ? "doubt" : "how unusual", ""),
  ...["name", "count", "median_size", "coverage"].map((x) => new Option(x.replace("_", " "), x)),
);
for (const id of ["order", "reverse", "filter"]) element(id).oninput = list;
element("previous").onclick = () => showPage(page - 1);
element("next").onclick = () => showPage(page + 1);
element("enlarged").onclick = () => element("enlarged").close();
addEventListener("keydown", ({ key }) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
  if (step && element("enlarged").open) enlarge(enlarged + step);
});
showFailures();
showHistograms();
list();
