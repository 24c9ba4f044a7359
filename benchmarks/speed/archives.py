"""Archives against a folder, a stream against a list, and memory as an archive grows tenfold.

python -m benchmarks.speed.archives IMAGES [--count 100] [--rounds 11] [--only rate|memory]
"""

import argparse
import io
import tarfile
import tempfile
import time
from collections import deque
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
from PIL import Image

import afgraph_torch as af

from ..common.commands import timed_command
from ..common.study import markdown

FLAGS = ("--preset", "parallel", "-k", 10)


def write_archives(stem: Path, files: list[bytes]) -> list[Path]:
    paths = [stem.with_suffix(".tar"), stem.with_suffix(".parquet")]
    with tarfile.open(paths[0], "w") as tar:
        for number, data in enumerate(files):
            entry = tarfile.TarInfo(f"{number:05}.jpg")
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))
    rows = [{"bytes": data, "path": ""} for data in files]
    pyarrow.parquet.write_table(pyarrow.table({"image": rows}), paths[1], row_group_size=100)
    return paths


def rates(files: list[bytes], folder: Path, rounds: int) -> str:
    """A round takes each in turn. Shares are found within a round, since machines drift."""
    (loose := folder / "folder").mkdir()
    for number, data in enumerate(files):
        (loose / f"{number:05}.jpg").write_bytes(data)
    inputs, model = [loose, *write_archives(folder / "images", files)], af.AFGraph("parallel")
    model(files[:8], 10)

    def one_round(number: int) -> list[float]:
        times = [timed_command(x, "-o", f"{x}.{number}", *FLAGS)[0] for x in inputs]
        for results in (lambda: model(files, 10), lambda: model.stream(iter(files), 10)):
            started = time.perf_counter()
            deque(results(), 0)
            times.append(time.perf_counter() - started)
        return times

    found = len(files) / np.array([one_round(number) for number in range(rounds)])
    shares = np.percentile(found / found[:, [0, 0, 0, 3, 3]], (50, 25, 75), 0).T
    names = ("folder", "tar", "Parquet", "list", "stream")
    table = [
        [name, f"{rate:.1f}", "{:.0%} ({:.0%} to {:.0%})".format(*share)]
        for name, rate, share in zip(names, np.median(found, 0), shares, strict=True)
    ]
    return markdown(["", "images a second", "of the folder's or the list's (quartiles)"], table)


def small_copy(data: bytes) -> bytes:
    Image.open(io.BytesIO(data)).resize((32, 32)).save(file := io.BytesIO(), "JPEG")
    return file.getvalue()


def memory(files: list[bytes], folder: Path) -> str:
    small, table = list(map(small_copy, files)), []
    for count in (1000, 10_000):
        inputs = write_archives(folder / str(count), list(islice(cycle(small), count)))
        peaks = (timed_command(x, "-o", f"{x}.out", "--pack", *FLAGS)[1] for x in inputs)
        table.append([f"{count:,}", *(f"{peak:,.0f}" for peak in peaks)])
    return markdown(["peak MB; members of 32 x 32", "tar", "Parquet"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--only", choices=("rate", "memory"))
    arguments = parser.parse_args()
    paths = islice(cycle(sorted(arguments.images.glob("*.jpg"))), arguments.count)
    files = [path.read_bytes() for path in paths]
    with tempfile.TemporaryDirectory() as folder:
        for name, measure in (
            ("rate", partial(rates, rounds=arguments.rounds)),
            ("memory", memory),
        ):
            if arguments.only in (None, name):
                print(measure(files, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
