"""Features of every node of a merge tree, from which it is scored as an object.

They count sizes in pixels of the working copy, and ignore the image's size. The bare offsets and
factors bring each to a mean of about 0 and a standard deviation of about 1. The small addends keep
a logarithm finite. Fitted rankers and finders depend on all of them.
"""

import numpy as np

from ...compat.hook import old_names
from ...partition import cell_geometry as moment
from ...partition.agglomeration import Regions
from ...partition.region_tree import RegionTree
from .merge_costs import (
    APPEARANCE,
    AREA,
    EDGE_DENSITY,
    ENERGY,
    FEATURE_TERM,
    LAB,
    LENGTH,
    MARKED,
    OUTLINE,
    RIDGE,
)
from .merging import THRESHOLD

N_REGION_FEATURES = 56
LAB_UNIT = 20

# The columns that follow the edge maps in `border_features`: the share of a border that is faint,
# weak, or seldom labelled; and when the preset's own hierarchy removes it.
_FAINT, _WEAK, _UNMARKED, _HEIGHT, _INSIDE_A_SEGMENT = range(FEATURE_TERM, FEATURE_TERM + 5)
_MAIN_CUES = [RIDGE, OUTLINE, MARKED, _HEIGHT]

# A node is compared with relatives of a clearly different area, since most merges add very little.
_LARGER, _MUCH_LARGER, _SMALLER = 1.3, 2.0, 0.75


def scaled_logit(probabilities: np.ndarray) -> np.ndarray:
    clipped = probabilities.clip(1e-3, 1 - 1e-3)
    return np.asarray(np.log(clipped / (1 - clipped)) / 3)


def border_features(cells: Regions, preset_tree: RegionTree) -> np.ndarray:
    """`(E, 13)`: each border's length, and then sums along it."""
    lengths, heights = cells.borders[:, LENGTH], preset_tree.heights[preset_tree.joins]
    outline, marked = cells.borders[:, [OUTLINE, MARKED]].T / lengths
    height = (scaled_logit(heights) + 1) / 3  # about as wide a range as the others
    more = outline < 0.25, outline < 0.6, marked < 0.25, height, heights < THRESHOLD
    return np.column_stack([cells.borders[:, :FEATURE_TERM], *(each * lengths for each in more)])


