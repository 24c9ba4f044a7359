"""This checkout against an earlier commit, in alternation on the same images.

python -m benchmarks.speedup IMAGES [--against 1b2fe36] [--presets parallel deep] [--turns 5]

Each runs in a process of its own, which imports the package only once it knows from where.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

CHECKOUT = Path(__file__).parents[1]
COUNT = 32


def import_from(folder: Path) -> None:
    sys.path.insert(0, str(folder))


def one_turn(preset: str, images: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
    """Seconds an image at the automatic k, and the labels. Only `paper` is given a list."""
    import afgraph_torch as af

    model, given = (
        af.AFGraph(preset, device="cpu"),
        images if preset == "paper" else np.stack(images),
    )
    started = time.perf_counter()
    labels = model(given)
    return (time.perf_counter() - started) / len(images), [each.numpy() for each in labels]


def compare(
    sides: list[ProcessPoolExecutor], preset: str, images: list[np.ndarray], turns: int
) -> list[str]:
    """A row of the table. The first turn only warms up."""
    from afgraph_torch.metrics import evaluate

    def turn() -> list[tuple[float, list[np.ndarray]]]:
        return [side.submit(one_turn, preset, images).result() for side in sides]

    (_, earlier), (_, now) = turn()
    rand = [evaluate(*pair)["pri"] for pair in zip(now, earlier, strict=True)]
    times = 1e3 * np.array([[seconds for seconds, _ in turn()] for _ in range(turns)])
    gains = times[:, 0] / times[:, 1]
    return [
        f"`{preset}`",
        *(f"{each:.0f}" for each in np.median(times, 0)),
        f"{np.median(gains):.2f} ({gains.min():.2f} to {gains.max():.2f})",
        f"{np.median(rand):.4f} ({min(rand):.4f})",
        f"{sum(map(np.array_equal, now, earlier))} of {len(images)}",
    ]


def main() -> None:
    from afgraph_torch.apps.benchmark.images import load_images

    from .study import markdown

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--against", default="1b2fe36", metavar="COMMIT")
    parser.add_argument("--presets", nargs="+", default=["parallel", "deep", "paper"])
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    images = load_images(arguments.images, COUNT)
    with tempfile.TemporaryDirectory() as folder:
        export = ["git", "-C", CHECKOUT, "archive", arguments.against, "afgraph_torch"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(export), check=True)
        with (
            ProcessPoolExecutor(1, get_context("spawn"), import_from, (Path(folder),)) as earlier,
            ProcessPoolExecutor(1, get_context("spawn"), import_from, (CHECKOUT,)) as now,
        ):
            rows = [compare([earlier, now], x, images, arguments.turns) for x in arguments.presets]
    header = ["", f"ms at {arguments.against}", "ms now", "times as fast", "Rand index (least)"]
    print(markdown([*header, "identical"], rows))


if __name__ == "__main__":
    main()
