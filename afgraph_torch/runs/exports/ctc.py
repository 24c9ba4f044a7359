"""`ctc/NAME/`: a sequence in the result format of the Cell Tracking Challenge (CTC)."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...io.writing import atomic
from ..context import Item, ItemSequence, RunContext
from ..options import RunOptions
from .protocol import Export

_MAX_LABEL = 65_535


class CellTrackingChallenge(Export):
    """A 16-bit mask for each time, and `res_track.txt` with each track's ends and its parent."""

    name, flag, title = "ctc", "--ctc", "CTC files"
    depends_on = ("link",)

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        if options.ctc and not run.settings.link:
            raise ValueError("--ctc goes with --link")
        return [cls()] if options.ctc else []

    def sequence_files(self, sequence: ItemSequence) -> Sequence[str]:
        count = len(_by_time(sequence))
        masks = [f"mask{time:0{max(len(str(count - 1)), 3)}}.tif" for time in range(count)]
        return [f"ctc/{sequence.name}/{name}" for name in (*masks, "res_track.txt")]

    def write_sequence(self, sequence: ItemSequence, paths: Sequence[Path]) -> None:
        import tifffile

        times = _by_time(sequence)
        items = [item for own in times for item in own]
        size = next(item.record.size for item in items if not item.record.error)
        shift = int(items[0].background is None)  # the format keeps 0 for the background
        highest = max(
            int(x.links.table.max()) for x in items if x.links and x.links.table is not None
        )
        parents = {x + shift: y + shift for x, y in items[0].summary.parents.items()}
        tracks = _Tracks(highest + shift + 1, parents)
        for time, (slices, path) in enumerate(zip(times, paths, strict=False)):
            maps = [np.full(size, -1) if x.record.error else x.afresh().labels for x in slices]
            labels = (np.stack(maps) + shift).clip(0)
            mask = tracks.add(time, labels if len(maps) > 1 else labels[0])
            with atomic(path) as file:
                tifffile.imwrite(file, mask, photometric="minisblack", compression="zlib")
        with atomic(paths[-1]) as file:
            file.write(tracks.text().encode())


def _by_time(sequence: ItemSequence) -> list[list[Item]]:
    times = defaultdict(list)
    for item in sorted(sequence, key=lambda item: item.place_in_sequence):
        times[item.place_in_sequence[0]].append(item)
    return list(times.values())


class _Tracks:
    """The format has no gaps. After one, a label is a new track whose parent is the old."""

    def __init__(self, first_free: int, parents: Mapping[int, int]) -> None:
        self._free, self._parents = first_free, parents
        self._latest: dict[int, int] = {}  # each label's track
        self._rows: dict[int, list[int]] = {}  # each track's first time, last time and parent

    def add(self, time: int, labels: np.ndarray) -> np.ndarray:
        """Take the labels of the next time, and return the mask of their tracks."""
        numbers = np.zeros(labels.max() + 1, np.int64)
        for label in np.flatnonzero(np.bincount(labels.ravel()))[int(labels.min() == 0) :].tolist():
            track = self._latest.get(label)
            if track is None:
                mother = self._latest.get(self._parents.get(label, 0), 0)
                track, self._rows[label] = label, [time, time, mother]
            elif self._rows[track][1] < time - 1:
                self._rows[self._free] = [time, time, track]
                track, self._free = self._free, self._free + 1
            self._rows[track][1], self._latest[label], numbers[label] = time, track, track
        if numbers.max() > _MAX_LABEL:
            raise ValueError(f"the format holds at most {_MAX_LABEL:,} tracks; cut the sequence")
        return np.asarray(numbers[labels].astype(np.uint16))

    def text(self) -> str:
        rows = sorted(self._rows.items())
        return "".join(
            f"{track} {first} {last} {parent}\n" for track, (first, last, parent) in rows
        )
