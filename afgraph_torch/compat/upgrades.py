"""For each `Restorable` class, from the attributes that any release stored to today's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..graphs.stage import AdjacencyGraph
from ..models.contour.merging import LearnedMerging
from ..models.contour.model import THRESHOLD
from ..models.layers import Perceptron
from ..models.objects.merging import ObjectMerging
from ..models.objects.model import RANKER_WIDTH, ObjectModel
from ..models.objects.ranking import RegionRanking
from ..models.objects.region_features import N_REGION_FEATURES
from ..partition.cell_graph import CellGraph
from ..partition.tcut import EXACT_MERGING, QUICK_MERGING, Spectrum
from ..pipeline.registry import make_partitioner
from ..presets import Options
from ..superpixels.batch import CellBatch
from .hook import State
from .legacy import Evidence, _OnHostAlready, _SolvedAlready

_CHECKPOINT_STAGES = {"judge": "classifier", "group ": "grouping "}


def _solution(state: State) -> State:
    if "graph" in state:
        return state
    evidence, options = state["evidence"], state["options"]
    kept: State = {name: state[name] for name in ("tcut", "trees") if name in state}
    if "eigenvalues" in state:  # 1.0.0
        kept["tcut"] = _SolvedAlready(Spectrum(state["eigenvalues"], state["vectors"]))
        if evidence.judge is not None:
            evidence = evidence._replace(judge=_OnHostAlready(evidence.judge), threshold=THRESHOLD)
    probability = state.get("apart", evidence.probabilities)
    # The weights are in the fused graph already, or in the function that will make it.
    weights = probability.new_zeros(0)
    criterion = _criterion(evidence, options)
    adjacency = AdjacencyGraph(weights, probability, evidence.probabilities, criterion)
    if isinstance(criterion, ObjectMerging):
        ranking = RegionRanking(criterion.grouping_classifier, _shipped_ranker(), criterion.zooms)
        adjacency = adjacency._replace(region_model=ranking)
    fuse: Any = state.get("fuse")  # which is never called if the graph is fused already
    graph = CellGraph(state["cells"], adjacency, fuse, options.workers)
    vars(graph).update(kept)
    places = {"places": state["places"]} if "places" in state else {}
    return {"graph": graph, "partitioner": make_partitioner(options), **places}


def _criterion(evidence: Evidence, options: Options) -> Any:
    probabilities, cues, features, classifier, threshold, grouping, zooms = evidence
    if grouping is not None:
        return ObjectMerging(cues, features, classifier, grouping, zooms, threshold)
    if classifier is None:
        return None
    request = QUICK_MERGING if options.adjacency == "deep" else EXACT_MERGING
    return LearnedMerging(probabilities, cues, features, classifier, threshold, request)


def _shipped_ranker() -> Perceptron:
    ranker = Perceptron(N_REGION_FEATURES, RANKER_WIDTH).requires_grad_(False)
    with np.load(ObjectModel.shipped_weights) as file:
        ranker.load_state_dict({x: torch.tensor(file[f"ranker.{x}"]) for x in ranker.state_dict()})
    return ranker


def _object_model(state: State) -> State:
    if "ranker" not in (modules := state["_modules"]):
        modules["ranker"] = _shipped_ranker().to(modules["merges"].head.weight)
    return state


def _solved(state: State) -> State:
    parts, first = state.get("_parts", ()), 0
    for part in parts:
        count = len(part.cells.images)
        vars(part).setdefault("places", range(first, first + count))
        first += count
    return {"_device": parts[0].cells.areas.device if parts else torch.device("cpu")} | state


def _cell_batch(state: State) -> State:
    if "pictures" in state:
        state["images"] = state.pop("pictures")
    if "overlaps" in state and "shapes" in state:
        return state
    return vars(CellBatch(state["images"], state["areas"].device, state["dtype"]))


def _classes(state: State) -> State:
    buffers = state["_buffers"]
    buffers.setdefault("tones", buffers["kind"][:0])
    return state


def _checkpoint(stages: State) -> State:
    """The stages of a stopped fit, which are stored by their titles."""
    for old, new in _CHECKPOINT_STAGES.items():
        stages = {name.replace(old, new): state for name, state in stages.items()}
    return stages


UPGRADES: dict[str, Callable[[State], State]] = {
    "AFGraph": lambda state: state if "encoder" in state["_modules"] else {"encoder": None} | state,
    "CellBatch": _cell_batch,
    "Checkpoint": _checkpoint,
    "FinderState": lambda state: {"category_ids": {}} | state,
    "KSCGraph": lambda state: {"newton": True} | state,
    "ObjectModel": _object_model,
    "object weights": lambda state: _shipped_ranker().state_dict(prefix="ranker.") | state,
    "Options": lambda state: vars(Options()) | state,
    "SegmentClasses": _classes,
    "Solution": _solution,
    "_Add": lambda state: {"image_key": None} | state,
    "_Solved": _solved,
}
