"""The boundary model: how likely two touching superpixels are to lie in different segments."""

import os
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn

from ..graphs.adjacency import FLOOR
from ..graphs.scene import Evidence, Scene, Ties
from ..io.npz import read_archive, write_archive
from .backbone import Backbone
from .borders import Front, read_borders
from .deep_net import DeepNet
from .edge_net import EdgeNet
from .layers import Perceptron
from .pairs import N_PAIR_FEATURES, cues_and_traits, describe_pairs

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.npz")
DEEP_WEIGHTS = Path(__file__).with_name("deep_weights.npz")
WEIGHTS_VERSION = 1
THRESHOLD = 0.52  # `contour`'s scores on BSDS500 train are level from 0.50 to 0.58
N_MERGE_FEATURES = 24  # see `partition.merge_costs.MergeFeatures`

_UNIT_ODDS, _UNIT_LENGTH, _CEILING = 20, 20, 2


class FittedModel(nn.Module):
    """An edge network and its judges. It starts with zero weights; see `load`."""

    edges: Front

    @property
    def judges(self) -> list[Perceptron]:
        """Those of the hierarchy. They make only discrete choices, so they take no gradients."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """A versioned `.npz` archive of float16 arrays."""
        arrays = {name: each.cpu().half().numpy() for name, each in self.state_dict().items()}
        write_archive(path, WEIGHTS_VERSION, arrays)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote."""
        with read_archive(
            path, WEIGHTS_VERSION, "a file from `afgraph fit` for this preset and backbone"
        ) as archive:
            self.load_state_dict({name: torch.tensor(archive[name]) for name in self.state_dict()})
        return self


class BoundaryModel(FittedModel):
    """An edge network, a judge of superpixel pairs, and a judge of larger regions.

    Args:
        backbone: with one, the edge network is the `deep` preset's, and not `contour`'s.
    """

    threshold: Tensor

    def __init__(self, backbone: Backbone | None = None) -> None:
        super().__init__()
        self.edges = EdgeNet() if backbone is None else DeepNet(backbone)
        self.pairs = Perceptron(N_PAIR_FEATURES)
        self.merges = Perceptron(N_MERGE_FEATURES)
        if backbone is not None:  # `contour`'s files have no threshold of their own
            self.register_buffer("threshold", torch.tensor(THRESHOLD))

    @property
    def judges(self) -> list[Perceptron]:
        return [self.merges]

    def forward(self, scene: Scene) -> Ties:
        cues, traits = cues_and_traits(read_borders(self.edges, scene), scene)
        features, lengths = describe_pairs(cues, traits, scene)
        logits = self.pairs(features)
        with torch.no_grad():
            evidence = Evidence(
                probabilities=logits.sigmoid(),
                cues=cues.detach(),
                traits=traits.detach(),
                judge=self.merges,
                threshold=getattr(self, "threshold", THRESHOLD),
            )
        return Ties(tie_weights(logits, lengths), evidence, logits.sigmoid())


def tie_weights(logits: Tensor, lengths: Tensor) -> Tensor:
    """The odds against a boundary, levelled off at a ceiling, for each unit of border."""
    odds = torch.exp(-logits.clamp(min=-20)) / _UNIT_ODDS + 1e-12  # both bounds keep slopes finite
    levelled = 1 / (1 / _CEILING + 1 / odds)
    return levelled**1.5 * lengths / _UNIT_LENGTH + FLOOR
