"""The hierarchy of `objects`: atoms into things, whatever their size; then things into groups."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells.batch import CellBatch
from ..engine.transfers import download
from ..graphs.scene import Evidence, Judge
from .agglomeration import Cost, Regions
from .hierarchy import Merging, Tree
from .thing_costs import APPEARANCE, AREA, ENERGY, LAB, group_cost, guarded_cost

# The clearest pairs go first, since each merge tells the judge more about the rest.
LEVELS = (0.01, 0.02, 0.04, 0.06, 0.09, 0.12, 0.16, 0.2, 0.24, 0.28, 0.32, 0.36, 0.4, 0.44, 0.47)


def gather(regions: Regions, cost: Cost, threshold: float) -> None:
    """Merge until every border is stronger than `threshold`."""
    strengths = cost(regions)
    for level in LEVELS:
        if level < threshold and regions.merge_under(strengths, level):
            strengths = cost(regions)
    while regions.merge_under(strengths, threshold):
        strengths = cost(regions)


class Atoms(NamedTuple):
    """One picture's C atoms and E borders, on the host.

    Attributes:
        areas: `(C,)`.
        means: `(C, D)` Lab, edge probability and appearance, in half precision.
        pairs: `(E, 2)` touching atoms.
        lengths: `(E,)`.
        cues: `(E, F)` means along the borders, in half precision.
    """

    areas: np.ndarray
    means: np.ndarray
    pairs: np.ndarray
    lengths: np.ndarray
    cues: np.ndarray

    def regions(self) -> Regions:
        """Each atom on its own."""
        totals = np.empty((len(self.areas), LAB + self.means.shape[1]))
        totals[:, AREA], totals[:, LAB:] = 1, self.means
        totals[:, ENERGY] = np.square(totals[:, APPEARANCE:]).sum(1)
        borders = np.column_stack([np.ones(len(self.cues)), self.cues])
        totals *= self.areas[:, None]
        borders *= self.lengths[:, None]
        return Regions(totals, self.pairs, borders)


class Gathering(Merging):
    """One picture's atoms on the host, where their tree is grown at first use."""

    def __init__(self, atoms: Atoms, judge: Judge, grouper: Judge, threshold: float) -> None:
        self.atoms, self.pairs, self._tree = atoms, atoms.pairs, None
        self._judges, self._threshold = (judge, grouper), threshold

    def first_round(self) -> Regions:
        regions = self.atoms.regions()
        gather(regions, guarded_cost(self._judges[0]), self._threshold)
        return regions

    def tree(self) -> Tree:
        if self._tree is None:
            regions = self.first_round()
            regions.merge_down(group_cost(self._judges[1], self._threshold), 1)
            self._tree = Tree(*regions.tree())
        return self._tree


@torch.no_grad()
def start_gathering(evidence: Evidence, cells: CellBatch) -> list[Merging]:
    """Bring to the host what each picture's merging needs, in pixels of its working copy."""
    _, cues, traits, judge, threshold, grouper, zooms = evidence
    if cues is None or traits is None or judge is None or threshold is None or grouper is None:
        raise TypeError("this evidence is not from the boundary model of `objects`")
    judges = judge.on_host(), grouper.on_host()
    return [
        Gathering(
            x._replace(areas=x.areas / zoom, lengths=x.lengths / zoom**0.5),
            *judges,
            float(threshold),
        )
        for x, zoom in zip(atoms_on_host(traits, cues, cells), zooms, strict=True)
    ]


def atoms_on_host(traits: Tensor, cues: Tensor, cells: CellBatch) -> list[Atoms]:
    """From `(B, C, D)` and `(E, F)` means, without the padding, for one wait."""
    areas, means, *by_border = download(
        cells.unpadded(cells.areas).int(),
        cells.unpadded(traits).half(),
        cells.borders[:, :2].contiguous(),
        cells.borders[:, 2],
        cues.half(),
    )
    parts = *map(cells.split_cells, (areas, means)), *map(cells.split_borders, by_border)
    return list(map(Atoms, *parts))
