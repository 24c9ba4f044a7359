"""The mean feature of each superpixel."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..images.checked import CheckedImage, rgb_on
from ..intensity.colour import rgb_to_lab
from ..kernels.regions import byte_sums
from ..linalg.batches import safe_norm, size_mask
from ..superpixels.batch import CellBatch
from .nodes import Nodes

_FEW_CHANNELS = 8
_RUN_VALUES = 100_000
_FLAT, _ROUNDING, _NEVER_ZERO = 1e-3, 1e-7, 1e-20


def cell_colours(images: Sequence[CheckedImage], cells: CellBatch) -> Tensor:
    """`(B, C, 3)` Lab. Cells are nearly uniform, so their means are converted, not the pixels."""
    if all(each.values.is_cpu and each.values.dtype == torch.uint8 for each in images):
        totals = [  # the same sums, without a float copy of each image
            byte_sums(image.values.numpy(), pixels.numpy(), count)
            for image, pixels, count in zip(images, cells.pixels, cells.n_cells, strict=True)
        ]
        means = cells.padded(torch.from_numpy(np.concatenate(totals)))
        means = (means / cells.areas.clamp(min=1)[..., None]).to(cells.dtype)
    else:
        means = cells.pool(rgb_on(cells.device, images))
    return rgb_to_lab(means.mT[..., None])[..., 0].mT


def describe_nodes(
    values: Tensor, cells: CellBatch, seed: int, colours: Tensor | None = None
) -> Nodes:
    """Arrange `(B * N, D)` means by node id into scales, and standardise them within each."""
    ids = cells.scale_nodes
    mask = size_mask(cells.scale_sizes, ids.shape[1], cells.device)
    means = values.index_select(0, ids.flatten())
    means, real = means.view(*ids.shape, -1), mask[..., None]
    count = real.sum(1, keepdim=True)
    centred = (means - means.sum(1, keepdim=True) / count) * real
    variance = centred.square().sum(1, keepdim=True) / count
    if values.shape[-1] > _FEW_CHANNELS:  # among many, most are noise, which must stay small
        variance = variance.mean(-1, keepdim=True)
    # Without a floor, rounding in a flat channel (a and b of a grey image) would count fully.
    level = means.square().sum(1, keepdim=True) / count
    floor = (_FLAT * variance + _ROUNDING * level).mean(-1, keepdim=True) + _NEVER_ZERO
    features = centred / (variance + floor).sqrt()
    colours = None if colours is None else colours[ids]
    return Nodes(
        features, means, cells.node_areas[ids], mask, cells.scale_sizes, ids, seed, colours
    )


def by_id(values: Tensor, nodes: Nodes, size: int) -> Tensor:
    """`(G, N, D)` values, zero for padding, as a `(size, D)` table indexed by node id."""
    flat = values.flatten(0, 1)
    return flat.new_zeros(size, flat.shape[1]).index_add(0, nodes.ids.flatten(), flat)


def ends(table: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of `table` at the two ends of `(2, M)` edges."""
    return torch.index_select(table, 0, edges[0]), torch.index_select(table, 0, edges[1])


def edge_lengths(table: Tensor, edges: Tensor) -> Tensor:
    """`(M,)` distances between those rows. A CPU takes them in runs that stay in its cache."""
    run = _RUN_VALUES // table.shape[1] + 1 if table.is_cpu and not table.requires_grad else 2**62
    return torch.cat([safe_norm(torch.sub(*ends(table, part))) for part in edges.split(run, 1)])
