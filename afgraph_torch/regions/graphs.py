"""Label maps as graphs of regions, in PyTorch Geometric's conventions."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..api.hints import Maps
from ..engine.devices import refuse_unreliable
from ..engine.transfers import move_all
from ..images.arrays import as_tensor, check_channels_first
from ..images.grid import Grid
from ..images.label_maps import as_integers
from ..linalg.batches import to_float64
from ..linalg.forests import gather, scatter_reduce
from ..linalg.grouping import concat_flat, map_means


class RegionGraph(NamedTuple):
    """N regions, image by image in the order of their labels, and E directed edges.

    `torch_geometric.data.Data(**graph._asdict())` takes it as it is.

    Attributes:
        x: `(N, C)` mean features, which carry gradients; None if no features were given.
        pos: `(N, 2)` centroids as (x, y), in pixels.
        area: `(N,)` in pixels.
        edge_index: `(2, E)` regions that share a side of a pixel, both ways, sorted.
        border_length: `(E,)` how many such sides, as floats.
        batch: `(N,)` each region's image.
        label: `(N,)` each region's value in its label map.
    """

    x: Tensor | None
    pos: Tensor
    area: Tensor
    edge_index: Tensor
    border_length: Tensor
    batch: Tensor
    label: Tensor


def region_graph(labels: Maps, features: Maps | None = None) -> RegionGraph:
    """The regions of one label map or of several, and which of them touch.

    Args:
        labels: `(H, W)` or `(B, H, W)` integers, or a list of maps of any sizes. Every value that
            occurs is a region, except negative ones.
        features: `(C, h, w)` an image, of any resolution, in the same form as `labels`.

    Returns:
        One graph for all the images, on the labels' device.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> af.region_graph(torch.tensor([[0, 0, 1], [2, 2, 1]])).edge_index.tolist()
        [[0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1]]
    """
    maps = [as_integers("labels", each) for each in _each("labels", labels, 2, "(H, W)")]
    refuse_unreliable(device := maps[0].device)
    grid = Grid([(len(each), each.shape[1]) for each in maps], device)
    values, ranks = concat_flat(move_all(maps, device)).unique(return_inverse=True)
    keys = (grid.image * len(values) + ranks + 1) * (gather(values, ranks) >= 0)
    # Key 0 is for the pixels of no region. One more makes sure that it is there.
    keys, slots, areas = torch.cat([keys, keys.new_zeros(1)]).unique(
        return_inverse=True, return_counts=True
    )
    keys, slots, areas[0] = keys[1:] - 1, slots[:-1], 0

    spots = torch.stack([grid.column, grid.local // grid.width], 1)
    centres = to_float64(scatter_reduce(spots, slots, len(areas), "sum")[1:]) / to_float64(
        areas[1:, None]
    )
    one, other = gather(slots - 1, grid.crossings(slots - 1)[0])
    count = max(len(keys), 1)
    pairs, lengths = torch.cat([one * count + other, other * count + one]).unique(
        return_counts=True
    )
    return RegionGraph(
        x=None if features is None else _pooled(features, grid, slots, areas),
        pos=centres.float().to(device),
        area=areas[1:],
        edge_index=torch.stack([pairs // count, pairs % count]),
        border_length=lengths.float(),
        batch=keys // len(values),
        label=gather(values, keys % len(values)),
    )


def _pooled(features: Maps, grid: Grid, slots: Tensor, areas: Tensor) -> Tensor:
    maps = move_all(_each("features", features, 3, "(C, h, w)"), grid.device)
    if len(maps) != len(grid.sizes) or len({len(each) for each in maps}) > 1:
        raise ValueError(
            f"pass features for each of the {len(grid.sizes)} images, with one number of channels"
        )
    for each, size in zip(maps, grid.sizes, strict=True):
        check_channels_first("features", each, size)
    dtype = maps[0].dtype if maps[0].is_floating_point() else torch.float32
    wide = torch.promote_types(dtype, torch.float32)
    return map_means([each.to(wide) for each in maps], grid.sizes, slots, areas, dtype)[1:]


def _each(name: str, given: Maps, ndim: int, shape: str) -> list[Tensor]:
    """A tensor an image, from one, a stack or a list."""
    if isinstance(given, list | tuple):
        each = list(map(as_tensor, given))
    else:
        each = [stack] if (stack := as_tensor(given)).ndim <= ndim else list(stack)
    each = [x[0] if x.ndim == ndim + 1 and len(x) == 1 else x for x in each]
    if not each or any(x.ndim != ndim or x.numel() == 0 for x in each):
        shapes = ", ".join(sorted({str(tuple(x.shape)) for x in each})) or "none"
        raise ValueError(f"{name} must be {shape} an image, and not empty; got {shapes}")
    return each
