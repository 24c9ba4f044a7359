"""What the finder's classifiers see: of cells, of their borders, and of the trees' nodes.

The bare factors bring each feature to a standard deviation of about 1. Stored finders depend on
all of them.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.jit import kernel
from ...models.layers import HostPerceptron, sigmoid
from ...models.objects.merge_costs import APPEARANCE, AREA, EDGE_DENSITY, LAB, LENGTH
from ...models.objects.ranking import Candidates
from ...models.objects.region_features import LAB_UNIT, TreeNodes, scaled_logit
from ...partition.agglomeration import CompiledCost, MergeState, Schedule, is_merged, sweep
from ...partition.region_selection import RegionSet

N_PLAIN_FEATURES = 4  # the first of a cell's features: its colour, and its density of edges

_MAX_LOGIT = 6


class Foreground(NamedTuple):
    """The cells' logits of lying in an object.

    Attributes:
        by_class: `(C, K)` from all of their features.
        plain: `(C, K)` from the plain ones alone, which carry over better from few examples.
    """

    by_class: np.ndarray
    plain: np.ndarray

    @property
    def of_any_class(self) -> np.ndarray:
        """`(C, 2)`."""
        return np.column_stack([each.max(1) for each in self]).clip(-_MAX_LOGIT, _MAX_LOGIT)


def cell_features(candidates: Candidates) -> np.ndarray:
    """`(C, D)`: colour, density of edges, appearance, and the backbone's features."""
    means = candidates.cells.totals / candidates.cells.totals[:, [AREA]]
    assert candidates.backbone_features is not None
    columns = [
        means[:, LAB:EDGE_DENSITY] / LAB_UNIT,
        np.log(means[:, [EDGE_DENSITY]].clip(0) + 0.003),
        means[:, APPEARANCE:],
        candidates.backbone_features,
    ]
    return np.concatenate(columns, 1, dtype=np.float32)


def border_features(candidates: Candidates, foreground: Foreground) -> np.ndarray:
    """`(E, 15)`: the edge maps, the merge strength, and the foreground on either side."""
    cells, tree = candidates.cells, candidates.preset_tree
    cues = cells.borders[:, LENGTH + 1 : -1] / cells.borders[:, [LENGTH]]
    sides = np.sort(foreground.of_any_class[:, 0][cells.pairs], 1)
    both, heights = sigmoid(sides).prod(1), scaled_logit(tree.heights[tree.joins])
    columns = cues, heights, sides, sigmoid(sides), both, heights * both, cues[:, 4] * both
    return np.column_stack(columns).astype(np.float32)


class DescribedRegions(NamedTuple):
    """The N nodes of two trees: the preset's own, and one by the learned borders.

    Attributes:
        features: `(N, F)`. The first are those that the ranker takes.
        class_logits: `(N, K)` means of the cells' logits.
        foreground: `(N,)` the mean probability of lying in an object, by the more hopeful of the
            two cell classifiers.
    """

    nodes: list[TreeNodes]
    features: np.ndarray
    class_logits: np.ndarray
    foreground: np.ndarray

    @property
    def regions(self) -> RegionSet:
        return RegionSet.of([each.tree for each in self.nodes])

    def class_features(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.features[rows], self.class_logits[rows]])


def describe_regions(
    candidates: Candidates, foreground: Foreground, outlines: np.ndarray, ranker: HostPerceptron
) -> DescribedRegions:
    """`outlines` is each border's `(E,)` probability of being part of an object's outline."""
    cells = candidates.cells
    areas, lengths = cells.totals[:, [AREA]], cells.borders[:, LENGTH]
    borders = np.column_stack([lengths, lengths * outlines, lengths * (outlines < 0.5)])
    cost = CompiledCost(_mean_outlines, _sweeps)
    trees = [candidates.preset_nodes, candidates.merged(areas, borders, cost)]
    either = foreground.of_any_class
    values = np.column_stack([3 * sigmoid(either), either / 3])
    sums = areas * np.column_stack([values, foreground.by_class.clip(-_MAX_LOGIT, _MAX_LOGIT)])

    features, class_logits, shares = [], [], []
    for nodes in trees:
        tree, larger = nodes.tree, nodes.larger
        inside, by_class = np.split(tree.region_sums(sums), [values.shape[1]], 1)
        added = (inside[larger, 0] - inside[:, 0]) / (nodes.areas[larger] - nodes.areas).clip(1)
        merged, perimeters = tree.merge_sums(borders[:, :2]), nodes.outline_lengths[:, None]
        last_border = 3 * merged[:, 1:] / merged[:, :1].clip(1)
        columns = [
            nodes.features,
            nodes.looks,
            nodes.contrasts,
            # The foreground in it, around it, and in what it would grow by.
            inside / nodes.areas[:, None],
            tree.surround_sums(values, lengths) / perimeters,
            added[:, None],
            # The learned outline along it, inside it, and where its relatives were last merged.
            3 * tree.outline_sums(borders[:, 1:]) / perimeters,
            np.log1p(5 * tree.inner_sums(borders[:, 1:2]) / perimeters),
            last_border[nodes.smaller],
            last_border[larger],
            ranker(nodes.features)[:, None] / 2 + 1,
            np.full((len(added), 1), nodes is trees[-1]),
        ]
        features.append(np.concatenate(columns, 1, dtype=np.float32))
        class_logits.append((by_class / nodes.areas[:, None]).astype(np.float32))
        shares.append(inside[:, :2].max(1) / (3 * nodes.areas))
    return DescribedRegions(trees, *map(np.concatenate, (features, class_logits, shares)))


@kernel
def _mean_outlines(state: MergeState) -> np.ndarray:
    means: np.ndarray = state.borders[:, 1] / state.borders[:, 0]
    return means


@kernel
def _sweeps(state: MergeState, schedule: Schedule) -> MergeState:
    while not is_merged(state, schedule):
        state = sweep(state, schedule, _mean_outlines(state))
    return state
