"""A row for each linked object: where it begins and ends, how large it is, and how far it goes."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...api.hints import Array
from ...presets import check_number
from ..linking.segments import FrameSegments
from ..linking.sequence import LinkedLabels, checked_frame
from .table import checked_spacing, without_background

Row = dict[str, Any]


@dataclass
class Track:
    """One object, which is given its segments time after time.

    Attributes:
        sides: of a voxel, from its depth to its width; NaN where that is not known.
    """

    sides: np.ndarray
    _ends: dict[str, int] = field(default_factory=dict)
    _classes: Counter[Any] = field(default_factory=Counter)
    _voxels: float = 0
    _times: int = 0
    _paths: np.ndarray = field(default_factory=lambda: np.zeros(2))  # in pixels, and by `sides`
    _sums: np.ndarray = field(default_factory=lambda: np.zeros(4))  # of this time: area, z, y, x
    _centre: np.ndarray | None = None

    def add(
        self,
        frame: int | None,
        depth: int | None,
        area: float,
        centroid: Sequence[float],
        kind: Any = None,
    ) -> None:
        """Take the object's segment in one image, of the class `kind`."""
        if frame != self._ends.get("last_frame") and self._voxels:
            self._end_time()
        for axis, place in (("frame", frame), ("slice", depth)):
            if place is not None:
                self._ends[f"first_{axis}"] = min(self._ends.get(f"first_{axis}", place), place)
                self._ends[f"last_{axis}"] = max(self._ends.get(f"last_{axis}", place), place)
        self._classes[kind] += round(area)
        self._voxels += area
        self._sums += area * np.array([1, depth or 0, *centroid])

    def _end_time(self) -> None:
        centre = self._sums[1:] / self._sums[0]
        if self._centre is not None:
            step = centre - self._centre
            # An unknown depth does not matter to a step within the plane.
            scaled = np.where(step, step * self.sides, 0 * self.sides[1])
            self._paths += np.linalg.norm([step, scaled], axis=1)
        self._centre, self._sums, self._times = centre, np.zeros(4), self._times + 1

    def row(self, interval: float | None) -> Row:
        """End the track. Sizes that are not known are NaN. `interval` is from frame to frame."""
        self._end_time()
        row: Row = {**self._ends, "class": self._classes.most_common(1)[0][0]}
        if "last_slice" in row:
            volume = self._voxels / self._times
            row |= {"volume": volume, "physical_volume": volume * self.sides.prod()}
        if "last_frame" in row:
            path, scaled = self._paths[0], self._paths[1] + 0 * self.sides[1]
            row |= {"path_length": path, "physical_path_length": scaled}
            if interval:
                start, end = (interval * row[f"{x}_frame"] for x in ("first", "last"))
                duration = end - start or math.nan
                row |= {"start_time": start, "end_time": end}
                row |= {"mean_speed": path / duration, "physical_mean_speed": scaled / duration}
        return row


def measure_tracks(
    frames: Iterable[Array],
    *,
    parents: Mapping[int, int] | None = None,
    spacing: float | Sequence[float] | None = None,
    interval: float | None = None,
    background: int | None = None,
) -> dict[str, np.ndarray]:
    """Measure every object of a sequence whose labels last from frame to frame.

    Args:
        frames: `(H, W)` label maps or `(Z, H, W)` volumes. Given what `link_labels` returns, it
            takes the divisions, the background and the axis from that.
        parents: the mother's label for each daughter's.
        spacing: the size of a pixel along each axis, from the depth to the width, or one number
            for all. Volumes, paths and speeds are then in that unit.
        interval: the time from frame to frame.
        background: a label that gets no row, such as 0.

    Returns:
        Columns by name, as `pandas.DataFrame` takes them, with a row for each label in rising
        order: "label"; "parent", which is -1 for none; "first_frame", "last_frame" and the
        centroid's "path_length"; for volumes "first_slice", "last_slice" and the mean "volume";
        and with an interval "start_time", "end_time" and "mean_speed".

    Examples:
        >>> import numpy as np
        >>> import afgraph_torch as af
        >>> frames = np.zeros((3, 8, 12), int)
        >>> for time in range(3):
        ...     frames[time, 2:6, 1 + time : 5 + time] = 1 + time
        >>> tracks = af.measure_tracks(af.link_labels(frames, background=True), interval=0.5)
        >>> tracks["path_length"].tolist(), tracks["mean_speed"].tolist()
        ([2.0], [2.0])
    """
    interval = None if interval is None else check_number("interval", interval)
    in_time, tracks = True, dict[int, Track]()
    if isinstance(frames, LinkedLabels):
        parents, in_time = frames.parents if parents is None else parents, frames.along == "time"
        background = frames.background if background is None else background
    for number, frame in enumerate(frames):
        labels = without_background(checked_frame(frame), background)
        has_depth = not in_time or (labels.ndim == 3 and len(labels) > 1)
        sides = np.ones(3) if spacing is None else checked_spacing(spacing, 2 + has_depth)
        for depth, plane in enumerate(labels.reshape(-1, *labels.shape[-2:])):
            place = (number, depth if has_depth else None) if in_time else (None, number)
            _, values, areas, centres, _ = FrameSegments.of(plane, 0)
            for label, area, centre in zip(values.tolist(), areas, centres, strict=True):
                if label not in tracks:
                    tracks[label] = Track(np.append(1.0, sides)[-3:])
                tracks[label].add(place[0], place[1], area, centre[1:])
    rows = [tracks[label].row(interval) for label in sorted(tracks)]
    names = [x for x in (rows[0] if rows else ()) if x != "class" and "physical" not in x]
    return {
        "label": np.array(sorted(tracks), np.int64),
        "parent": np.array([(parents or {}).get(x, -1) for x in sorted(tracks)], np.int64),
        **{x: np.array([row.get(f"physical_{x}", row[x]) for row in rows]) for x in names},
    }
