"""An adjacency graph that also sees how rough each superpixel is, and how long each border."""

import numpy as np
import torch
from torch import Tensor

from ..intensity.mapping import as_float
from ..linalg.batches import repeated
from ..linalg.grouping import concat_flat, label_means, outer_sums
from ..superpixels.batch import CellBatch
from .adjacency import GaussianAdjacency
from .features import by_id
from .stage import AdjacencyGraph, ImageBatch

_ROUGHNESS_WEIGHT = 2.0  # beside standardised colours
_FAINTEST = 0.005  # a step in brightness below which all is equally smooth
_MIN_WEIGHT = 5e-4  # so that a small, vivid spot does not use up an eigenvector
_USUAL_BORDER = 20  # pixels
_SPACING = 3  # between the places that are sampled, in pixels of the working copy


class TextureAdjacency(GaussianAdjacency):
    """(exp(-s d) + 0.0005) x border length / 20, with roughness as one more feature in d."""

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        cells = batch.cells
        features = by_id(batch.nodes.features, batch.nodes, cells.size)
        if not batch.features_given:
            features = torch.cat([features, _ROUGHNESS_WEIGHT * roughness(batch)], 1)
        similarity = self.similarity(features, cells)
        lengths = cells.sum_into_edges(cells.border_lengths[:, None])[:, 0]
        weights = (similarity + _MIN_WEIGHT) * lengths / _USUAL_BORDER
        return AdjacencyGraph.from_weights(similarity)._replace(weights=weights)


def roughness(batch: ImageBatch) -> Tensor:
    """`(B * N, 1)`: each superpixel's mean log step in brightness between neighbouring pixels.

    Steps from one cell to another are skipped, so neither an edge nor a mask counts as texture.
    """
    cells, places = batch.cells, _sample_places(batch)
    values = [each.values for each in batch.images]
    if len({each.dtype for each in values}) > 1:
        values = [as_float(each).to(cells.dtype) for each in values]
    flat = concat_flat([each.expand(3, -1, -1) for each in values])
    flat = flat.int() if flat.dtype == torch.uint16 else flat  # which torch cannot gather
    sampled = flat.gather(1, places.flatten().expand(3, -1))
    brightness = as_float(sampled, values[0].dtype).to(cells.dtype).mean(0).view_as(places)
    steps = (brightness[1:] - brightness[0]).square() / _FAINTEST**2

    slots = cells.slots_at(places)
    inside = (slots[1:] == slots[0]) & (places[1:] != places[0])
    sums = torch.stack([(steps.log1p() / 2 * inside).sum(0), inside.sum(0).to(cells.dtype)])
    return _node_means(sums, slots[0], cells)


def _node_means(sums: Tensor, slots: Tensor, cells: CellBatch) -> Tensor:
    """Average `(2, n)` totals and counts at some pixels over the nodes.

    A node that has none gets zero.
    """
    ones = slots.new_ones(cells.areas.numel() + len(cells.areas))
    by_cell = cells.by_cell(label_means(sums, slots, ones, cells.dtype))
    totals, counts = cells.sum_into_nodes(by_cell).split(1, 1)
    return totals / counts.clamp(min=1)


def _sample_places(batch: ImageBatch) -> Tensor:
    """`(3, n)` places among the batch's pixels: a lattice, and its right and lower neighbours."""
    cells, lattices, steps, first = batch.cells, [], [], 0
    for crop, (height, width) in zip(batch.crops, cells.shapes, strict=True):
        rows, columns = crop.box
        stride = max(round((rows.stop - rows.start) / crop.size[0]), 1)
        y, x = (_lattice(span, stride) for span in crop.box)
        lattices.append((first + y * width, x))
        right = stride if x[-1] + stride < columns.stop else 0
        down = stride * width if y[-1] + stride < rows.stop else 0
        steps.append([0, right, down])
        first += height * width
    here = outer_sums(lattices, cells.device)
    offsets = repeated(steps, [len(y) * len(x) for y, x in lattices], cells.device)
    return (offsets + here[:, None]).T.contiguous()


def _lattice(span: slice, stride: int) -> np.ndarray:
    """Places that have a neighbour `stride` further on; or the first alone, if none has."""
    return np.arange(span.start, max(span.stop - stride, span.start + 1), _SPACING * stride)
