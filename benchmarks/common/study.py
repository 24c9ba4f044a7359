"""Scoring many variants on one data set, resumably, and comparing them in pairs."""

import hashlib
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import afgraph_torch as af
from afgraph_torch.apps.evaluation.protocols import MAX_K, REGION_METRICS, Sweep, summarise
from afgraph_torch.apps.evaluation.scoring import score_model
from afgraph_torch.datasets.folder import SegmentationDataset
from afgraph_torch.io.writing import atomic
from afgraph_torch.runs.ranks import choose_device
from afgraph_torch.runs.streaming import Runner


class Study:
    """Each image's sweep is kept in `folder` as it is made, by its content and the options."""

    def __init__(self, dataset: SegmentationDataset, every: int, folder: Path) -> None:
        self.dataset, self.folder = dataset, folder
        self.indices = range(0, len(dataset), every)
        self.names = [dataset.names[index] for index in self.indices]
        self._digests = {
            index: _digest(
                dataset.images[index].read_bytes() + dataset.ground_truths(index).numpy().tobytes()
            )
            for index in self.indices
        }

    def sweeps(self, model: af.AFGraph, tag: str = "") -> list[Sweep]:
        """`tag` tells apart models that differ in more than their options."""
        weights = b"".join(each.cpu().numpy().tobytes() for each in model.state_dict().values())
        key = _digest(repr((af.__version__, tag, asdict(model.options))).encode() + weights)
        paths = {i: self.folder / "scores" / key / f"{self._digests[i]}.json" for i in self.indices}
        missing = [index for index, path in paths.items() if not path.exists()]
        runner = Runner(model, cache=self.folder / "cache")
        for index, sweep in score_model(runner, self.dataset, missing, MAX_K):
            if isinstance(sweep, str):
                sys.exit(sweep)
            with atomic(paths[index]) as file:
                file.write(json.dumps(sweep._asdict()).encode())
        return [Sweep(**json.loads(path.read_text())) for path in paths.values()]


def make_model(**options: Any) -> af.AFGraph:
    return af.AFGraph(device=choose_device(None), **options)


def paired_difference(ours: list[float], base: list[float], digits: int) -> str:
    """The mean difference with the half-width of its 95% t interval; bold if that excludes 0."""
    differences = np.subtract(ours, base)
    if not differences.any() or len(differences) < 2:
        return ""
    half = stats.sem(differences) * stats.t.ppf(0.975, len(differences) - 1)
    text = f"{differences.mean():+.{digits}f} ± {half:.{digits}f}"
    return f"**{text}**" if abs(differences.mean()) > half else text


def compared(columns: list[list[float]], digits: int) -> list[list[str]]:
    """For each variant's scores, two cells: their mean, and its difference from the first's."""
    return [
        [f"{np.mean(column):.{digits}f}", paired_difference(column, columns[0], digits)]
        for column in columns
    ]


def ablation_table(results: dict[str, list[Sweep]]) -> str:
    """Each score at its own best k for each image, and then all at the automatic k."""
    rows = [[name] for name in results]
    for metric, best in (("pri", max), ("voi", min), ("covering", max)):
        columns = [[best(each[metric] for each in s.levels) for s in x] for x in results.values()]
        for row, cells in zip(rows, compared(columns, 3), strict=True):
            row += cells
    for row, sweeps in zip(rows, results.values(), strict=True):
        automatic = summarise(sweeps)["automatic"]
        row.append(" / ".join(f"{automatic[metric]:.3f}" for metric in REGION_METRICS))
    return markdown(["", "PRI", "Δ", "VoI", "Δ", "covering", "Δ", "automatic k"], rows)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
