"""The fit of `deep`: that of `contour`, behind a backbone, and then a choice of the threshold."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from ..images.canvas import Canvas
from ..models.contour.cues import pixel_cues
from ..models.contour.merging import second_round
from ..models.contour.model import ContourModel
from ..partition.agglomeration import Regions
from ..partition.trees import Tree
from .contour.losses import BoundaryTask
from .contour.recipe import ContourRecipe
from .networks import drop_channels, standardise_backbone
from .region_labels import LabelCounts
from .threshold import THRESHOLDS, best_threshold, threshold_scores
from .trainer import Trainer

_MAX_CLASSIFIER_STEPS = 600  # with more, they overfit


class BackboneBoundaryTask(BoundaryTask):
    """A backbone has a large receptive field, so crops are larger and pairs further apart."""

    crop_side, batch_size, max_offsets = 256, 4, (3, 7, 14, 24, 36)

    def calibrate(self, batches: Iterator[Tensor]) -> None:
        standardise_backbone(self.network, batches)

    def predict(self, rgb: Tensor, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        canvas = Canvas([(self.crop_side, self.crop_side)], rgb.device)
        logits, appearance = self.network(
            rgb, pixel_cues(rgb), canvas, partial(drop_channels, random)
        )
        return logits, appearance


class DeepRecipe(ContourRecipe):
    default_steps = 4000
    task = BackboneBoundaryTask
    uses_affinity_graph = True
    keeps_first_samples = False

    @property
    def classifier_steps(self) -> int:
        return min(super().classifier_steps, _MAX_CLASSIFIER_STEPS)

    def fit_merging(
        self,
        trainer: Trainer[ContourModel],
        starts: Sequence[Regions],
        label_counts: Sequence[LabelCounts],
    ) -> None:
        """The threshold is chosen on the flipped views, which are nearly new to the network."""
        super().fit_merging(trainer, starts, label_counts)
        classifier, total = trainer.model.merges.on_host(), np.zeros(len(THRESHOLDS))
        for (_, flipped), start, counts in zip(self.views, starts, label_counts, strict=True):
            if flipped:
                second_round(classifier, regions := copy.deepcopy(start))
                total += threshold_scores(Tree(*regions.tree()), counts)
        trainer.model.get_buffer("threshold").fill_(best_threshold(total))
