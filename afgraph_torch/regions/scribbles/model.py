"""`PixelClassifier`: the public module."""

import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast, overload

import torch
from torch import Tensor

from ...api.hints import Device, Images, Items, Many, Maps, OneOrStack, Overrides
from ...api.inputs import Inputs
from ...api.model import AFGraph, device_of, engine_for, pipeline_of
from ...api.streams import ItemSource, streamed
from ...engine.compiling import eager
from ...engine.jobs import Plan
from ...images.items import image_in
from ...images.label_maps import as_label_map
from ...images.layout import Layout, by_position
from ...intensity.shared import SharedScaling, measure_intensities
from ...partition.labelling import paint
from ...partition.solution import Solution
from ...pipeline.algorithm import solve
from ...presets import check_choice
from ..finder.examples import read_masks
from ..learners import Learner, fitted_of, with_fitted
from .fitting import check_classes, checked_scribbles, describe_images, fit_classifier
from .reading import all_bands
from .state import CellTables, ClassifierState, for_classifying


class PixelClassifier(Learner[ClassifierState]):
    """Names every pixel's class, as learned from a few scribbles.

    It classifies the superpixels of the preset "objects" by their colour, by that network's maps
    and by all their bands. Every image is read in one range, which `fit` finds.

    Args:
        device: where to work. Without one, and until moved, the module follows its input.
        options: changes to the preset "objects", such as `bands`. With `encoder="dinov2"` it also
            sees that network's features, which help most on photographs.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> image, scribbles = torch.zeros(64, 96), torch.zeros(64, 96, dtype=torch.int64)
        >>> image[:, 40:] = 1
        >>> scribbles[10:50, 10], scribbles[10:50, 80] = 1, 2
        >>> classifier = af.PixelClassifier().fit(image, scribbles, names=["water", "land"])
        >>> classifier(image.flip(1))[0, ::30].tolist()
        [2, 2, 1, 1]
    """

    _state_type = ClassifierState

    def __init__(self, *, device: Device = None, **options: Unpack[Overrides]) -> None:
        super().__init__()
        self.segmenter = for_classifying(AFGraph("objects", device=device, **options))
        self._fitted = None

    @property
    def class_values(self) -> tuple[int, ...]:
        """The values that the scribbles held, rising. This is the order of the probabilities."""
        return fitted_of(self).values

    @property
    def class_names(self) -> tuple[str, ...]:
        """The name of each of the `class_values`."""
        return fitted_of(self).class_names

    @property
    def held_out_accuracy(self) -> float:
        """The share of scribbled pixels that a fit without their stroke gets right.

        It is NaN unless some class has two strokes.
        """
        return fitted_of(self).held_out[0]

    @eager
    def fit(
        self,
        images: Images,
        scribbles: Maps,
        names: Mapping[int, str] | Sequence[str] | None = None,
    ) -> "PixelClassifier":
        """Learn the classes. A few strokes for each, in two or three images, are a good start.

        Args:
            images: one, a stack or a list, as for `segment`. All bands of a file are used, and
                of an array that has over four.
            scribbles: `(H, W)` integers an image, or their files. 0 is unmarked, as is a negative
                value, and any other is a class. Full label maps work too.
            names: a dict from values to names; or a list, whose first name is that of value 1.

        Returns:
            This module.

        Raises:
            ValueError: if the scribbles hold under two classes, or do not have their image's size.
        """
        images = by_position(images)
        layout = Layout.of(images)
        listed: Any = [images] if layout is Layout.SINGLE else images
        maps = read_masks(layout.spread("scribbles", scribbles, len(listed), 3 - (len(listed) > 1)))
        bands = self.segmenter.options.bands
        if bands is None and len(listed):
            bands = all_bands(image_in(listed[0]), tuple(as_label_map("scribbles", maps[0]).shape))

        with torch.no_grad():
            model = for_classifying(self.segmenter, bands=bands)
            inputs = Inputs(pipeline_of(model), device_of(model), images, also=measure_intensities)
            statistics = (inputs.read(entry)[0].extra for entry in inputs)
            scaling = SharedScaling.of(statistics, model.options.value_range).encoded()
            model = for_classifying(model, scaling)
            inputs = Inputs(pipeline_of(model), device_of(model), images)
            checked = [inputs.read(entry)[0] for entry in inputs]
        marks = list(map(checked_scribbles, range(len(maps)), maps, checked))
        check_classes(marks)
        used = [place for place, each in enumerate(marks) if each.any()]
        readers = [partial(checked.__getitem__, place) for place in used]
        described = describe_images(model, readers, inputs.device)
        fitted = fit_classifier(model, described, [marks[n] for n in used], _by_value(names))
        return with_fitted(self, fitted)

    @overload
    def forward(  # type: ignore[overload-overlap]
        self, images: OneOrStack, *, mask: Maps | None = None
    ) -> Tensor: ...
    @overload
    def forward(self, images: Many, *, mask: Maps | None = None) -> list[Tensor]: ...
    def forward(self, images: Images, *, mask: Maps | None = None) -> Tensor | list[Tensor]:
        """Classify every pixel.

        Args:
            images: one, a stack or a list; see `segment`.
            mask: `(H, W)` for each image or for all. False masks a pixel.

        Returns:
            `(H, W)` int64 values as in the scribbles, with -1 for a masked pixel; `(B, H, W)` for
            a stack, and a list for a list.
        """
        return self._classify(images, mask, _class_maps)

    if TYPE_CHECKING:  # `nn.Module` declares a call that takes and returns anything
        __call__ = forward

    @overload
    def probabilities(  # type: ignore[overload-overlap]
        self, images: OneOrStack, *, mask: Maps | None = None
    ) -> Tensor: ...
    @overload
    def probabilities(self, images: Many, *, mask: Maps | None = None) -> list[Tensor]: ...
    def probabilities(self, images: Images, *, mask: Maps | None = None) -> Tensor | list[Tensor]:
        """Give every pixel's probability of each class.

        Args:
            images: one, a stack or a list; see `segment`.
            mask: `(H, W)` for each image or for all. False masks a pixel.

        Returns:
            `(K, H, W)` in the order of `class_values`, and zero at a masked pixel.
        """
        return self._classify(images, mask, _probability_maps)

    @overload
    def stream(
        self, items: Items, errors: Literal["raise"] = "raise"
    ) -> Generator[Tensor, None, None]: ...
    @overload
    def stream(
        self, items: Items, errors: Literal["yield"] = ...
    ) -> Generator[Tensor | Exception, None, None]: ...
    def stream(
        self, items: Items, errors: str = "raise"
    ) -> Generator[Tensor | Exception, None, None]:
        """Classify any iterable of images, as `AFGraph.stream` segments it.

        Args:
            items: images, or pairs or dicts that hold one. They are read a few batches ahead.
            errors: "raise"; or "yield", which gives a bad item's exception in its place.

        Returns:
            A generator of `(H, W)` class maps, in order.
        """
        check_choice("errors", errors, ("raise", "yield"))
        model, source = self._fitted_model(), ItemSource(cast(Iterable[Any], items))
        pipeline, collect = pipeline_of(model), partial(_class_maps, fitted_of(self))
        plan = partial(Plan, solve=partial(solve, pipeline), collect=collect)
        engine = partial(engine_for, model)
        return streamed(pipeline, source, device_of(model), engine, plan, errors == "yield")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` archive, without pickle.

        Args:
            path: of the file. `afgraph segment --scribbles` reads it too.
        """
        fitted_of(self).save(path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: Device = None, **options: Unpack[Overrides]
    ) -> "PixelClassifier":
        """Read what `save` or `afgraph segment --scribbles` wrote.

        Args:
            path: of the file.
            device: as for the constructor.
            options: likewise. The encoder, and those that say how images are read, default to the
                fit's.

        Returns:
            A fitted classifier.
        """
        fitted = ClassifierState.load(path)
        return with_fitted(cls(device=device, **cast(Any, fitted.options | options)), fitted)

    def _fitted_model(self) -> AFGraph:
        return model_for(self.segmenter, fitted_of(self))

    @eager
    def _classify(
        self, images: Images, mask: Any, maps_of: Callable[..., Sequence[Tensor]]
    ) -> Tensor | list[Tensor]:
        model = self._fitted_model()
        inputs = Inputs(pipeline := pipeline_of(model), device_of(model), images, mask)
        plan = Plan(inputs.prepare, partial(solve, pipeline), partial(maps_of, fitted_of(self)))
        with torch.no_grad():
            maps = engine_for(model, inputs.device).results(inputs, plan)
            return inputs.layout.arrange((each.to(inputs.device) for each in maps), len(inputs))


def model_for(model: AFGraph, fitted: ClassifierState) -> AFGraph:
    """Copy a model so that it reads images as a classifier's fit did."""
    bands = model.options.bands or fitted.options["bands"]
    return for_classifying(model, fitted.scaling, bands=bands)


def cell_probabilities(fitted: ClassifierState, solution: Solution) -> Tensor:
    """Return the `(B, C, K)` probabilities of a solved batch."""
    return solution.cells.padded(fitted.probabilities(CellTables.of(solution.graph)))


def _class_maps(fitted: ClassifierState, solution: Solution) -> Sequence[Tensor]:
    values = fitted.values_of(cell_probabilities(fitted, solution))
    with torch.inference_mode(False):  # so that autograd may use the results
        return paint(values, solution.cells, -1)


def _probability_maps(fitted: ClassifierState, solution: Solution) -> Sequence[Tensor]:
    probabilities = cell_probabilities(fitted, solution)
    with torch.inference_mode(False):
        return paint(probabilities.mT, solution.cells, 0)


def _by_value(names: Mapping[int, str] | Sequence[str] | None) -> dict[int, str] | None:
    if isinstance(names, str):
        raise TypeError("names must be a dict from values to names, or a list of names")
    if names is None:
        return None
    pairs = names.items() if isinstance(names, Mapping) else enumerate(names, 1)
    return {int(value): name for value, name in pairs}
