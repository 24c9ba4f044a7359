"""The entry point: `segment`, and the module behind it."""

import copy
import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast, overload

import torch
from torch import Tensor, nn

from ..compat.hook import Restorable
from ..engine.compiling import eager
from ..engine.devices import CPU, check_device
from ..engine.jobs import Plan
from ..engine.stream import Engine
from ..graphs.registry import make_graph, make_selector
from ..images.layout import Layout
from ..io.identity import fingerprint
from ..models.registry import MODELS
from ..partition.markers import MarkedCut
from ..partition.solution import Solution
from ..pipeline.algorithm import solve
from ..pipeline.oversegmenting import superpixels_of
from ..pipeline.registry import make_adjacency, make_encoder, make_pipeline
from ..pipeline.samples import Sample
from ..pipeline.stages import Pipeline
from ..presets import Options, check_choice, resolve
from ..superpixels.cells import Cells
from ..superpixels.container import Superpixels
from .checks import checked_cut
from .embedding import Embedding
from .hints import Device, Images, Items, Many, Maps, OneOrStack, Overrides, Preset
from .inputs import Inputs
from .streams import ItemSource, streamed

_KEPT_MODELS: dict[str, "AFGraph"] = {}
_MAX_KEPT_MODELS = 8


@overload
def segment(  # type: ignore[overload-overlap]
    images: OneOrStack,
    n_segments: int | None = None,
    *,
    preset: Preset = "paper",
    device: Device = None,
    mask: Maps | None = None,
    features: Maps | None = None,
    superpixels: Superpixels | None = None,
    markers: Maps | None = None,
    **options: Unpack[Overrides],
) -> Tensor: ...
@overload
def segment(
    images: Many,
    n_segments: int | None = None,
    *,
    preset: Preset = "paper",
    device: Device = None,
    mask: Maps | None = None,
    features: Maps | None = None,
    superpixels: Superpixels | None = None,
    markers: Maps | None = None,
    **options: Unpack[Overrides],
) -> list[Tensor]: ...
def segment(
    images: Images,
    n_segments: int | None = None,
    *,
    preset: Preset = "paper",
    device: Device = None,
    mask: Maps | None = None,
    features: Maps | None = None,
    superpixels: Superpixels | None = None,
    markers: Maps | None = None,
    **options: Unpack[Overrides],
) -> Tensor | list[Tensor]:
    """Segment one image, a stack or a list, without supervision.

    To segment many with the same options, to cut one at several k, or for gradients, use `AFGraph`.

    Args:
        images: a path, a PIL image, encoded bytes, a binary file, an `(H, W[, C])` array or a
            `([C, ]H, W)` tensor, of any real values; a `(B, C, H, W)` tensor or `(B, H, W, C)`
            array; or a list of any sizes. A `Dataset` is a list, and is read lazily.
        n_segments: k, the number of segments; by default it is chosen for each image.
        preset: "paper", the published method; "parallel", as good and quicker; "fast";
            "semantic", on a pretrained encoder, for regions that mean the same;
            "contour" or "deep", which are fitted on human annotations and more accurate;
            "objects", fitted too, for objects of every size; or a baseline, which is "sas", "l0",
            "gl" or "aasp".
        device: where to work and to leave the labels; by default, where the images are.
        mask: `(H, W)` for each image or for all. False masks a pixel, with the label -1.
        features: `(C, h, w)` an image, of any resolution, to use in place of Lab colour.
        superpixels: from `AFGraph.oversegment` or `Superpixels.from_labels`, to skip that step.
        markers: `(H, W)` integers an image, in place of k. 0 is unmarked, a negative value masks
            its pixel, and every other pixel gets the value of a marker.
        options: changes to the preset, such as `detail`, `value_range`, `seed` or `batch_size`.
            `help("afgraph_torch.presets.Options")` explains them all.

    Returns:
        `(H, W)` int64 labels, numbered from 0 by falling area; `(B, H, W)` for a stack, and a
        list for a list.

    Raises:
        ValueError: if an image cannot be read, or an argument is not valid. It names the cause.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> image = torch.zeros(3, 60, 90)
        >>> image[0, :, 60:] = 1  # the right third is red
        >>> labels = af.segment(image, n_segments=2)
        >>> labels.shape, labels[30, ::15].tolist()
        (torch.Size([60, 90]), [0, 0, 0, 0, 1, 1])
    """
    model = _kept_model(preset, device, options)

    def placed(work_device: torch.device) -> AFGraph:
        is_there = device is not None or work_device == CPU or not _may_be_kept(model.options)
        return model if is_there else _kept_model(preset, work_device, options)

    return _segment(model, placed, images, n_segments, mask, features, superpixels, markers)


