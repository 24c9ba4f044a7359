"""The fit of `objects`: the outline network, the two merge classifiers, and the ranker."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ...engine.transfers import download
from ...models.objects.merge_costs import classifier_cost, grouping_cost
from ...models.objects.merging import merge_to_threshold
from ...models.objects.model import ObjectModel
from ...partition.agglomeration import Cost
from ...partition.solution import Solution
from ...partition.trees import Agglomeration
from ...pipeline.algorithm import solve
from ..recipe import FitRequest, Recipe
from ..region_labels import TrainingSamples
from ..trainer import Trainer
from .losses import OutlineTask
from .ranking import ranker_samples
from .samples import TrainingScene, grouping_samples, merge_samples, outline_cost
from .scenes import LabelledSet, Mixture
from .synthetic import random_scene

_STEPS, _FINE_TUNING_STEPS = 4000, 400  # of the network
_MERGE_STEPS, _GROUPING_STEPS, _RANKER_STEPS = 1500, 600, 2000  # at most
_NETWORK_TUNING_SCALE, _CLASSIFIER_TUNING_SCALE = 0.1, 0.03  # of the learning rate
_SCENE_SIDE, _MAX_SCENES = 480, 1000  # the classifiers' samples stay in memory
_MAX_RANKED_IMAGES = 300  # of each set, likewise
_EVEN_ODDS = 0.5  # the threshold at which objects count as whole, for the grouping classifier


class ObjectsRecipe(Recipe):
    """The way to fit `objects`, from any number of data sets.

    It fine-tunes weights that are given.
    """

    flags = ("--complete", "--instances", "--classes", "--weights", "--afresh", "--ranker-only")
    learns_objects = True

    def __init__(self, request: FitRequest) -> None:
        self.options = options = request.options
        self.sets = [LabelledSet(dataset, kind, options) for kind, dataset in request.datasets]
        self._start = not request.afresh and (options.weights or not options.has_own_backbone)
        self.ranker_only = request.ranker_only
        self.fine_tunes = bool(self._start) or self.ranker_only
        self.steps = request.steps or (_FINE_TUNING_STEPS if self._start else _STEPS)

    @property
    def settings(self) -> dict[str, Any]:
        data = [[each.kind, each.digest()] for each in self.sets]
        only = {"ranker_only": True} if self.ranker_only else {}
        return {"steps": self.steps, "start": self._start, "data": data} | only

    def run(self, trainer: Trainer[ObjectModel]) -> None:
        if not self.ranker_only:
            self.fit_hierarchy(trainer)
        limit = min(self.steps // 4 + 4, _MAX_RANKED_IMAGES)
        samples = [each for own in self.sets for each in ranker_samples(trainer, own, limit)]
        scale = _CLASSIFIER_TUNING_SCALE if self._start else 1
        steps = min(self.steps, _RANKER_STEPS)
        trainer.fit_classifier("ranker", trainer.model.ranker, samples, steps, scale)

    def fit_hierarchy(self, trainer: Trainer[ObjectModel]) -> None:
        mixture = Mixture(self.sets)
        # Pseudo-labels cost time, so a new network does without them for half of its steps.
        task = OutlineTask(trainer.model.edges, mixture, 0 if self.fine_tunes else self.steps / 2)
        trainer.fit_network(task, self.steps, _NETWORK_TUNING_SCALE if self.fine_tunes else 1)
        scenes = self.scenes(trainer, mixture, min(self.steps // 4 + 4, _MAX_SCENES))
        self.fit_merging(trainer, scenes)
        if not self.fine_tunes:  # it learns from whole scenes, which a user's labels seldom mark
            self.fit_grouping(trainer, scenes)

    def scenes(
        self, trainer: Trainer[ObjectModel], mixture: Mixture, count: int
    ) -> list[TrainingScene]:
        """The cells of random scenes. The network has seen few of them at that zoom and tint."""
        truths: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def read(number: int) -> Tensor:
            random = np.random.default_rng([self.options.seed, number, 1])
            rgb, labels, confidence = random_scene(mixture, _SCENE_SIDE, random, square=False)
            truths[number] = labels, confidence
            return torch.from_numpy(rgb).permute(2, 0, 1).contiguous()

        def collect(solution: Solution) -> list[tuple[np.ndarray, Agglomeration]]:
            maps = download(*solution.cells.pixels)
            return list(zip(maps, solution.graph.agglomerations, strict=True))

        def finish(number: int, result: tuple[np.ndarray, Agglomeration]) -> TrainingScene:
            (pixels, agglomeration), (labels, confidence) = result, truths.pop(number)
            ones, cells = np.ones(pixels.size), pixels.ravel()
            label_counts = [csr_array((ones, (cells, each.ravel()))).copy() for each in labels]
            confidence = np.bincount(cells, confidence.ravel())
            return TrainingScene(agglomeration.start, label_counts, confidence)

        return trainer.run_pipeline("scenes", range(count), read, solve, collect, finish)

    def fit_merging(self, trainer: Trainer[ObjectModel], scenes: Sequence[TrainingScene]) -> None:
        """A new classifier learns from merges by outline strength, and then from its own."""

        def fit(title: str, cost: Cost) -> None:
            samples = [each for scene in scenes for each in merge_samples(scene, cost)]
            scale = _CLASSIFIER_TUNING_SCALE if self.fine_tunes else 1
            trainer.fit_classifier(
                title, trainer.model.merges, samples, min(self.steps, _MERGE_STEPS), scale
            )

        if not self.fine_tunes:
            fit("merge classifier", outline_cost)
        fit("merge classifier, again", classifier_cost(trainer.model.merges.on_host()))

    def fit_grouping(self, trainer: Trainer[ObjectModel], scenes: Sequence[TrainingScene]) -> None:
        """Fit the grouping classifier, on the merge classifier's groups and then on its own."""
        into_objects = classifier_cost(trainer.model.merges.on_host())
        for title, grouping in (
            ("grouping classifier", trainer.model.merges),
            ("grouping classifier, again", trainer.model.groups),
        ):
            samples: list[TrainingSamples] = []
            into_groups = grouping_cost(grouping.on_host(), _EVEN_ODDS)
            for scene in scenes:
                merge_to_threshold(objects := scene.start(), into_objects, _EVEN_ODDS)
                samples += grouping_samples(scene, objects, into_groups)
            if not any(each.weights.any() for each in samples):  # no scene has several objects
                return
            trainer.fit_classifier(
                title, trainer.model.groups, samples, min(self.steps, _GROUPING_STEPS)
            )
