"""The boundary model: how likely two touching superpixels are to lie in different segments."""

import os
from pathlib import Path

import torch
from torch import Tensor, nn

from ..graphs.adjacency import FLOOR
from ..graphs.features import by_id, ends
from ..graphs.scene import Evidence, Scene, Ties
from ..images.archives import read_archive, write_archive
from ..linalg.batches import safe_norm
from ..linalg.grouping import group_sums
from ..presets import Options
from .backbone import Backbone, make_backbone
from .borders import Front, Readings, read_borders
from .deep_net import DeepNet
from .edge_net import EdgeNet
from .layers import Perceptron

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.npz")
DEEP_WEIGHTS = Path(__file__).with_name("deep_weights.npz")
WEIGHTS_VERSION = 1
THRESHOLD = 0.52  # `contour`'s scores on BSDS500 train are level from 0.50 to 0.58
N_PAIR_FEATURES = 17
N_MERGE_FEATURES = 24


class BoundaryModel(nn.Module):
    """An edge network, a judge of superpixel pairs, and a judge of larger regions.

    It starts with zero weights; see `load`. The last part is used by the merge hierarchy.

    Args:
        backbone: with one, the edge network is the `deep` preset's, and not `contour`'s.
    """

    threshold: Tensor

    def __init__(self, backbone: Backbone | None = None) -> None:
        super().__init__()
        self.edges: Front = EdgeNet() if backbone is None else DeepNet(backbone)
        self.pairs = Perceptron(N_PAIR_FEATURES)
        self.merges = Perceptron(N_MERGE_FEATURES)
        if backbone is not None:  # `contour`'s files have no threshold of their own
            self.register_buffer("threshold", torch.tensor(THRESHOLD))

    def forward(self, scene: Scene) -> Ties:
        readings = read_borders(self.edges, scene)
        features, lengths = describe_pairs(readings, scene)
        logits = self.pairs(features)
        odds = torch.exp(-logits.clamp(min=-20)) / 20
        weights = (1 / (1 / 2 + 1 / (odds + 1e-12))) ** 1.5 * lengths / 20
        with torch.no_grad():
            drawn = scene.cells.border_means(torch.ones_like(logits))
            cues = torch.cat([readings.borders, drawn[:, None]], 1)
            traits = torch.cat([scene.colours, readings.cells], -1)
            evidence = Evidence(
                logits.sigmoid(), cues, traits, self.merges, getattr(self, "threshold", THRESHOLD)
            )
        return Ties(weights + FLOOR, evidence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """A versioned `.npz` archive of float16 arrays."""
        arrays = {name: each.cpu().half().numpy() for name, each in self.state_dict().items()}
        write_archive(path, WEIGHTS_VERSION, arrays)

    def load(self, path: str | os.PathLike[str]) -> "BoundaryModel":
        """Read what `save` wrote."""
        with read_archive(
            path, WEIGHTS_VERSION, "a file from `afgraph fit` for this preset and backbone"
        ) as archive:
            self.load_state_dict({name: torch.tensor(archive[name]) for name in self.state_dict()})
        return self


def blank_model(options: Options) -> BoundaryModel:
    return BoundaryModel(make_backbone(options.backbone) if options.adjacency == "deep" else None)


def fitted_model(options: Options) -> BoundaryModel:
    if options.weights is None and options.backbone is not None:
        raise ValueError("a backbone of your own needs its own weights, from `afgraph fit`")
    shipped = DEEP_WEIGHTS if options.adjacency == "deep" else SHIPPED_WEIGHTS
    return blank_model(options).load(options.weights or shipped)


def describe_pairs(readings: Readings, scene: Scene) -> tuple[Tensor, Tensor]:
    """`(M, 17)` numbers of about unit spread for each edge, and the `(M,)` border lengths."""
    cells, colours, nodes = scene.cells, scene.colours, scene.nodes
    n_edges, scales = cells.edges.shape[1], cells.node_scales[cells.edges[0]]
    drawn = cells.border_means(colours.new_ones(n_edges))
    cues = torch.cat([readings.borders, drawn[:, None], torch.ones_like(drawn[:, None])], 1)
    totals = cells.sum_into_edges(cues * cells.border_lengths[:, None])
    lengths = totals[:, -1]

    one, other = ends(cells.mean_into_nodes(torch.cat([colours, readings.cells], -1)), cells.edges)
    distance = safe_norm(torch.sub(*ends(by_id(nodes.features, nodes, cells.size), cells.edges)))
    relative = torch.stack(
        [distance + 0.01, totals[:, 0] / lengths + 0.01, torch.ones_like(lengths)], 1
    )
    usual = group_sums(relative, scales, len(nodes.sizes)).index_select(0, scales)
    usual = usual[:, :2] / usual[:, 2:]
    areas = cells.node_areas[cells.edges] / cells.zoom[cells.edges[0] // cells.width]
    columns = [
        totals[:, :-1] / lengths[:, None],
        (relative[:, :2] / usual).log(),
        usual[:, 1:].log() + 2,
        safe_norm((one - other)[:, :3, None], 1.0).log() - 1,
        safe_norm((one - other)[:, None, 4:], 0.1).log(),
        5 * (one + other)[:, 3:4] - 1,
        lengths[:, None].log() - 3,
        (areas.sort(0).values.T.log() - 6) / 1.5,
    ]
    return torch.cat(columns, 1), lengths