class TreeNodes:
    """The N = 2C - 1 nodes of one tree.

    Args:
        cells: each on its own.
        borders: from `border_features`.
        moments: the cells', in pixels of the image.
        zoom: pixels of the image to one of the working copy.
        is_preset_tree: whether it is the hierarchy that the preset cuts.

    Attributes:
        areas, outline_lengths: `(N,)`. The frame is no part of an outline.
        larger, smaller: `(N,)` the nearest relatives of a clearly different area.
        looks, contrasts: `(N, 15)` mean colour and appearance, and that less the surroundings'.
        is_connected: `(N,)`; False for the merges that join a mask's islands.
        features: `(N, 56)` float32.
    """

    def __init__(
        self,
        tree: RegionTree,
        cells: Regions,
        borders: np.ndarray,
        moments: np.ndarray,
        zoom: float,
        is_preset_tree: bool,
    ) -> None:
        self.tree, self.areas = tree, tree.region_sums(cells.totals[:, :1])[:, AREA]
        self.larger = tree.larger_ancestors(self.areas, _LARGER)
        self.smaller = tree.main_descendants(self.areas, _SMALLER)
        outlines, merged = tree.outline_sums(borders), tree.merge_sums(borders)
        self.outline_lengths = outlines[:, LENGTH].clip(1)
        self.is_connected = merged[:, LENGTH] > 0
        self.is_connected[: len(tree.leaves)] = moments[:, moment.PIXELS] > 0

        moments = tree.region_sums(moments)
        exposed = moments[:, moment.EXPOSED] / zoom**0.5
        perimeters = (outlines[:, LENGTH] + exposed).clip(1)
        columns = [
            *self._shape(moments, zoom, perimeters, exposed),
            *self._edges(outlines, merged, tree.inner_sums(borders), perimeters),
            *self._appearance(cells),
            *self._place_in_tree(),
            np.full(len(self.areas), is_preset_tree),
        ]
        self.features = np.concatenate(
            [each.reshape(len(each), -1) for each in columns], 1, dtype="f4"
        )

    def _shape(
        self, moments: np.ndarray, zoom: float, perimeters: np.ndarray, exposed: np.ndarray
    ) -> list[np.ndarray]:
        means = moments[:, moment.Y : moment.EXPOSED] / moments[:, [moment.PIXELS]].clip(1)
        (y, x, yy, yx, xx), areas = means.T, self.areas
        yy, yx, xx = (yy - y * y + 1 / 12) / zoom, (yx - y * x) / zoom, (xx - x * x + 1 / 12) / zoom
        ellipse = np.sqrt((yy * xx - yx * yx).clip(1e-3))
        return [
            (np.log(areas.clip(max=3e5)) - 6.5) / 2,
            np.log(perimeters**2 / areas + 1) - 3.2,
            3 * np.log(areas / (4 * np.pi * ellipse)),  # 0 for an ellipse
            2 * np.log((yy + xx) / (2 * ellipse)),  # elongation
            2 * np.log(perimeters / np.sqrt(yy + xx) / 11),  # raggedness
            3 * exposed / perimeters,
            exposed > 0,
            np.log(np.diff(self.tree.spans).clip(max=2000)) / 2,  # how many cells
        ]

    def _edges(
        self, outlines: np.ndarray, merged: np.ndarray, inner: np.ndarray, perimeters: np.ndarray
    ) -> list[np.ndarray]:
        """Along its outline, inside it, and where it and its relatives were last merged."""
        along = outlines / self.outline_lengths[:, None]
        last = merged[:, _MAIN_CUES] / merged[:, [LENGTH]].clip(1)
        strength = along[:, [OUTLINE, MARKED]]
        columns = [
            3 * along[:, RIDGE:] - 1,
            3 * inner[:, [*_MAIN_CUES, _INSIDE_A_SEGMENT]] / inner[:, [LENGTH]].clip(1),
            np.log1p(5 * inner[:, [OUTLINE, MARKED]] / perimeters[:, None]),
        ]
        for relatives in (self.smaller, self.larger):
            share = np.log1p(10 * merged[relatives, LENGTH] / perimeters).clip(max=3)
            columns += [3 * last[relatives] - 1, share, 3 * (strength - strength[relatives])]
        return columns

    def _appearance(self, cells: Regions) -> list[np.ndarray]:
        """How much it varies inside, and how much it differs from its surroundings."""
        totals, areas = cells.totals, cells.totals[:, [AREA]]
        lab = totals[:, LAB:EDGE_DENSITY] / LAB_UNIT
        own = np.column_stack([lab, totals[:, APPEARANCE:], totals[:, EDGE_DENSITY]])
        squares = np.square(lab).sum(1, keepdims=True) / areas
        means = self.tree.region_sums(np.column_stack([own, squares, totals[:, ENERGY]]))
        means /= self.areas[:, None]
        around = self.tree.surround_sums(own / areas, cells.borders[:, LENGTH])
        around /= self.outline_lengths[:, None]
        self.looks = means[:, :-3].astype(np.float32)
        self.contrasts = self.looks - around[:, :-1].astype(np.float32)
        variances = (means[:, -2:] - _squared_norms(means[:, :-3])).clip(0)
        densities = np.column_stack([means[:, -3], around[:, -1]]).clip(0)
        return [
            np.log(variances + 0.003) / 2 + 1.75,
            np.log(_squared_norms(self.contrasts) + 0.003) / 2 + 1,
            np.log(densities + 0.003) + 2.5,
        ]

    def _place_in_tree(self) -> list[np.ndarray]:
        """Describe how long a node lasts, by its merge strength and that of its relatives."""
        tree, areas, heights = self.tree, self.areas, scaled_logit(self.tree.heights)
        above = tree.parents, self.larger, tree.larger_ancestors(areas, _MUCH_LARGER)
        return [
            heights,
            *(heights[relatives] for relatives in (self.smaller, *above)),
            *(np.log(areas[relatives] / areas).clip(max=4) for relatives in above[:2]),
            5 * np.log(areas[self.smaller] / areas),
        ]


def _squared_norms(looks: np.ndarray) -> np.ndarray:
    """`(N, 2)`: of the colour, and of the appearance."""
    return np.column_stack([np.einsum("nd,nd->n", x, x) for x in (looks[:, :3], looks[:, 3:])])


__getattr__ = old_names(__name__)