def _may_be_kept(options: Options) -> bool:
    """Tell whether a model has fitted weights, and no part of the user's that could change."""
    has_own_part = options.has_own_backbone or any(map(callable, vars(options).values()))
    has_own_part |= isinstance(options.weights, Mapping)
    return not has_own_part and options.adjacency in MODELS


@eager
def _kept_model(preset: str, device: Device, overrides: Overrides) -> "AFGraph":
    """Build a model once for `segment`, so that its weights are read and uploaded only once."""
    options = resolve(preset, overrides)
    if not _may_be_kept(options):
        return AFGraph(preset, device=device, **overrides)
    place = None if device is None else check_device(device)
    paths = [str(each) for each in (options.weights, options.backbone) if each]
    files = [(os.path.abspath(path), fingerprint(path)) for path in paths]
    key = repr(
        (preset, options, place, files, torch.get_default_dtype(), torch.get_default_device())
    )
    if (model := _KEPT_MODELS.get(key)) is None:
        with torch.inference_mode(False):
            model = AFGraph(preset, device=place, **overrides)
        if len(_KEPT_MODELS) >= _MAX_KEPT_MODELS:
            _KEPT_MODELS.clear()
        _KEPT_MODELS[key] = model
    return model


@eager
def _segment(
    model: "AFGraph",
    placed: Callable[[torch.device], "AFGraph"],
    images: Images,
    n_segments: int | None,
    mask: Maps | None,
    features: Maps | None,
    superpixels: Superpixels | None,
    markers: Maps | None,
) -> Tensor | list[Tensor]:
    """Segment with the stages of `placed(device)`, once the inputs have shown that device."""
    k, _ = checked_cut(n_segments, markers=markers)
    inputs = Inputs(
        pipeline_of(model), device_of(model), images, mask, features, superpixels, markers=markers
    )
    inputs.pipeline = pipeline = pipeline_of(placed(inputs.device))

    def collect(solved: Solution) -> Sequence[Tensor]:
        if markers is None:
            return solved.labels(solved.counts(k))
        return MarkedCut(solved, inputs.markers, inputs.layout is Layout.SINGLE).labels()

    plan = Plan(inputs.prepare, partial(solve, pipeline), collect, Solution.host_tasks)
    with torch.no_grad():
        labels = engine_for(model, inputs.device).results(inputs, plan)
        return inputs.layout.arrange((each.to(inputs.device) for each in labels), len(inputs))


