"""This checkout against an earlier commit, in alternation on the same images.

python -m benchmarks.speed.speedup IMAGES [--against f7a89aa] [--cases deep ...] [--turns 5]

Each side of each case runs in a process of its own, which imports the package only once it knows
from where. The large images are the first one of IMAGES, enlarged and with grain added.
It needs Linux.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

CHECKOUT = Path(__file__).parents[2]


class Case(NamedTuple):
    """`count` images in a stack, or one that is enlarged to `size`."""

    options: dict
    count: int = 1
    size: tuple[int, int] | None = None
    by_command: bool = False


CASES = {
    "objects-12": Case({"preset": "objects"}, size=(4242, 2829)),
    "objects-1.4": Case({"preset": "objects"}, size=(1450, 967)),
    "projected-gradient": Case({"qp": "projected-gradient"}, 8),
    "parallel": Case({"preset": "parallel"}, 32),
    "deep": Case({"preset": "deep"}, 32),
    "objects": Case({"preset": "objects"}, 32),
    "parallel-command": Case({"preset": "parallel"}, 32, by_command=True),
}


def import_from(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    if folder != CHECKOUT:  # or two commits of one version would replace each other's kernels
        os.environ.setdefault("NUMBA_CACHE_DIR", str(folder / "kernels"))


def by_library(options: dict, stack: np.ndarray) -> tuple[float, np.ndarray]:
    import afgraph_torch as af

    model, started = af.AFGraph(device="cpu", **options), time.perf_counter()
    labels = model(stack)
    return time.perf_counter() - started, labels.int().numpy()


def by_command(options: dict, stack: np.ndarray) -> tuple[float, np.ndarray]:
    """From JPEG files to label files, without the imports."""
    from afgraph_torch.apps.cli import main

    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        for number, image in enumerate(stack):
            Image.fromarray(image).save(f"{folder}/{number:03}.jpg", quality=90)
        flags, started = ["--preset", options["preset"], "--device", "cpu"], time.perf_counter()
        assert main(["segment", folder, "-o", f"{folder}/out", *flags]) == 0
        seconds, paths = time.perf_counter() - started, sorted(Path(folder).glob("out/labels/*"))
        return seconds, np.stack([Image.open(path) for path in paths]).astype(np.int32)


def one_turn(name: str, stack: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Seconds an image at the automatic k, the process's peak MB so far, and the labels."""
    case = CASES[name]
    seconds, labels = (by_command if case.by_command else by_library)(case.options, stack)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]  # in kB
    return seconds / len(stack), int(peak) / 1e3, labels


def stack_for(case: Case, folder: Path) -> np.ndarray:
    from afgraph_torch.apps.benchmark.images import load_images

    stack = np.stack(load_images(folder, case.count))
    if case.size is None:
        return stack
    enlarged = np.array(Image.fromarray(stack[0]).resize(case.size, Image.Resampling.BICUBIC))
    grain = 3 * np.random.default_rng(0).standard_normal(enlarged.shape, np.float32)
    return (enlarged + grain).clip(0, 255).astype(np.uint8)[None]


def compare(earlier: Path, name: str, stack: np.ndarray, turns: int) -> list[str]:
    """A row of the table. Both sides first warm up on a part of the first image."""
    from afgraph_torch.metrics import evaluate

    with (
        ProcessPoolExecutor(1, get_context("spawn"), import_from, (earlier,)) as before,
        ProcessPoolExecutor(1, get_context("spawn"), import_from, (CHECKOUT,)) as now,
    ):

        def turn(images: np.ndarray) -> list[tuple[float, float, np.ndarray]]:
            return [x.submit(one_turn, name, images).result() for x in (before, now)]

        turn(np.ascontiguousarray(stack[:1, :1000, :2200]))
        times = []
        for _ in range(turns):
            seconds, peaks, labels = zip(*turn(stack), strict=True)
            times.append(seconds)
    rand, gains = (
        [evaluate(*x)["pri"] for x in zip(*labels, strict=True)],
        np.divide(*np.transpose(times)),
    )
    return [
        name,
        *(f"{1e3 * each:,.0f}" for each in np.median(times, 0)),
        f"{np.median(gains):.2f} ({gains.min():.2f} to {gains.max():.2f})",
        " and ".join(f"{each:,.0f}" for each in peaks),
        f"{np.median(rand):.4f} ({min(rand):.4f})",
        f"{sum(map(np.array_equal, *labels))} of {len(stack)}",
    ]


def main() -> None:
    from ..common.study import markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--against", default="f7a89aa", metavar="COMMIT")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        export = ["git", "-C", CHECKOUT, "archive", arguments.against, "afgraph_torch"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(export), check=True)
        rows = [
            compare(Path(folder), name, stack_for(CASES[name], arguments.images), arguments.turns)
            for name in arguments.cases
        ]
    header = ["", f"ms at {arguments.against}", "ms now", "times as fast", "peak MB"]
    print(markdown([*header, "Rand index (least)", "identical"], rows))


if __name__ == "__main__":
    main()
