"""How quickly the viewer's page responds, and how few clicks an object takes. It drives Chromium.

    python -m benchmarks.tasks.viewer SETS [--images 8]

SETS holds particles, alloys and aerial. For each object, a script that knows the truth points at
the middle of the largest error, turns the wheel to the best region, and clicks; until the IoU is
0.8. If no region helps, the object is left for the brush, and counts with the most clicks allowed.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from afgraph_torch.apps.view.messages import decode_map
from afgraph_torch.io.annotation_files import read_annotation
from tests.apps.view.driving import STATE, Page, browser, viewer

from ..common.labelled_sets import least_area, read_set
from ..common.study import markdown

GOAL, MAX_CLICKS = 0.8, 6

# From an event to the end of the frame that shows its result, in ms.
LATENCIES = f"""async () => {{ {STATE}
  const stage = document.getElementById("stage"), level = document.getElementById("level");
  const frame = stage.getBoundingClientRect(), found = {{ hover: [], wheel: [], slider: [] }};
  const shown = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  const time = async (kind, element, event) => {{
    const started = performance.now();
    element.dispatchEvent(event);
    await shown();
    found[kind].push(performance.now() - started);
  }};
  for (let n = 0; n < 60; n++) {{
    const [x, y] = state.viewport.onStage([(n * 389) % 1000, (n * 617) % 1000, 0, 0]);
    const place = {{ clientX: frame.left + x + 1, clientY: frame.top + y + 1 }};
    await time("hover", stage, new PointerEvent("pointermove", place));
    await time("wheel", stage, new WheelEvent("wheel", {{ ...place, deltaY: -100 }}));
    level.value = (n * 0.618) % 1;
    await time("slider", level, new Event("input"));
  }}
  return found;
}}"""


def latencies(chromium, root: Path) -> str:
    parts = [np.array(Image.open(x).convert("L")) for x in read_set(root, "alloys")[0][:4]]
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(np.block([parts[:2], parts[2:]])).save(path := Path(folder, "a.png"))
        with viewer(path, "-o", Path(folder, "out")) as (address, _):
            found = Page(chromium, address, (1600, 1100)).ready().tab.evaluate(LATENCIES)
    rows = [
        [kind, *(f"{x:.0f}" for x in np.percentile(own, [50, 95]))] for kind, own in found.items()
    ]
    return markdown(["ms, on 1,024 x 1,024 pixels", "median", "95th percentile"], rows)


def stroke_latencies(chromium, root: Path) -> str:
    """Time each stroke on three images until its prediction has arrived, after the first fit."""
    paths, seconds = read_set(root, "aerial")[0][:3], []
    with tempfile.TemporaryDirectory() as folder:
        for path in paths:
            Image.open(path).resize((512, 512)).save(Path(folder, f"{path.stem}.png"))
        with viewer(folder, "-o", Path(folder, "out")) as (address, _):
            page = Page(chromium, address).ready()
            page.tab.click("text=Pixel classes")
            for number, stroke in itertools.product(range(len(paths)), range(6)):
                if not stroke:
                    page.tab.select_option("#images", str(number))
                    page.ready().predicted()
                page.tab.select_option("#classes", index=stroke % 2)
                page.drag((60, 60 + 70 * stroke), (400, 80 + 70 * stroke))
                started = time.perf_counter()
                page.predicted()
                seconds.append(time.perf_counter() - started)
    row = ["a stroke", *(f"{1e3 * x:.0f}" for x in np.percentile(seconds[2:], [50, 100]))]
    return markdown(["ms, on 512 x 512 pixels", "median", "longest"], [row])


class Marker:
    """Marks one image's objects on the page, one at a time."""

    def __init__(self, page: Page, mask: Path, size: tuple[int, int]) -> None:
        self._page, self._mask, self._size = page, mask, size
        runs = page.ask("(await import('./api.js')).encodeMap(state.hierarchy.cells)")
        self._spans = np.reshape(page.ask("state.hierarchy.spans"), (-1, 2))
        self._positions = self._spans[decode_map(runs, size), 0]

    def mark(self, truth: np.ndarray) -> tuple[int, int, bool]:
        """The clicks and steps of the wheel that it took, and whether it got there."""
        own, clicks, steps = np.zeros_like(truth), 0, 0
        while iou(own, truth) < GOAL and clicks < MAX_CLICKS:
            moves = [self._best_move(own, truth, adds) for adds in (True, False)]
            gain, place, turns, adds = max(moves)
            if gain <= iou(own, truth):
                break
            self._page.click(*place, turns, "Alt" if not adds else "Shift" if clicks else None)
            self._page.saved()
            own, clicks, steps = (
                read_annotation(self._mask).objects > 0,
                clicks + 1,
                steps + abs(turns),
            )
        for _ in range(clicks):
            self._page.press("z")
        is_reached = iou(own, truth) >= GOAL
        return clicks if is_reached else MAX_CLICKS, steps, is_reached

    def _best_move(self, own: np.ndarray, truth: np.ndarray, adds: bool) -> tuple:
        depths = ndimage.distance_transform_edt(np.pad(truth & ~own if adds else own & ~truth, 1))
        if not depths.any():
            return 0, (0, 0), 0, adds
        y, x = (int(each) - 1 for each in np.unravel_index(depths.argmax(), depths.shape))
        pixel = y * self._size[1] + x
        nodes, start = self._page.ask(
            f"[state.hierarchy.regionsAt({pixel}), state.hierarchy.segmentAt({pixel})]"
        )
        regions = ((self._positions >= a) & (self._positions < b) for a, b in self._spans[nodes])
        ious = np.array([iou(own | each if adds else own & ~each, truth) for each in regions])
        turns = np.arange(len(nodes)) - nodes.index(start)
        best = (ious.clip(max=GOAL) - 1e-6 * abs(turns)).argmax()  # it stops once that is reached
        return ious[best], (x, y), int(turns[best]), adds


def iou(one: np.ndarray, other: np.ndarray) -> float:
    return (one & other).sum() / (one | other).sum()


def effort(chromium, root: Path, name: str, count: int) -> list[str]:
    paths, truths = (each[:count] for each in read_set(root, name))
    results = []
    with tempfile.TemporaryDirectory() as out, viewer(*paths, "-o", out) as (address, _):
        page = Page(chromium, address, (1280, 900))
        for number, (path, truth) in enumerate(zip(paths, truths, strict=True)):
            page.tab.select_option("#images", str(number))
            marker = Marker(page.ready(), Path(out, "masks", f"{path.stem}.png"), truth.shape)
            scored = np.flatnonzero(np.bincount(truth.ravel()) >= least_area(name))
            results += [marker.mark(truth == value) for value in scored[scored > 0]]
    clicks, steps, reached = np.mean(results, 0)
    return [name, str(len(results)), f"{clicks:.2f}", f"{steps:.2f}", f"{reached:.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", metavar="SETS", type=Path)
    parser.add_argument("--images", type=int, help="of each set; default: all")
    arguments = parser.parse_args()
    with browser() as chromium:
        print(latencies(chromium, arguments.root), flush=True)
        print(stroke_latencies(chromium, arguments.root), flush=True)
        rows = [
            effort(chromium, arguments.root, x, arguments.images) for x in ("particles", "alloys")
        ]
    print(
        markdown(["for an object of", "objects", "clicks", "steps of the wheel", "reached"], rows)
    )


if __name__ == "__main__":
    main()
