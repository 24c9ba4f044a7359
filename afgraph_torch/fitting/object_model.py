"""The whole fit of `objects`, stage after stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from tqdm import tqdm

from ..algorithm import solve
from ..contour.object_model import ObjectModel
from ..engine.jobs import Job, Plan
from ..engine.stream import Engine
from ..engine.threads import Map
from ..engine.transfers import download
from ..graphs.nodes import Graph
from ..graphs.registry import make_selector
from ..graphs.scene import Adjacency
from ..images.picture import Picture
from ..partition.agglomeration import Cost
from ..partition.solution import Solution
from ..partition.thing_costs import group_cost, thing_cost
from ..partition.things import Gathering, gather
from ..presets import Options
from ..samples import Sample, prepare_sample
from .checkpoint import Checkpoint
from .drawing import random_scene
from .outlines import fit_object_net
from .regions import fit_judge
from .scenes import Mixture
from .things import Study, group_lessons, outline_cost, thing_lessons

_SIDE, _MOST_SCENES = 480, 1000  # what the judges learn from is held in memory
_JUDGE_STEPS, _GROUPER_STEPS = 1500, 600
_TUNING_PACE, _JUDGES_TUNING_PACE = 0.1, 0.03


@dataclass
class ObjectFit:
    """One fit of the model, which it changes in place.

    Attributes:
        tuning: whether it goes on gently from the model's weights, and does not start afresh.
    """

    net: ObjectModel
    options: Options
    mixture: Mixture
    engine: Engine
    checkpoint: Checkpoint
    tuning: bool

    def __post_init__(self) -> None:
        self.adjacency: Adjacency | None = self.net  # with the next two, it is a `Method`
        self.selector = make_selector(self.options)
        self.graph: Graph | None = None

    def run(self, steps: int) -> None:
        """`steps` are the network's. The judges see a scene for every fourth."""
        self.net.to(self.engine.device)
        fit_object_net(
            self.net.edges,
            self.mixture,
            self.engine,
            self.checkpoint,
            steps=steps,
            seed=self.options.seed,
            pace=_TUNING_PACE if self.tuning else 1,
        )
        self.fit_judges(self.studies(min(steps // 4 + 4, _MOST_SCENES)), steps)

    def studies(self, count: int) -> list[Study]:
        """The atoms of random scenes. The network has seen few of them at that zoom and tint."""
        truths: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def prepare(number: int, each: Map) -> Sample:
            random = np.random.default_rng([self.options.seed, number, 1])
            rgb, labels, trust = random_scene(self.mixture, _SIDE, random, square=False)
            truths[number] = labels, trust
            picture = Picture(torch.from_numpy(rgb).permute(2, 0, 1).contiguous())
            return prepare_sample(picture, self.options, self.engine.device, each)

        def collect(solved: Solution) -> list[tuple[np.ndarray, Any]]:
            return list(zip(download(*solved.cells.pixels), solved.mergings, strict=True))

        def finish(job: Job[Sample, tuple[np.ndarray, Gathering]]) -> Study:
            assert job.result is not None
            (pixels, merging), (labels, trust) = job.result, truths.pop(job.item)
            ones, owners = np.ones(pixels.size), pixels.ravel()
            votes = [csr_array((ones, (owners, each.ravel()))).copy() for each in labels]
            return Study(merging.atoms, votes, np.bincount(owners, trust.ravel()))

        results = self.engine.run(
            range(count), Plan(prepare, partial(solve, self), collect), finish
        )
        return list(tqdm(results, "atoms", count, disable=None))

    def fit_judges(self, studies: Sequence[Study], steps: int) -> None:
        """Each learns from a plainer rule's merges, and then from its own."""
        seed, pace = self.options.seed, _JUDGES_TUNING_PACE if self.tuning else 1
        merges, groups = self.net.judges
        cost: Cost = thing_cost(merges.on_host()) if self.tuning else outline_cost
        for stage in ("merge judge", "merge judge, again")[self.tuning :]:
            lessons = [each for study in studies for each in thing_lessons(study, cost)]
            fit_judge(merges, lessons, min(steps, _JUDGE_STEPS), seed, stage, self.checkpoint, pace)
            cost = thing_cost(merges.on_host())
        if self.tuning:  # groups are learned from whole scenes, which a lab's labels seldom mark
            return
        judge = merges
        for stage in ("group judge", "group judge, again"):
            lessons, coarse = [], group_cost(judge.on_host(), 0.5)
            for study in studies:
                gather(things := study.atoms.regions(), cost, 0.5)
                lessons += group_lessons(study, things, coarse)
            if not any(weights.any() for *_, weights in lessons):  # no scene has several things
                return
            fit_judge(
                judge := groups, lessons, min(steps, _GROUPER_STEPS), seed, stage, self.checkpoint
            )
