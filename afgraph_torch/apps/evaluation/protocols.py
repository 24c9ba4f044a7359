"""Scores over every k of one image, and their summaries over a data set."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ...engine.transfers import download
from ...metrics.boundaries import boundary_scores, match_counts
from ...metrics.objects import LEAST_AREA, best_overlaps, object_scores
from ...metrics.regions import Scorer
from ...partition.solution import Solution
from ...superpixels.cells import intersect

METRICS = ("pri", "voi", "gce", "bde", "covering")
REGION_METRICS = ("pri", "voi", "covering")
MAX_K = 40

Scores = dict[str, float]


class Sweep(NamedTuple):
    """One image's scores.

    Attributes:
        levels: the region scores at each k, or of each of another tool's maps.
        best: all five scores and `k` at the level of highest PRI: the paper's protocol.
        automatic: the same at the k chosen without ground truth, if there is one.
        annotators: how many ground truths there are.
        overlaps: each object's best IoU at the automatic k, if that was asked for.
        matches: likewise, the counts behind the precision and recall of its boundaries.
    """

    levels: list[Scores]
    best: Scores
    automatic: Scores | None
    annotators: int
    overlaps: list[float] | None = None
    matches: list[int] | None = None


class Extras(NamedTuple):
    """Further scores of the automatic cut.

    Attributes:
        objects: what 0 is in the ground truth, "background" or "void", if objects are scored.
    """

    objects: str | None = None
    least_area: int = LEAST_AREA
    boundaries: bool = False


NO_EXTRAS = Extras()


class Cuts(NamedTuple):
    """An `(H, W)` map of fragments, and their labels at each level and at the automatic k."""

    fragments: np.ndarray
    levels: list[np.ndarray]
    automatic: np.ndarray | None


def cut_at_every_k(solution: Solution, max_k: int = MAX_K) -> list[Cuts]:
    """Each image of a batch at k = 1..`max_k`, and at its automatic k."""
    tables = [solution.cell_labels(solution.counts(k)) for k in [*range(1, max_k + 1), None]]
    table, *maps = download(torch.stack(tables, 1), *(x.pixels for x in solution.cells.images))
    return [
        Cuts(fragments, list(labels[:-1, :count]), labels[-1, :count])
        for fragments, labels, count in zip(maps, table, solution.cells.n_cells, strict=True)
    ]


def sweep_maps(maps: Sequence[np.ndarray], truths: Any, extras: Extras = NO_EXTRAS) -> Sweep:
    """Score another tool's label maps of one image. A lone map also counts as its automatic one."""
    if len({labels.shape for labels in maps}) > 1:
        raise ValueError("its label maps differ in size")
    stack = np.stack(maps)
    compact = np.unique(stack, return_inverse=True)[1].reshape(stack.shape).astype(np.int32)
    compact[:, (stack < 0).any(0)] = -1
    fragments, table = intersect(compact)
    levels = list(table.astype(np.int64))
    return sweep_cuts(
        Cuts(fragments, levels, levels[0] if len(maps) == 1 else None), truths, extras
    )


def sweep_cuts(cuts: Cuts, truths: Any, extras: Extras = NO_EXTRAS) -> Sweep:
    """BDE needs pixels, so it is measured only at the two levels that are reported whole."""
    fragments, levels, automatic = cuts
    truths = truths.where(truths != 0, -1) if extras.objects == "void" else truths
    scorer = Scorer(truths, fragments)

    def complete(labels: np.ndarray) -> Scores:
        error = scorer.boundary_error(np.append(labels, -1)[fragments])
        return {"k": len(np.unique(labels)), **scorer.region_scores(labels), "bde": error}

    scores = [scorer.region_scores(labels) for labels in levels]
    best = levels[int(np.argmax([each["pri"] for each in scores]))]
    if automatic is None:
        if extras.objects or extras.boundaries:
            raise ValueError(
                "objects and boundaries are scored on one label map, and it has several"
            )
        return Sweep(scores, complete(best), None, len(truths))
    labels = np.append(automatic, -1)[fragments]
    overlaps = best_overlaps(labels, truths, extras.least_area) if extras.objects else None
    matches = match_counts(labels, truths) if extras.boundaries else None
    return Sweep(scores, complete(best), complete(automatic), len(truths), overlaps, matches)


def summarise(sweeps: Sequence[Sweep]) -> dict[str, Scores]:
    """Means over images under four protocols: `paper`, `ois`, `ods` and `automatic`.

    As in the Berkeley benchmark, covering counts an image by its number of annotators; and objects
    and boundary pixels are pooled over all images.
    """
    annotators = np.array([sweep.annotators for sweep in sweeps])

    def mean(metric: str, values: Any) -> Any:
        return np.average(values, 0, annotators if metric == "covering" else None)

    def means(rows: Sequence[Scores]) -> Scores:
        return {name: float(mean(name, [row[name] for row in rows])) for name in (*METRICS, "k")}

    summary = {"paper": means([sweep.best for sweep in sweeps]), "ois": {}, "ods": {}}
    for metric in REGION_METRICS:
        curves = [[level[metric] for level in sweep.levels] for sweep in sweeps]
        pick = min if metric == "voi" else max
        summary["ois"][metric] = float(mean(metric, [pick(curve) for curve in curves]))
        if len({len(curve) for curve in curves}) == 1:
            summary["ods"][metric] = float(pick(mean(metric, curves)))
    if all(sweep.automatic for sweep in sweeps):
        summary["automatic"] = means([sweep.automatic for sweep in sweeps if sweep.automatic])
    overlaps = [each for sweep in sweeps for each in sweep.overlaps or ()]
    if overlaps:
        segments = np.median([sweep.automatic["k"] for sweep in sweeps if sweep.automatic])
        summary["automatic"] |= object_scores(overlaps) | {"segments": float(segments)}
    if all(sweep.matches for sweep in sweeps):
        counts = np.sum([sweep.matches or [] for sweep in sweeps], 0)
        summary["automatic"] |= boundary_scores(counts.tolist())
    return summary
