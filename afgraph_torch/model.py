"""The door: `segment`, and the module behind it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .algorithm import solve
from .cells.container import Superpixels
from .cells.tables import Cells
from .contour.model import BoundaryModel, fitted_model
from .embedding import Embedding, checked_cut
from .engine.compiling import eager
from .engine.devices import CPU, check_device
from .engine.jobs import Plan
from .engine.stream import Engine
from .graphs.adjacency import GaussianAdjacency, ReconstructionAdjacency
from .graphs.registry import make_graph, make_selector
from .graphs.scene import Adjacency
from .graphs.texture import TextureAdjacency
from .images.picture import move_pictures
from .inputs import Inputs
from .partition.markers import MarkedCut
from .partition.solution import Solution
from .presets import LEARNED, Options, resolve
from .samples import Sample, cells_of
from .superpixels.choice import OVERSEGMENTERS


def segment(
    images: Any,
    n_segments: int | None = None,
    *,
    preset: str = "paper",
    device: torch.device | str | None = None,
    mask: Any = None,
    features: Any = None,
    superpixels: Superpixels | None = None,
    markers: Any = None,
    **options: Any,
) -> Any:
    """Segment one image, a `(B, C, H, W)` stack or a list. See `AFGraph` and its `forward`."""
    model = AFGraph(preset, device=device, **options)
    return model(
        images, n_segments, mask=mask, features=features, superpixels=superpixels, markers=markers
    )


class AFGraph(nn.Module):
    """Unsupervised segmentation by an affinity fusion graph.

    Args:
        preset: "paper", "parallel", "fast", "contour" or "deep"; or a baseline, which is "sas",
            "l0", "gl" or "aasp".
        device: where to work. Without one, and until moved, the module follows its input.
        options: changes to the preset, such as `seed` or `kernel`; see docs/options.md.
    """

    _anchor: Tensor

    def __init__(
        self, preset: str = "paper", *, device: torch.device | str | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.preset, self.options = preset, resolve(preset, options)
        self.adjacency = _make_adjacency(self.options)
        self.selector, self.graph = make_selector(self.options), make_graph(self.options)
        for piece in (self.adjacency, self.graph if self.options.graph == "ksc" else None):
            if isinstance(piece, nn.Module):  # a user's own modules are left as they are
                piece.requires_grad_(self.options.learnable)
        if isinstance(self.adjacency, BoundaryModel):
            self.adjacency.merges.requires_grad_(False)  # it makes only discrete choices
        self.register_buffer("_anchor", torch.zeros(1), persistent=False)
        self._placed = device is not None
        if device is not None:
            self.to(check_device(device))

    @eager
    def forward(
        self,
        images: Any,
        n_segments: int | None = None,
        *,
        mask: Any = None,
        features: Any = None,
        superpixels: Superpixels | None = None,
        markers: Any = None,
    ) -> Any:
        """`(H, W)` int64 labels, numbered by falling area; `(B, H, W)` or a list for several.

        Args:
            images: a path, a PIL image, an `(H, W[, C])` array or a `([C, ]H, W)` tensor, as
                any real values; a `(B, C, H, W)` tensor or `(B, H, W, C)` array; or a list.
            n_segments: k; by default it is chosen for each image.
            mask: `(H, W)` for each image or for all; False leaves a pixel out, with the label -1.
            features: `(C, h, w)` an image, of any resolution, to use in place of Lab.
            superpixels: from `oversegment`, to skip that step.
            markers: `(H, W)` integers an image, in place of k: 0 is unmarked, and every pixel
                gets the value of a marker.
        """
        k, _ = checked_cut(n_segments, markers=markers)
        inputs = Inputs(self.options, device_of(self), images, mask, features, superpixels)
        marks = inputs.layout.spread("markers", markers, len(inputs), 2)

        def collect(solved: Solution) -> Sequence[Tensor]:
            if markers is None:
                return solved.labels(solved.counts(k))
            return MarkedCut(solved, marks).labels()

        plan = Plan(inputs.prepare, partial(solve, self), collect, Solution.chores)
        with torch.no_grad():
            return inputs.layout.arrange(engine_for(self, inputs.device).results(inputs, plan))

    @eager
    def oversegment(self, images: Any, *, mask: Any = None) -> Superpixels:
        """The superpixels of `images`, left where they were made.

        That is the CPU for the paper's, and the model's device for `oversegmenter="parallel"`.
        """
        inputs = Inputs(self.options, device_of(self), images, mask)
        if not OVERSEGMENTERS[self.options.oversegmenter].works_on(inputs.device):
            inputs.device = CPU

        def make(samples: Sequence[Sample], device: torch.device) -> list[Cells]:
            pictures = [each.picture for each in samples]
            if device.type != "cpu":
                pictures = move_pictures(pictures, device)
            return cells_of(samples, pictures, self.options)

        with torch.no_grad():
            plan: Plan[Sample, list[Cells], Cells] = Plan(
                inputs.prepare, make, list, transient=False
            )
            return Superpixels(engine_for(self, inputs.device).results(inputs, plan), inputs.layout)

    @eager
    def embed(
        self,
        images: Any,
        superpixels: Superpixels | None = None,
        *,
        mask: Any = None,
        features: Any = None,
    ) -> Embedding:
        """Solve once, for hard and soft cuts at any k. The arguments are those of `forward`."""
        inputs = Inputs(self.options, device_of(self), images, mask, features, superpixels)
        learning = inputs.requires_grad or any(each.requires_grad for each in self.parameters())
        foreign = callable(self.options.graph)  # it may close over tensors that we cannot see
        plan = Plan(
            inputs.prepare,
            partial(solve, self),
            lambda solved: [solved.ready()] * len(solved.cells.pictures),
            gradients=torch.is_grad_enabled() and (learning or foreign),
            transient=False,
        )
        solutions = engine_for(self, inputs.device).results(inputs, plan)
        return Embedding(dict.fromkeys(solutions), inputs.layout)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        """Every `.to()` and `.cuda()` comes through here, a parent module's too."""
        moved = super()._apply(*args, **kwargs)
        self._placed |= self._anchor.device.type != "cpu"
        return moved

    def extra_repr(self) -> str:
        return f"preset={self.preset!r}"


def _make_adjacency(options: Options) -> Adjacency | None:
    if options.adjacency in LEARNED:
        return fitted_model(options)
    if options.adjacency == "texture":
        return TextureAdjacency(options.affinity_scale)
    if options.adjacency == "gaussian":
        return GaussianAdjacency(options.affinity_scale)
    return ReconstructionAdjacency() if options.adjacency else None


def device_of(model: AFGraph) -> torch.device | None:
    """None until the model has been placed."""
    return model._anchor.device if model._placed else None


def engine_for(model: AFGraph, device: torch.device | None = None) -> Engine:
    """With the model's threads and batch size; by default on its own device."""
    return Engine(
        device or device_of(model) or CPU, model.options.workers, model.options.batch_size
    )
