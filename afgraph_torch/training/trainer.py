"""The steps that every boundary model is trained by. A `Recipe` puts them in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import tqdm

from ..engine.jobs import Job, Plan
from ..engine.precision import full_precision
from ..engine.stream import Engine
from ..engine.threads import Map
from ..engine.transfers import move_all, upload
from ..graphs.registry import make_graph, make_selector
from ..images.checked import CheckedImage
from ..models.base import FittedModel
from ..models.layers import Perceptron, randomise
from ..pipeline.registry import make_pipeline
from ..pipeline.samples import Sample, prepare_sample
from ..pipeline.stages import Pipeline
from ..presets import Options
from .checkpoint import Checkpoint
from .optimiser import minimise
from .region_labels import TrainingSamples

Model = TypeVar("Model", bound=FittedModel)

_CALIBRATION_BATCHES = 8
_CLASSIFIER_BATCH = 2048


class NetworkTask(Protocol):
    """What an edge network is trained on, and by which loss.

    Attributes:
        title: of the stage, in the progress bar and the checkpoint.
    """

    title: str

    def examples(self, step: int, random: np.random.Generator) -> list[Sequence[Tensor]]:
        """One batch, made on a worker thread. An example is `(3, H, W)` RGB, and then targets."""

    def calibrate(self, batches: Iterator[Tensor]) -> None:
        """Adapt a new network to some batches of images, if it needs that."""

    def loss(self, step: int, batch: list[Tensor], random: np.random.Generator) -> Tensor:
        """`batch` holds the examples' tensors, stacked and on the device."""


@dataclass
class Trainer(Generic[Model]):
    """Changes `model` in place. Each step's random draws depend only on the seed and its number.

    Wherever a method takes `learning_rate_scale`, 1 starts from random weights. A smaller value
    fine-tunes the present ones.
    """

    model: Model
    options: Options
    engine: Engine
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        options = self.options
        self.model.to(self.engine.device)
        self.pipeline = make_pipeline(
            options, self.model, make_selector(options), make_graph(options)
        )

    def fit_network(self, task: NetworkTask, steps: int, learning_rate_scale: float = 1) -> None:
        network, device, seed = self.model.edges, self.engine.device, self.options.seed
        assert isinstance(network, torch.nn.Module)

        def batch_at(step: int) -> tuple[list[Tensor], np.random.Generator]:
            random = np.random.default_rng([seed, step])
            columns = zip(*task.examples(step, random), strict=True)
            return [torch.stack(column) for column in columns], random

        def losses(remaining: range) -> Iterator[Tensor]:
            batches = self.engine.map(batch_at, remaining)
            for step, (batch, random) in zip(remaining, batches, strict=True):
                with full_precision(device) as guard_backward:
                    loss = task.loss(step, move_all(batch, device), random)
                    guard_backward(loss)
                yield loss

        if learning_rate_scale == 1:
            randomise(network, torch.Generator().manual_seed(seed))
            first_steps = range(min(_CALIBRATION_BATCHES, steps))
            task.calibrate(batch_at(step)[0][0].to(device) for step in first_steps)
        minimise(network, losses, steps, task.title, self.checkpoint, learning_rate_scale)

    def fit_classifier(
        self,
        title: str,
        classifier: Perceptron,
        samples: Sequence[TrainingSamples],
        steps: int,
        learning_rate_scale: float = 1,
    ) -> None:
        """Fit a classifier by cross-entropy, on samples drawn in proportion to their weights."""
        if not any(each.weights.any() for each in samples):
            raise ValueError("the images hold no labelled borders to learn from; use photographs")
        features, targets, weights = (np.concatenate(part) for part in zip(*samples, strict=True))
        total, device, seed = np.cumsum(weights, dtype=float), self.engine.device, self.options.seed

        def losses(remaining: range) -> Iterator[Tensor]:
            for step in remaining:
                draws = np.random.default_rng([seed, step]).random(_CLASSIFIER_BATCH)
                rows = np.searchsorted(total, total[-1] * draws)
                logits = classifier(upload(features[rows], device))
                yield cross_entropy(logits, upload(targets[rows], device))

        if learning_rate_scale == 1:
            randomise(classifier, torch.Generator().manual_seed(seed))
        minimise(classifier, losses, steps, title, self.checkpoint, learning_rate_scale)

    def run_pipeline(
        self,
        title: str,
        items: Sequence[Any],
        read: Callable[[Any], Tensor],
        solve: Callable[[Pipeline, Sequence[Sample], torch.device], Any],
        collect: Callable[[Any], Sequence[Any]],
        finish: Callable[[Any, Any], Any],
    ) -> list[Any]:
        """Take images through the model as it is now, for what its classifiers learn from.

        Args:
            read: an item's `(3, H, W)` RGB.
            solve: the pipeline's steps, as far as they are needed.
            collect: from their result for a batch to one for each image.
            finish: from an item and its image's result to what is returned, on a worker thread.
        """

        def prepare(item: Any, each: Map) -> Sample:
            return prepare_sample(self.pipeline, CheckedImage(read(item)), self.engine.device, each)

        def finish_job(job: Job[Sample, Any]) -> Any:
            return finish(job.item, job.result)

        plan = Plan(prepare, lambda batch, device: solve(self.pipeline, batch, device), collect)
        return list(tqdm(self.engine.run(items, plan, finish_job), title, len(items), disable=None))
