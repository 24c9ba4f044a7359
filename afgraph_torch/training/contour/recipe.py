"""The fit of `contour`: the edge network, then the pair classifier, then the merge classifier."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from kornia.color import rgb_to_grayscale
from torch import Tensor

from ...engine.devices import CPU
from ...graphs.stage import ImageBatch
from ...models.contour.merging import learned_cost
from ...models.contour.model import ContourModel
from ...partition.agglomeration import Cost, Regions
from ...partition.spectral_merging import SPECTRAL_COST
from ...pipeline.algorithm import build_batch, solve
from ...superpixels.cells import Cells, move_cells
from ..examples import Examples, TrainingImage
from ..recipe import FitRequest, Recipe
from ..region_labels import LabelCounts, TrainingSamples, count_labels
from ..trainer import Trainer
from .losses import BoundaryTask
from .samples import describe_all_pairs, merge_samples, pair_samples

_MAX_CLASSIFIER_IMAGES = 300  # the classifiers have few weights, and their samples stay in memory
_GREY_EVERY = 8

View = tuple[int, bool]
"""An image's index, and whether it is upside down."""


class ContourRecipe(Recipe):
    """The way to fit `contour`, from complete labels of one data set.

    Attributes:
        uses_affinity_graph: whether the merge classifier is trained on the fused graph's
            eigenvectors, or on the adjacency graph's alone.
        keeps_first_samples: whether its second fit also uses the samples of its first.
    """

    flags = ("--no-mirror",)
    default_steps = 3000
    task = BoundaryTask
    uses_affinity_graph = False
    keeps_first_samples = True

    def __init__(self, request: FitRequest) -> None:
        options, ((_, dataset),) = request.options, request.datasets
        self.options = options if self.uses_affinity_graph else replace(options, graph=None)
        self.examples, self.mirror = Examples(dataset, self.options), request.mirror
        self.steps = request.steps or self.default_steps
        chosen = np.linspace(0, len(dataset) - 1, min(len(dataset), _MAX_CLASSIFIER_IMAGES))
        self.views = [(round(index), flipped) for index in chosen for flipped in (False, True)]

    @property
    def settings(self) -> dict[str, Any]:
        return {"steps": self.steps, "mirror": self.mirror, "data": self.examples.digest()}

    @property
    def classifier_steps(self) -> int:
        return self.steps // 2 + 1

    def run(self, trainer: Trainer[ContourModel]) -> None:
        trainer.fit_network(self.task(trainer.model.edges, self.examples, self.mirror), self.steps)
        label_counts, samples = zip(*self.pair_samples(trainer), strict=True)
        trainer.fit_classifier(
            "pair classifier", trainer.model.pairs, samples, self.classifier_steps
        )
        self.fit_merging(trainer, self.first_rounds(trainer), label_counts)

    def pair_samples(
        self, trainer: Trainer[ContourModel]
    ) -> list[tuple[LabelCounts, TrainingSamples]]:
        """List each view's cell labels, and its pairs of touching superpixels."""

        def collect(batch: ImageBatch) -> list[tuple[Cells, tuple[np.ndarray, ...]]]:
            cells = move_cells(batch.cells.images, CPU)
            return list(zip(cells, describe_all_pairs(trainer.model, batch), strict=True))

        def finish(view: View, result: Any) -> tuple[LabelCounts, TrainingSamples]:
            cells, described = result
            label_counts = count_labels(cells, self._example(view).truths)
            return label_counts, pair_samples(cells, label_counts, *described)

        return trainer.run_pipeline("pairs", self.views, self._rgb, build_batch, collect, finish)

    def first_rounds(self, trainer: Trainer[ContourModel]) -> list[Regions]:
        """Each view's regions at the point where the merge classifier takes over."""
        return trainer.run_pipeline(
            "Tcut",
            self.views,
            self._rgb,
            solve,
            lambda solution: solution.graph.agglomerations,
            lambda _, agglomeration: agglomeration.first_round(),
        )

    def fit_merging(
        self,
        trainer: Trainer[ContourModel],
        starts: Sequence[Regions],
        label_counts: Sequence[LabelCounts],
    ) -> None:
        """Fit the merge classifier on the spectral cost's merges, and then on its own."""
        cost: Cost = SPECTRAL_COST
        samples: list[TrainingSamples] = []
        for title in ("merge classifier", "merge classifier, again"):
            if not self.keeps_first_samples:
                samples.clear()
            for regions, counts in zip(starts, label_counts, strict=True):
                samples.extend(merge_samples(copy.deepcopy(regions), counts, cost))
            trainer.fit_classifier(title, trainer.model.merges, samples, self.classifier_steps)
            cost = learned_cost(trainer.model.merges.on_host())

    def _rgb(self, view: View) -> Tensor:
        return self._example(view).rgb

    def _example(self, view: View) -> TrainingImage:
        """An image as it is, or upside down; some of the latter in grey.

        The edge network does better on its training images than on new ones, so classifiers that
        saw only those would rely on it too much. Upside down, the images are nearly new to it.
        """
        index, flipped = view
        rgb, truths = self.examples[index]
        if not flipped:
            return TrainingImage(rgb, truths)
        rgb = rgb if index % _GREY_EVERY else rgb_to_grayscale(rgb).expand(3, -1, -1)
        return TrainingImage(rgb.flip(-2), truths.flip(-2))
