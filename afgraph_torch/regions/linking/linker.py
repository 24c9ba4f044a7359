"""Frame after frame, from each segment's own label to a lasting one. It keeps two frames."""

from dataclasses import dataclass

import numpy as np

from .drift import estimate_drift
from .matching import Matches, assign, find_divisions, links_in_depth, links_in_time
from .segments import FrameSegments, Overlaps

_GAP_WEIGHT = 0.5  # of a link that skips a frame, against one that does not
_MIN_REJOINED_WEIGHT = 0.6  # of the link by which a mother comes back
_MIN_ABSORBED_SHARE = 0.5  # of a lost segment that lies in another, which then holds two objects
_MAX_ABSORBING_RATIO = 5  # a segment that is larger still is its background


@dataclass
class _Frame:
    """One frame's N segments, and what is known of each.

    Attributes:
        labels: the lasting label.
        absorbed: how many other objects have merged into it. Their parting is no division.
        is_open: whether a later segment may still continue it.
        daughters: `(N, 2)` in the next frame, or -1.
    """

    segments: FrameSegments
    labels: np.ndarray
    absorbed: np.ndarray
    is_open: np.ndarray
    daughters: np.ndarray


class Linker:
    """The first frame keeps its labels, and new ones count on from there.

    Args:
        in_time: whether objects move and divide. Slices must overlap instead.
        first_label: 1 keeps 0 as the background.

    Attributes:
        parents: the mother's label for each daughter's. If two daughters are one again in the very
            next frame, their mother goes on, and they are struck out.
    """

    def __init__(self, in_time: bool, first_label: int) -> None:
        self._in_time, self._first_label = in_time, first_label
        self._frames: list[_Frame] = []
        self._drift, self._count, self.next_label = np.zeros(3), 0, first_label
        self.parents: dict[int, int] = {}

    def add(self, labels: np.ndarray) -> tuple[FrameSegments, np.ndarray]:
        """A frame's `(H, W)` or `(Z, H, W)` integers, to its segments and their lasting labels."""
        segments = FrameSegments.of(labels, self._first_label)
        count = len(segments.values)
        frame = _Frame(
            segments,
            segments.values.copy(),
            np.zeros(count, int),
            np.ones(count, bool),
            np.full((count, 2), -1),
        )
        if self._frames:
            self._check_size(segments)
            self._link(frame)
        self.next_label = max(self.next_label, int(frame.labels.max(initial=-1)) + 1)
        self._frames, self._count = [frame, *self._frames[:1]], self._count + 1
        return segments, frame.labels

    def _check_size(self, segments: FrameSegments) -> None:
        sizes = [each.pixels.shape for each in (segments, self._frames[0].segments)]
        if sizes[0] != sizes[1]:
            now, before = (size[size[0] == 1 :] for size in sizes)
            raise ValueError(
                f"frame {self._count} has the size {now}, but those before it have {before}; "
                "only frames of one size can be linked"
            )

    def _link(self, frame: _Frame) -> None:
        previous, segments, n_previous = (
            self._frames[0],
            frame.segments,
            len(self._frames[0].labels),
        )
        drift, skipped_drift = self._drifts(segments)
        pairs = Overlaps.of(previous.segments, segments, drift)
        links = self._links(previous, segments, drift, pairs, is_gap=False)
        sources = self._sources(links, segments, skipped_drift)

        frame.labels[:] = -1
        for earlier, first in zip(self._frames, (0, n_previous), strict=False):
            own = np.flatnonzero((sources >= first) & (sources < first + len(earlier.labels)))
            rows = sources[own] - first
            frame.labels[own], frame.absorbed[own] = earlier.labels[rows], earlier.absorbed[rows]
            earlier.is_open[rows] = False
        if self._in_time:
            successors, continued = np.full(n_previous, -1), (sources >= 0) & (sources < n_previous)
            successors[sources[continued]] = np.flatnonzero(continued)
            self._count_mergers(frame, pairs, successors, sources >= n_previous)
            self._divide(frame, drift, successors)
        is_new = frame.labels < 0
        frame.labels[is_new] = self.next_label + np.arange(is_new.sum())
        for mother in np.flatnonzero(previous.daughters[:, 0] >= 0):
            for label in frame.labels[previous.daughters[mother]].tolist():
                self.parents[label] = int(previous.labels[mother])
        self._drift = drift

    def _drifts(self, segments: FrameSegments) -> tuple[np.ndarray, np.ndarray]:
        """Since the last frame, and since the one before. A blank frame tells nothing of it."""
        drift = estimate_drift(self._frames[0].segments, segments, self._drift)
        skipped = self._drift + drift
        is_open = self._frames[-1].is_open
        if len(self._frames) > 1 and 2 * is_open.sum() > len(is_open):
            skipped = estimate_drift(self._frames[1].segments, segments, skipped)
        return drift, skipped

    def _links(
        self,
        earlier: _Frame,
        segments: FrameSegments,
        shift: np.ndarray,
        pairs: Overlaps,
        is_gap: bool,
    ) -> Matches:
        if self._in_time:
            links = links_in_time(earlier.segments, segments, shift, pairs)
        else:
            links = links_in_depth(earlier.segments, segments, pairs, is_gap)
        return links.where(earlier.is_open[links.earlier])

    def _sources(
        self, links: Matches, segments: FrameSegments, skipped_drift: np.ndarray
    ) -> np.ndarray:
        """What each segment continues: a row of the last frame, then of the one before; or -1."""
        previous, first = self._frames[0], len(self._frames[0].labels)
        if len(self._frames) < 2 or not (skipped := self._frames[1]).is_open.any():
            return assign(links, first, len(segments.values))
        pairs = Overlaps.of(skipped.segments, segments, skipped_drift)
        gaps = self._links(skipped, segments, skipped_drift, pairs, is_gap=True)
        is_mother = skipped.daughters[:, 0] >= 0
        gaps = gaps.where(~is_mother[gaps.earlier] | (gaps.weights > _MIN_REJOINED_WEIGHT))
        gaps = Matches(gaps.earlier + first, gaps.later, gaps.weights * _GAP_WEIGHT)
        both = Matches(*map(np.append, links, gaps))
        sources = assign(both, first + len(skipped.labels), len(segments.values))

        is_continued = np.isin(np.arange(first), sources)
        for later in np.flatnonzero(np.isin(sources, first + np.flatnonzero(is_mother))):
            daughters = skipped.daughters[sources[later] - first]
            if is_continued[daughters].any():
                sources[later] = -1
            else:  # she was only split for one frame
                previous.is_open[daughters] = False
                for label in previous.labels[daughters].tolist():
                    del self.parents[label]
        return sources

    def _count_mergers(
        self, frame: _Frame, pairs: Overlaps, successors: np.ndarray, has_returned: np.ndarray
    ) -> None:
        previous = self._frames[0]
        before, after = previous.segments.areas[pairs.earlier], frame.segments.areas[pairs.later]
        is_lost = previous.is_open[pairs.earlier] & (after < _MAX_ABSORBING_RATIO * before)
        np.add.at(
            frame.absorbed, pairs.later[is_lost & (pairs.shared > _MIN_ABSORBED_SHARE * before)], 1
        )
        has_left = has_returned[pairs.later] & (pairs.shared > _MIN_ABSORBED_SHARE * after)
        holders = successors[pairs.earlier[has_left]]
        np.subtract.at(frame.absorbed, holders[holders >= 0], 1)
        frame.absorbed.clip(0, out=frame.absorbed)

    def _divide(self, frame: _Frame, drift: np.ndarray, successors: np.ndarray) -> None:
        previous = self._frames[0]
        found = find_divisions(
            previous.segments, frame.segments, drift, successors, frame.labels < 0
        )
        for mother, *daughters in found:
            if previous.absorbed[mother]:
                frame.absorbed[daughters] = 0
            elif previous.is_open[mother] or successors[mother] >= 0:
                frame.labels[daughters] = -1
                previous.daughters[mother], previous.is_open[mother] = daughters, True
