"""What the judges of `objects` learn from: pairs of regions, and the stakes in merging them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..partition.agglomeration import Cost, Regions
from ..partition.thing_costs import AREA, LENGTH, MARKED, clarities, describe_things
from ..partition.things import LEVELS, Atoms
from .regions import Lesson, Votes, share_apart

# In the overlap of one labelled thing.
_PRICE, _UNMARKED_THING = 0.04, 0.06
_CAUTION = 2.0  # a wrong merge is final, whereas a missed one may still be made later
_LEAST_THING = 40  # pixels
_USUAL_AREA = 2000
_GROUP_LEVELS = (100, 60, 40, 28, 20, 14, 10, 7, 5, 3)


class Study(NamedTuple):
    """A scene's atoms, with their labels.

    Attributes:
        votes: for each annotator, the atoms' pixels in each thing; the first column is unmarked.
        trust: `(C,)` each atom's sum of it; see `Labelled`.
    """

    atoms: Atoms
    votes: Votes
    trust: np.ndarray


def outline_cost(regions: Regions) -> np.ndarray:
    """For the first lessons, when there is no judge yet."""
    return np.asarray(0.6 * regions.borders[:, MARKED] / regions.borders[:, LENGTH])


def thing_lessons(study: Study, cost: Cost) -> Iterator[Lesson]:
    """The pairs that merging by `cost` meets, up to some way past the automatic cut."""
    regions = study.atoms.regions()
    for step, level in enumerate((*LEVELS, 0.5, 0.5, 0.55, 0.6, 0.65, 0.7)):
        if step % 3 == 0 and len(regions.pairs):
            harm, gain = _stakes(study, regions)
            rows = np.flatnonzero(harm + gain > 0)
            yield (
                describe_things(regions)[rows],
                (harm / (harm + gain + 1e-12))[rows].astype(np.float32),
                (harm + gain)[rows],
            )
        regions.merge_under(cost(regions), level)


def group_lessons(study: Study, things: Regions, cost: Cost) -> Iterator[Lesson]:
    """The pairs that merging whole `things` by `cost` meets on its way down."""
    marked = [table[:, 1:] for table in study.votes if table.shape[1] > 1]
    for level in _GROUP_LEVELS if marked else ():
        things.merge_down(cost, level)
        if len(things.pairs):
            apart, known = share_apart(marked, things.owners[:, None], things.pairs)
            smaller, trust = things.totals[things.pairs, AREA].min(1), _trust(study, things)
            yield describe_things(things), apart, known * trust * np.sqrt(smaller)


def _trust(study: Study, regions: Regions) -> np.ndarray:
    """`(E,)`: the lower of each pair's mean trusts."""
    means = np.bincount(regions.owners, study.trust) / regions.totals[:, AREA]
    return np.asarray(means[regions.pairs].min(1))


def _overlap_changes(study: Study, regions: Regions) -> tuple[np.ndarray, ...]:
    """What merging each pair would take from the labelled things' overlaps, and what it would add.

    Also the share of annotators who draw no line between the two.
    """
    count, pairs, areas = len(regions.owners), regions.pairs, regions.totals[:, AREA]
    membership = csr_array((np.ones(count), (regions.owners, np.arange(count))))
    harm, gain, together = np.zeros((3, len(pairs)))
    for table in study.votes:
        counts, sizes = (membership @ table).toarray(), table.sum(0)
        worth = ((sizes / _USUAL_AREA) ** 0.3).clip(1, 3) * (sizes >= _LEAST_THING)
        worth[0] = 0
        main = counts.argmax(1)[pairs]
        same = main[:, 0] == main[:, 1]
        for thing in main.T:
            shared, size = counts[pairs, thing[:, None]], sizes[thing]
            alone = (shared / (areas[pairs] + size[:, None] - shared)).max(1)
            joined = shared.sum(1) / (areas[pairs].sum(1) + size - shared.sum(1))
            change = (joined - alone) * worth[thing] / (1 + same)
            harm, gain = harm + (-change).clip(0), gain + change.clip(0)
        together += same
    return _CAUTION * harm / len(study.votes), gain / len(study.votes), together / len(study.votes)


def _stakes(study: Study, regions: Regions) -> tuple[np.ndarray, np.ndarray]:
    """What merging each pair would cost, and what it would gain.

    Labels say little about a window in a wall. There, a faint outline is a speck, which has a
    price; a clear one is likely a thing that nobody marked, unless the labels are complete.
    """
    harm, gain, together = _overlap_changes(study, regions)
    clarity, trust = clarities(regions), _trust(study, regions)
    large_enough = regions.totals[regions.pairs, AREA].min(1) >= _LEAST_THING
    harm += _UNMARKED_THING * together * (1 - trust) * large_enough * (2 * clarity - 1).clip(0)
    gain += _PRICE * together * ((1 - 1.5 * clarity).clip(0) + 0.1 * trust + 0.3 * ~large_enough)
    return harm, gain
