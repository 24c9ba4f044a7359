"""A run's records for people: `records.csv`, and what its summary says of them."""

from collections.abc import Iterator, Sequence
from itertools import chain

from ..io.writing import write_csv
from .context import RunContext
from .records import Record

RECORDS_FILE = "records.csv"

_COLUMNS = ("name", "input", "k", "height", "width", "seconds", "error", "version", "range", "note")


def write_record_table(run: RunContext) -> None:
    rows = chain([_COLUMNS], map(_row, run.records.values()))
    run.folder.write([RECORDS_FILE], lambda paths: write_csv(paths[0], rows))


def _row(record: Record) -> Sequence[object]:
    notes = [*record.notes, *(["corrected"] if record.correction else [])]
    if (count := record.unread_frames) and record.frame:
        notes.append(f"further images that are no frames of this stack, and were not read: {count}")
    elif count:
        notes.append(
            f"further frames or slices that were not read: {count}; --stack segments them all"
        )
    size = (None, None) if record.error else record.size
    about = record.seconds, record.error, record.version, record.range, ". ".join(notes)
    return record.name, record.input, " ".join(map(str, record.k)), *size, *about


def remarks_on(record: Record) -> Iterator[str]:
    """Say what the user should know of an image, in words that follow "3 files"."""
    if record.unread_frames and record.frame:
        yield "with further images that are no frames of the stack, and unread"
    elif record.unread_frames:
        yield "with further frames or slices, of which only one was read without --stack"
    if not (any(record.k) or record.has_background):
        yield "with every pixel masked by a mask, nodata or transparency"
    yield from (f"where {note}" for note in record.notes)
