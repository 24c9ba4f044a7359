"""What `segment_files` returns."""

import tempfile
import threading
import weakref
from array import array
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import overload

import numpy as np

from .journal import Journal
from .label_files import LabelFile
from .records import Record, decode_record
from .settings import LabelSettings
from .side_files import FrameLinks, links_file

_BYTES_IN_MEMORY = 1_000_000


class RecordList(Sequence[Record]):
    """A copy of a run's records. Many of them stay in a temporary file."""

    def __init__(self, lines: Iterable[bytes]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts, self._lock = array("q", [0]), threading.Lock()
        for line in lines:
            self._starts.append(self._starts[-1] + self._file.write(line))

    @classmethod
    def of(cls, records: Journal[Record]) -> "RecordList":
        with closing(records):
            records.read_new_files()
            return cls(map(records.line, records))

    def __len__(self) -> int:
        return len(self._starts) - 1

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...
    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        with self._lock:
            self._file.seek(self._starts[places])
            return decode_record(self._file.readline())


@dataclass(frozen=True)
class Run:
    """A finished call of `segment_files`.

    Attributes:
        folder: where its results are.
        records: of every image that the folder holds, also from earlier calls, by name.
        n_segmented: how many images this call gave new labels.
        n_already_done: how many of its images had current labels.
        failures: a message for each input or export that failed. The command then exits with 1.
        notes: what was assumed, skipped or left unread.
        out_of_date: the flags whose files no longer agree with the labels, since this call did not
            ask for them.
        seconds: how long it took.

    Examples:
        >>> import tempfile
        >>> from PIL import Image
        >>> import afgraph_torch as af
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("L", (8, 6)).save(path := f"{folder}/a.png")
        ...     run = af.segment_files(path, f"{folder}/out", k=1)
        ...     run.n_segmented, run.failures, run.labels(run.records[0]).shape
        (1, [], (6, 8))
    """

    folder: Path
    records: Sequence[Record] = field(repr=False)
    n_segmented: int
    n_already_done: int
    failures: list[str]
    notes: list[str]
    out_of_date: list[str]
    seconds: float
    _settings: LabelSettings = field(repr=False, default=LabelSettings())

    def labels(self, record: Record, k: int | None = None) -> np.ndarray:
        """Read one image's labels, wherever they lie: in a file, a pack or a stack.

        Args:
            record: one of `records`.
            k: which of the run's several k; by default the first.

        Returns:
            `(H, W)` int64, with -1 for a masked pixel.
        """
        settings = self._settings
        if record.error:
            raise ValueError(f"{record.name} has no labels: {record.error}")
        if k is not None and k not in settings.counts:
            raise ValueError(f"the run has no labels for k = {k}, but for {list(settings.counts)}")
        cut = settings.cuts[0 if k is None else list(settings.counts).index(k)]
        labels = LabelFile.of_cut(self.folder, record, cut).read()
        if settings.link is None:
            return labels
        table = FrameLinks.load(self.folder / links_file(f"{cut}{record.name}")).table
        return labels if table is None else table[labels].astype(np.int64)
