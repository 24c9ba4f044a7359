"""What selectors and graphs see: the superpixels of many scales, padded into one batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..engine.transfers import upload
from ..linalg.batches import first_rows, size_mask, take_rows

_MAX_NODES = 8192


@dataclass(frozen=True, eq=False)
class Nodes:
    """G scales, of any images, each padded with zeros to N superpixels.

    Attributes:
        features: `(G, N, D)`, standardised within each scale; per channel, up to 8 channels.
        means: `(G, N, D)`, the means before that, of Lab or of other features.
        areas: `(G, N)` in pixels.
        mask: `(G, N)`, False for padding, which comes last.
        sizes: each scale's number of superpixels, on the host.
        ids: `(G, N)`, each superpixel's place in the fusion graph.
        seed: for any random choice.
        colours: `(G, N, 3)` mean Lab, if `means` are of other features; else None.
    """

    features: Tensor
    means: Tensor
    areas: Tensor
    mask: Tensor
    sizes: tuple[int, ...]
    ids: Tensor
    seed: int
    colours: Tensor | None = None


Selector = Callable[[Nodes], Tensor]
"""`Nodes` to `(G, N)` booleans: True for the affinity nodes."""

Graph = Callable[[Nodes], Tensor]
"""`Nodes` to `(G, N, N)` weights: symmetric and not negative. The diagonal is ignored."""


def subset(nodes: Nodes, chosen: Tensor) -> Nodes:
    """The `(G, N)` chosen nodes, moved to the front and padded anew."""
    sizes = tuple(chosen.sum(1).tolist())
    order = first_rows(chosen, max(*sizes, 1))
    mask = size_mask(sizes, order.shape[1], order.device)
    features, means = (take_rows(x, order) * mask[..., None] for x in (nodes.features, nodes.means))
    areas, ids = nodes.areas.gather(1, order) * mask, nodes.ids.gather(1, order)
    colours = None if nodes.colours is None else take_rows(nodes.colours, order)
    return Nodes(features, means, areas, mask, sizes, ids, nodes.seed, colours)


def buckets(nodes: Nodes, cpu_allowance: int) -> Iterator[Nodes]:
    """Scales of like size together, for the stages that make N x N matrices.

    A CPU pays for padding, and a GPU for each further call, so a GPU is allowed far more
    entries of padding in a bucket.
    """
    if max(nodes.sizes) > _MAX_NODES:
        raise ValueError(
            f"a scale has {max(nodes.sizes):,} superpixels, over the limit of {_MAX_NODES:,} that "
            'its N x N graphs set; use coarser superpixels, selector="largest" or graph=None'
        )
    allowance = cpu_allowance if nodes.mask.device.type == "cpu" else 64_000_000
    order = sorted(range(len(nodes.sizes)), key=lambda scale: -nodes.sizes[scale])
    start, waste = 0, 0
    for end, scale in enumerate(order):
        waste += nodes.sizes[order[start]] ** 2 - nodes.sizes[scale] ** 2
        if waste > allowance:
            yield _scales(nodes, order[start:end])
            start, waste = end, 0
    yield _scales(nodes, order[start:]) if start else nodes


def _scales(nodes: Nodes, scales: Sequence[int]) -> Nodes:
    sizes = tuple(nodes.sizes[scale] for scale in scales)
    rows = upload(scales, nodes.mask.device)
    features, means, areas, mask, ids = (
        table[rows, : max(*sizes, 1)]
        for table in (nodes.features, nodes.means, nodes.areas, nodes.mask, nodes.ids)
    )
    colours = None if nodes.colours is None else nodes.colours[rows, : mask.shape[1]]
    return Nodes(features, means, areas, mask, sizes, ids, nodes.seed, colours)
