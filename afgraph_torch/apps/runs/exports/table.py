"""`regions.csv`: a row for each segment of a run. One image's rows are in memory at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

from ....io.writing import write_csv
from ..journal import Record
from .cuts import Cut, file_names, summary_name
from .measuring import Measurer, mean_columns

_SIZES = ["area", "equivalent_diameter_area", "axis_major_length", "axis_minor_length"]
_PLACES = ["centroid-0", "centroid-1", "bbox-0", "bbox-1", "bbox-2", "bbox-3"]


def write_table(
    measurer: Measurer, records: Sequence[Record], cut: str, with_classes: bool
) -> None:
    """Of the images that `measurer` has measured. `cut` is their folder under `labels/`."""
    folder, bands, has_scale = measurer.folder, 0, False
    for record in records:
        if (measured := measurer.stored(Cut.of(record, cut, folder))) is not None:
            bands = max(bands, measured.means.shape[1])
            has_scale |= bool(measured.physical)
    in_sequences = any("gathered_in" in record for record in records)
    columns = ["image", *["frame", "slice"] * in_sequences, "label", *["parent"] * in_sequences]
    columns += ["class", "score", *_SIZES, *_PLACES]
    columns += [*mean_columns(bands, False), "touches_border"]
    columns += [*(f"physical_{name}" for name in _SIZES), "unit"] * has_scale

    def rows() -> Iterator[Sequence[Any]]:
        yield columns
        for name, record in zip(file_names(records), records, strict=True):
            own = Cut.of(record, cut, folder)
            measured, attributes = measurer.stored(own), own.attributes(folder, with_classes)
            for row in measured.rows(bands > 1, attributes.first_label) if measured else ():
                row |= {"image": name, **attributes.of(row["label"])}
                yield [row.get(column) for column in columns]

    write_csv(folder / summary_name("regions", cut, "csv"), rows())