class AFGraph(Restorable, nn.Module):
    """Unsupervised segmentation by an affinity fusion graph, as a module.

    Args:
        preset: "paper", "parallel", "fast", "semantic", "contour", "deep", "objects" or a baseline.
        device: where to work. Without one, and until moved, the module follows its input.
        options: changes to the preset, such as `seed` or `kernel`; see `segment`.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> model = af.AFGraph("parallel", seed=1)
        >>> images = torch.rand(2, 3, 48, 64)
        >>> model(images, n_segments=4).shape
        torch.Size([2, 48, 64])
    """

    _anchor: Tensor

    def __init__(
        self, preset: Preset = "paper", *, device: Device = None, **options: Unpack[Overrides]
    ) -> None:
        super().__init__()
        self.preset, self.options = preset, resolve(preset, options)
        self.encoder, self.adjacency = make_encoder(self.options), make_adjacency(self.options)
        self.selector, self.graph = make_selector(self.options), make_graph(self.options)
        self.register_buffer("_anchor", torch.zeros(1), persistent=False)
        self._placed = device is not None
        if device is not None:
            self.to(check_device(device))

    @overload
    def forward(  # type: ignore[overload-overlap]
        self,
        images: OneOrStack,
        n_segments: int | None = None,
        *,
        mask: Maps | None = None,
        features: Maps | None = None,
        superpixels: Superpixels | None = None,
        markers: Maps | None = None,
    ) -> Tensor: ...
    @overload
    def forward(
        self,
        images: Many,
        n_segments: int | None = None,
        *,
        mask: Maps | None = None,
        features: Maps | None = None,
        superpixels: Superpixels | None = None,
        markers: Maps | None = None,
    ) -> list[Tensor]: ...
    @eager
    def forward(
        self,
        images: Images,
        n_segments: int | None = None,
        *,
        mask: Maps | None = None,
        features: Maps | None = None,
        superpixels: Superpixels | None = None,
        markers: Maps | None = None,
    ) -> Tensor | list[Tensor]:
        """Segment, as `segment` does. It builds no graph for autograd; `embed` does.

        Args:
            images: one, a stack or a list; see `segment`.
            n_segments: k; by default it is chosen for each image.
            mask: `(H, W)` for each image or for all. False masks a pixel.
            features: `(C, h, w)` an image, of any resolution, to use in place of Lab colour.
            superpixels: from `oversegment`, to skip that step.
            markers: `(H, W)` integers an image, in place of k; see `Embedding.cut`.

        Returns:
            `(H, W)` int64 labels, numbered from 0 by falling area, with -1 for a masked pixel;
            `(B, H, W)` for a stack, and a list for a list.
        """
        return _segment(
            self, lambda _: self, images, n_segments, mask, features, superpixels, markers
        )

    if TYPE_CHECKING:  # `nn.Module` declares a call that takes and returns anything
        __call__ = forward

    @overload
    def stream(
        self, items: Items, n_segments: int | None = None, errors: Literal["raise"] = "raise"
    ) -> Generator[Tensor, None, None]: ...
    @overload
    def stream(
        self, items: Items, n_segments: int | None = None, errors: Literal["yield"] = ...
    ) -> Generator[Tensor | Exception, None, None]: ...
    def stream(
        self, items: Items, n_segments: int | None = None, errors: str = "raise"
    ) -> Generator[Tensor | Exception, None, None]:
        """Segment any iterable, even an endless one, in batches and in bounded memory.

        Args:
            items: images, or pairs or dicts that hold one. They are read a few batches ahead.
            n_segments: k; by default it is chosen for each image.
            errors: "raise"; or "yield", which gives a bad item's exception in its place.

        Returns:
            A generator of `(H, W)` labels, in order: on the module's device, or else on the first
            image's. Leaving the loop stops its threads.

        Examples:
            >>> import torch
            >>> import afgraph_torch as af
            >>> frames = (torch.rand(3, 24, 32) for _ in range(3))
            >>> [labels.shape for labels in af.AFGraph("parallel").stream(frames, 4)][-1]
            torch.Size([24, 32])
        """
        check_choice("errors", errors, ("raise", "yield"))
        k, _ = checked_cut(n_segments)
        engine = partial(engine_for, self)
        source = ItemSource(cast(Iterable[Any], items))
        pipeline = pipeline_of(self)
        plan = partial(
            Plan,
            solve=partial(solve, pipeline),
            collect=lambda solved: solved.labels(solved.counts(k)),
            host_tasks=Solution.host_tasks,
        )
        return streamed(pipeline, source, device_of(self), engine, plan, errors == "yield")

    @eager
    def oversegment(self, images: Images, *, mask: Maps | None = None) -> Superpixels:
        """Find the superpixels alone, to look at, to store, or to pass to several calls.

        Args:
            images: one, a stack or a list; see `segment`.
            mask: `(H, W)` for each image or for all. The superpixels remember it.

        Returns:
            `Superpixels`, left where they were made: the CPU for the paper's, and the module's
            device for parallel ones.
        """
        pipeline = pipeline_of(self).without_encoder()
        inputs = Inputs(pipeline, device_of(self), images, mask)
        if not pipeline.oversegmenter.works_on(inputs.device):
            inputs.device = CPU
        plan: Plan[Sample, Sequence[Cells], Cells] = Plan(
            inputs.prepare, partial(superpixels_of, pipeline), list, transient=False
        )
        with torch.no_grad():
            return Superpixels(engine_for(self, inputs.device).results(inputs, plan), inputs.layout)

    @overload
    def embed(  # type: ignore[overload-overlap]
        self,
        images: OneOrStack,
        superpixels: Superpixels | None = None,
        *,
        mask: Maps | None = None,
        features: Maps | None = None,
    ) -> Embedding[Tensor]: ...
    @overload
    def embed(
        self,
        images: Many,
        superpixels: Superpixels | None = None,
        *,
        mask: Maps | None = None,
        features: Maps | None = None,
    ) -> Embedding[list[Tensor]]: ...
    @eager
    def embed(
        self,
        images: Images,
        superpixels: Superpixels | None = None,
        *,
        mask: Maps | None = None,
        features: Maps | None = None,
    ) -> Embedding[Tensor] | Embedding[list[Tensor]]:
        """Build the graph once: for hard and soft cuts at any k, and to refine scores.

        Args:
            images: one, a stack or a list; see `segment`.
            superpixels: from `oversegment`, to skip that step.
            mask: `(H, W)` for each image or for all. False masks a pixel.
            features: `(C, h, w)` an image, of any resolution, to use in place of Lab colour.

        Returns:
            An `Embedding`, which carries gradients to `images`, `features` and the parameters.
        """
        pipeline = pipeline_of(self)
        inputs = Inputs(pipeline, device_of(self), images, mask, features, superpixels)
        learning = inputs.requires_grad or any(each.requires_grad for each in self.parameters())
        options = self.options
        # A user's own function may close over tensors that need gradients.
        may_learn = any(map(callable, (options.encoder, options.adjacency, options.graph)))
        gradients = torch.is_grad_enabled() and (learning or may_learn)
        plan = Plan(
            partial(inputs.prepare, gradients=gradients),
            partial(solve, pipeline),
            lambda solved: [solved] * len(solved.places),
            gradients=gradients,
            transient=False,
        )
        solutions = engine_for(self, inputs.device).results(inputs, plan)
        return Embedding(dict.fromkeys(solutions), inputs.layout, inputs.device)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        """Every `.to()` and `.cuda()` comes through here, a parent module's too."""
        moved = super()._apply(*args, **kwargs)
        self._placed |= self._anchor.device.type != "cpu"
        return moved

    def extra_repr(self) -> str:
        return f"preset={self.preset!r}"


def pipeline_of(model: AFGraph) -> Pipeline:
    """Build a pipeline from the model's current submodules."""
    return make_pipeline(model.options, model.adjacency, model.selector, model.graph, model.encoder)


def with_options(model: AFGraph, **changes: Any) -> AFGraph:
    """Copy a model with other options. The copy shares its stages, and may be given others."""
    twin = copy.copy(model)
    twin._modules, twin.options = dict(model._modules), replace(model.options, **changes)
    return twin


def device_of(model: AFGraph) -> torch.device | None:
    """Return the device that a model was placed on, or None if it follows its input."""
    return model._anchor.device if model._placed else None


def engine_for(model: AFGraph, device: torch.device | None = None) -> Engine:
    """Build an engine with the model's threads and batch size; by default on the model's device.

    A model that merely follows its input is not bound to that device.
    """
    options, own = model.options, device_of(model)
    return Engine(device or own or CPU, options.workers, options.batch_size, spills=own is None)
