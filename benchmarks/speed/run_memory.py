"""The command's peak memory against the number of images: in a first run, and in a restart.

    python -m benchmarks.speed.run_memory [--counts 10000 100000]

The images have 8 x 8 pixels and lie in one folder, so nearly all growth is the run's bookkeeping.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image


def peak_megabytes(folder: Path) -> float:
    words = "segment", folder / "in", "-o", folder / "out", "--preset", "parallel", "-k", "2"
    process = subprocess.Popen([sys.executable, "-m", "afgraph_torch", *words], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1000


def measure(count: int) -> list[float]:
    Image.fromarray(np.uint8(255 * np.tri(8))).save(image := io.BytesIO(), "PNG")
    with tempfile.TemporaryDirectory() as scratch:
        (inputs := Path(scratch, "in")).mkdir()
        for number in range(count):
            (inputs / f"image_{number:07}.png").write_bytes(image.getvalue())
        return [peak_megabytes(Path(scratch)) for _ in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[10_000, 100_000])
    counts = parser.parse_args().counts
    measure(2)  # which compiles the kernels
    peaks = np.array(list(map(measure, counts)))

    # Only now, since a child's peak starts at its parent's size.
    from ..common.study import markdown

    rows = [
        [
            f"{count:,}",
            *(f"{x:.0f} ({x / first:.2f})" for x, first in zip(own, peaks[0], strict=True)),
        ]
        for count, own in zip(counts, peaks, strict=True)
    ]
    print(markdown(["images", "first run, MB", "restart, MB"], rows))


if __name__ == "__main__":
    main()
