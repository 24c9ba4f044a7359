"""Stand-ins for what old pickles name and no longer exists. `upgrades` converts them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..models.contour.model import ContourModel
from ..models.deep.model import DeepModel
from ..models.layers import HostPerceptron
from ..models.objects.region_features import TreeNodes
from ..partition.tcut import EigenRequest
from ..pipeline.algorithm import fuse_graphs
from ..pipeline.oversegmenting import no_hook
from ..regions.finder.fitted import FinderState
from ..superpixels.parallel.recipe import SuperpixelRecipe
from .hook import State

Need, Fitted, Nodes, Recipe = EigenRequest, FinderState, TreeNodes, SuperpixelRecipe
fused, _untimed = fuse_graphs, no_hook  # a 1.2.0 solution kept them, for its first cut


class BoundaryModel(ContourModel):
    """One class served `contour` and `deep`. Only the latter stored its threshold."""

    def __setstate__(self, state: State) -> None:
        self.__class__ = DeepModel if "threshold" in state["_buffers"] else ContourModel  # type: ignore[assignment]
        self.__setstate__(state)


class Evidence(NamedTuple):
    """What the hierarchy merged by, for every model alike."""

    probabilities: Any
    cues: Any = None
    traits: Any = None
    judge: Any = None
    threshold: Any = None
    grouper: Any = None
    zooms: Sequence[float] = ()


class _Recomputed:
    """A cached table of one image's merging, which is made again when it is needed."""

    def __new__(cls, *_fields: Any) -> "_Recomputed":
        return super().__new__(cls)


Atoms = Gathering = Merging = _Recomputed


class _SolvedAlready:
    """Stands in for the eigenproblem of a 1.0.0 solution, which kept only the answer."""

    def __init__(self, spectrum: Any) -> None:
        self._spectrum = spectrum

    def spectrum(self, _needed: int = 0) -> Any:
        return self._spectrum

    rough_spectrum = spectrum


def _on_host(weights: Any, features: Any) -> Any:
    """Early solutions kept their merge classifier as this function, bound to its weights."""
    return HostPerceptron(weights)(features)


class _OnHostAlready:
    """Stands in for the merge classifier of a 1.0.0 solution."""

    def __init__(self, judge: Any) -> None:
        self._judge = judge

    def on_host(self) -> HostPerceptron:
        (weights,) = self._judge.args
        return HostPerceptron([each.numpy().T.copy() for each in weights])
