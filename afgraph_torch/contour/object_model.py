"""The boundary model of `objects`. Nothing that it weighs depends on the size of the picture."""

from pathlib import Path

import torch
from torch import Tensor

from ..graphs.features import by_id, edge_lengths, ends
from ..graphs.scene import LOGIT_SPREAD, Evidence, Scene, Ties
from .backbone import Backbone
from .borders import read_borders
from .layers import Perceptron
from .model import FittedModel, tie_weights
from .object_net import ObjectNet
from .pairs import scale_means

OBJECT_WEIGHTS = Path(__file__).with_name("object_weights.npz")
N_THING_FEATURES = 38  # see `partition.thing_costs.describe_things`

THRESHOLD = 0.6  # above even odds, since the judge is taught to fear a wrong merge twice as much
_OUTLINE_LOGIT = 4  # its place among the readings; see `ObjectNet.look`


class ObjectModel(FittedModel):
    """A network, a judge of which regions are one thing, and one of which things go together."""

    edges: ObjectNet

    def __init__(self, backbone: Backbone) -> None:
        super().__init__()
        self.edges = ObjectNet(backbone)
        self.merges = Perceptron(N_THING_FEATURES, 48)
        self.groups = Perceptron(N_THING_FEATURES)

    @property
    def judges(self) -> list[Perceptron]:
        return [self.merges, self.groups]

    def forward(self, scene: Scene) -> Ties:
        cells, readings = scene.cells, read_borders(self.edges, scene)
        lengths = cells.borders[:, 2:].to(cells.dtype)
        outlines = LOGIT_SPREAD * readings.borders[:, _OUTLINE_LOGIT, None]
        sums, lengths = cells.sum_into_edges(torch.cat([outlines * lengths, lengths], 1)).unbind(1)
        appearance = cells.mean_into_nodes(readings.cells[..., 1:])
        unlike = (torch.sub(*ends(appearance, cells.edges)).square().sum(1) + 0.02).log()
        say = _say_of_features(scene) if scene.features_given else torch.zeros_like(sums)
        logits = sums / lengths + 0.25 * unlike + say
        with torch.no_grad():
            evidence = Evidence(
                probabilities=logits.sigmoid(),
                cues=torch.cat([readings.borders, cells.border_means(say)[:, None]], 1),
                traits=torch.cat([scene.colours, readings.cells], -1),
                judge=self.merges,
                threshold=THRESHOLD,
                grouper=self.groups,
                zooms=[window.zoom for window in scene.windows],
            )
        return Ties(tie_weights(logits, lengths), evidence, logits.sigmoid())


def _say_of_features(scene: Scene) -> Tensor:
    """`(M,)` to add to a boundary's logit: the log of a pair's distance, against the usual one."""
    cells, nodes = scene.cells, scene.nodes
    gaps = edge_lengths(by_id(nodes.features, nodes, cells.size), cells.edges)[:, None] + 0.01
    (usual,) = scale_means([gaps], cells)
    return (0.1 + 0.9 * gaps / usual)[:, 0].log()
