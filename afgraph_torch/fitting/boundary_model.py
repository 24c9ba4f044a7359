"""The whole fit, stage after stage."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from kornia.color import rgb_to_grayscale
from tqdm import tqdm

from ..algorithm import build_scene, solve
from ..cells.tables import Cells, move_cells
from ..contour.deep_net import DeepNet
from ..contour.model import BoundaryModel
from ..engine.devices import CPU
from ..engine.jobs import Job, Plan
from ..engine.stream import Engine
from ..engine.threads import Map
from ..graphs.nodes import Graph
from ..graphs.registry import make_graph, make_selector
from ..graphs.scene import Adjacency, Scene
from ..images.picture import Picture
from ..partition.agglomeration import Cost, Regions
from ..partition.hierarchy import Merging, second_round
from ..partition.merge_costs import learned_cost, spectral_cost
from ..presets import Options
from ..samples import Sample, prepare_sample
from .checkpoint import Checkpoint
from .examples import Example, Examples
from .pixels import fit_edge_net
from .regions import (
    Lesson,
    Votes,
    count_votes,
    describe_all_pairs,
    fit_judge,
    merge_lessons,
    pair_lesson,
)
from .threshold import THRESHOLDS, best_threshold, merits

_GREY_EVERY = 8
_JUDGES_PICTURES = 300  # they have few weights, and what they learn from is held in memory
_DEEP_JUDGE_STEPS = 600  # with more, they learn the training pictures by heart


@dataclass
class Fit:
    """One fit of a boundary model, which it changes in place."""

    net: BoundaryModel
    options: Options
    examples: Examples
    engine: Engine
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        self.adjacency: Adjacency | None = self.net  # with the next two, it is a `Method`
        self.selector = make_selector(self.options)
        self.graph: Graph | None = make_graph(self.options)
        self._deep = isinstance(self.net.edges, DeepNet)
        chosen = np.linspace(0, len(self.examples) - 1, min(len(self.examples), _JUDGES_PICTURES))
        self._views = [(round(index), turned) for index in chosen for turned in (False, True)]

    def run(self, steps: int, mirror: bool) -> None:
        """`steps` are the edge network's. The judges take at most half as many."""
        self.net.to(self.engine.device)
        seed, judge_steps = self.options.seed, steps // 2 + 1
        if self._deep:
            judge_steps = min(judge_steps, _DEEP_JUDGE_STEPS)
        fit_edge_net(
            self.net.edges,
            self.examples,
            self.engine,
            self.checkpoint,
            steps=steps,
            seed=seed,
            mirror=mirror,
        )
        votes, lessons = zip(*self.pair_lessons(), strict=True)
        fit_judge(self.net.pairs, lessons, judge_steps, seed, "pair judge", self.checkpoint)
        starts = self.first_rounds()
        self.fit_merges(starts, votes, judge_steps)
        if self._deep:
            self.choose_threshold(starts, votes)

    def pair_lessons(self) -> list[tuple[Votes, Lesson]]:
        """For each view, how annotators label its cells, and its pairs of touching superpixels."""

        def collect(scene: Scene) -> list[tuple[Cells, tuple[np.ndarray, ...]]]:
            cells = move_cells(scene.cells.pictures, CPU)
            return list(zip(cells, describe_all_pairs(self.net, scene), strict=True))

        def finish(job: Job[Sample, Any]) -> tuple[Votes, Lesson]:
            assert job.result is not None
            cells, described = job.result
            votes = count_votes(cells, self._view(*job.item).truths)
            return votes, pair_lesson(cells, votes, *described)

        plan = Plan(self._prepare, partial(build_scene, self), collect)
        return self._on_every_view(plan, finish, "pairs")

    def first_rounds(self) -> list[Regions]:
        """Each view's regions at the point where the merge judge takes over."""

        def finish(job: Job[Sample, Merging]) -> Regions:
            assert job.result is not None
            return job.result.first_round()

        plan = Plan(self._prepare, partial(solve, self), lambda solved: solved.mergings)
        return self._on_every_view(plan, finish, "Tcut")

    def fit_merges(self, starts: Sequence[Regions], votes: Sequence[Votes], steps: int) -> None:
        """Fit the merge judge on the spectral cost's merges, then again on those of its own.

        `contour`'s keeps the first lessons. `deep`'s does better on its own alone.
        """
        cost: Cost = spectral_cost
        lessons: list[Lesson] = []
        for stage in ("merge judge", "merge judge, again"):
            if self._deep:
                lessons.clear()
            for regions, counts in zip(starts, votes, strict=True):
                lessons.extend(merge_lessons(copy.deepcopy(regions), counts, cost))
            fit_judge(self.net.merges, lessons, steps, self.options.seed, stage, self.checkpoint)
            cost = learned_cost(self.net.merges.on_host())

    def choose_threshold(self, starts: Sequence[Regions], votes: Sequence[Votes]) -> None:
        """The one whose cuts agree best with the annotators, on the views that are nearly new."""
        judge = self.net.merges.on_host()
        total = np.zeros(len(THRESHOLDS))
        for (_, turned), regions, counts in zip(self._views, starts, votes, strict=True):
            if turned:
                total += merits(second_round(copy.deepcopy(regions), judge), counts)
        self.net.threshold.fill_(best_threshold(total))

    def _on_every_view(self, plan: Plan[Sample, Any, Any], finish: Any, title: str) -> list[Any]:
        results = self.engine.run(self._views, plan, finish)
        return list(tqdm(results, title, len(self._views), disable=None))

    def _prepare(self, view: tuple[int, bool], each: Map) -> Sample:
        picture = Picture(self._view(*view).rgb)
        return prepare_sample(picture, self.options, self.engine.device, each)

    def _view(self, index: int, turned: bool) -> Example:
        """A picture as it is, or upside down; some of the latter in grey.

        The edge network does better on its own training pictures than on new ones, and judges
        fitted only there trust it too much. Turned over, the pictures are nearly new to it.
        """
        rgb, truths = self.examples[index]
        if not turned:
            return Example(rgb, truths)
        rgb = rgb if index % _GREY_EVERY else rgb_to_grayscale(rgb).expand(3, -1, -1)
        return Example(rgb.flip(-2), truths.flip(-2))
