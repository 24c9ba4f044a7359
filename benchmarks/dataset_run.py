"""`afgraph segment` against the library's batch rate, and its memory as the run grows tenfold.

python -m benchmarks.dataset_run IMAGES [--preset paper] [--count 300] [--only rate|memory]
"""

import argparse
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import afgraph_torch as af
from afgraph_torch.io.decoding import read_raster
from afgraph_torch.io.names import is_image_name

from .commands import timed_command


def run_command(paths: list[Path], count: int, preset: str) -> tuple[float, float]:
    """Images a second, and peak MB."""
    with tempfile.TemporaryDirectory() as folder:
        (inputs := Path(folder, "in")).mkdir()
        for index, path in enumerate(islice(cycle(paths), count)):
            (inputs / f"{index}{path.suffix}").symlink_to(path.resolve())
        spent, peak = timed_command(inputs, "-o", Path(folder, "out"), "-k", 10, "--preset", preset)
    return count / spent, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--preset", default="paper")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--only", choices=("rate", "memory"))
    arguments = parser.parse_args()
    paths = sorted(filter(is_image_name, arguments.images.rglob("*")))[: arguments.count]
    model, count = af.AFGraph(arguments.preset), arguments.count
    model(paths[:4], 10)  # compiles the kernels, if need be
    rate, peak = run_command(paths, count, arguments.preset)
    print(f"command, {count} images: {rate:.2f} a second, peak {peak:.0f} MB", flush=True)
    if arguments.only != "rate":
        rate, larger = run_command(paths, 10 * count, arguments.preset)
        print(
            f"command, {10 * count} images: {rate:.2f} a second, "
            f"peak {larger:.0f} MB ({larger / peak - 1:+.0%})"
        )
    if arguments.only != "memory":
        images = list(islice(cycle(read_raster(path).pixels for path in paths), 3 * count))
        started = time.perf_counter()
        model(images, 10)
        library = len(images) / (time.perf_counter() - started)
        print(f"library: {library:.2f} a second; the last run reaches {rate / library:.0%}")


if __name__ == "__main__":
    main()
