"""`ObjectFinder`: the public module."""

import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack, cast, overload

import numpy as np
import torch
from torch import Tensor

from ...api.hints import Device, Images, Items, Many, Maps, OneOrStack, Overrides
from ...api.inputs import Inputs
from ...api.model import AFGraph, device_of, engine_for, pipeline_of, with_options
from ...api.streams import ItemSource, streamed
from ...engine.compiling import eager
from ...engine.jobs import HostTask, Plan
from ...engine.threads import lazy
from ...engine.transfers import move_all
from ...images.arrays import as_tensor
from ...images.layout import Layout
from ...models.layers import HostPerceptron
from ...models.objects.ranking import Candidates
from ...partition.labelling import paint
from ...pipeline.algorithm import solve
from ...pipeline.samples import Sample
from ...pipeline.stages import Pipeline
from ...presets import check_choice, check_number
from ..learners import Learner, fitted_of, fitted_with, with_fitted
from .examples import Example, checked_examples, read_masks
from .fitted import FinderState
from .scorer import THRESHOLD, FoundObjects, ObjectScorer

ClassNames = Mapping[int, str]


class Objects(NamedTuple):
    """One image's N objects, by falling score. Row i is that of label i + 1.

    Attributes:
        labels: `(H, W)` int64, with 0 for the background and -1 for a masked pixel.
        scores: `(N,)` in [0, 1]: each object's estimated IoU with a true one.
        classes: `(N,)` int64 places in the finder's `class_names`.
    """

    labels: Tensor
    scores: Tensor
    classes: Tensor


class ObjectFinder(Learner[FinderState]):
    """Finds objects like those of a few labelled images, among the regions of the hierarchy.

    Args:
        device: where to work. Without one, and until moved, the module follows its input.
        options: changes to the preset "objects", such as `bands` or `working_pixels`. With
            `encoder="dinov2"` it also sees that network's features, which tell what things are.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> mask = torch.zeros(96, 128, dtype=torch.int64)
        >>> mask[10:30, 10:30], mask[50:70, 40:60], mask[20:40, 90:110] = 1, 2, 3
        >>> finder = af.ObjectFinder().fit((mask > 0).float(), mask)
        >>> finder((mask > 0).float().flip(0)).unique().tolist()
        [0, 1, 2, 3]
    """

    _state_type = FinderState

    def __init__(self, *, device: Device = None, **options: Unpack[Overrides]) -> None:
        super().__init__()
        self.segmenter = with_backbone_features(AFGraph("objects", device=device, **options))
        self._fitted = None

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes' names in alphabetical order.

        Examples without classes have the one class "object".
        """
        return fitted_of(self).class_names

    @property
    def held_out_f1(self) -> float:
        """The F1 on the examples, each third scored by a fit without it. NaN if under three."""
        return fitted_of(self).held_out.f1

    @eager
    def fit(
        self,
        images: Images,
        masks: Maps,
        classes: ClassNames | Sequence[ClassNames] | None = None,
    ) -> "ObjectFinder":
        """Learn what the objects are. Label some area completely, even if it is a small one.

        Args:
            images: one, a stack or a list, as for `segment`.
            masks: `(H, W)` integers an image, or their files. Each object has its own value
                above 0, the background is 0, and a negative value is unlabelled. If all masks
                are binary, each connected area is an object. An image's may also be `(N, H, W)`,
                with a plane for each object, which then have the values 1 to N.
            classes: for each image, a dict from its mask's values to the names of their classes.

        Returns:
            This module.

        Raises:
            ValueError: if the masks hold no object, or no background.
        """
        inputs = Inputs(pipeline_of(self.segmenter), device_of(self.segmenter), images)
        names = [classes] * len(inputs) if isinstance(classes, Mapping) else classes
        if inputs.layout is Layout.SINGLE and isinstance(masks, list | tuple) and len(masks) > 1:
            planes = [as_tensor(each) for each in read_masks(masks)]
            if all(each.shape == planes[0].shape and each.max() <= 1 for each in planes):
                masks = torch.stack(planes)
        # One image's masks may have a plane for each object.
        maps = inputs.layout.spread("masks", masks, len(inputs), 2 if len(inputs) > 1 else 5)
        names = inputs.layout.spread("classes", names, len(inputs), 0)
        with torch.no_grad():
            checked = [inputs.read(entry)[0] for entry in inputs]
        examples = checked_examples(checked, read_masks(maps), names)
        return with_fitted(self, fit_examples(self.segmenter, examples))

    @overload
    def forward(  # type: ignore[overload-overlap]
        self, images: OneOrStack, *, mask: Maps | None = None
    ) -> Tensor: ...
    @overload
    def forward(self, images: Many, *, mask: Maps | None = None) -> list[Tensor]: ...
    def forward(self, images: Images, *, mask: Maps | None = None) -> Tensor | list[Tensor]:
        """Find the objects.

        Args:
            images: one, a stack or a list; see `segment`.
            mask: `(H, W)` for each image or for all. False masks a pixel.

        Returns:
            `(H, W)` int64 labels: 0 for the background, objects from 1 by falling score, and -1
            for a masked pixel. `(B, H, W)` for a stack, and a list for a list.
        """
        layout, found = self._find(images, THRESHOLD, mask)
        return layout.arrange(each.labels for each in found)

    if TYPE_CHECKING:  # `nn.Module` declares a call that takes and returns anything
        __call__ = forward

    @overload
    def predict(  # type: ignore[overload-overlap]
        self, images: OneOrStack, threshold: float = THRESHOLD, *, mask: Maps | None = None
    ) -> Objects: ...
    @overload
    def predict(
        self, images: Many, threshold: float = THRESHOLD, *, mask: Maps | None = None
    ) -> list[Objects]: ...
    def predict(
        self, images: Images, threshold: float = THRESHOLD, *, mask: Maps | None = None
    ) -> Objects | list[Objects]:
        """Find the objects, with their scores and classes.

        Args:
            images: one, a stack or a list; see `segment`.
            threshold: the least score, in [0, 1]. A higher one only drops the last objects.
            mask: `(H, W)` for each image or for all. False masks a pixel.

        Returns:
            `Objects` for one image, and a list of them for a stack or a list. A type checker takes
            a tensor for one image, so give it `list(stack)`.
        """
        layout, found = self._find(images, checked_threshold(threshold), mask)
        return found[0] if layout is Layout.SINGLE else found

    @overload
    def stream(
        self, items: Items, threshold: float = THRESHOLD, errors: Literal["raise"] = "raise"
    ) -> Generator[Tensor, None, None]: ...
    @overload
    def stream(
        self, items: Items, threshold: float = THRESHOLD, errors: Literal["yield"] = ...
    ) -> Generator[Tensor | Exception, None, None]: ...
    def stream(
        self, items: Items, threshold: float = THRESHOLD, errors: str = "raise"
    ) -> Generator[Tensor | Exception, None, None]:
        """Find the objects in any iterable of images, as `AFGraph.stream` segments it.

        Args:
            items: images, or pairs or dicts that hold one. They are read a few batches ahead.
            threshold: as for `predict`.
            errors: "raise"; or "yield", which gives a bad item's exception in its place.

        Returns:
            A generator of `(H, W)` labels, in order.
        """
        check_choice("errors", errors, ("raise", "yield"))
        model, source = self.segmenter, ItemSource(cast(Iterable[Any], items))
        plan = self._plan(checked_threshold(threshold), lambda x: [y.labels for y in x.objects()])
        engine = partial(engine_for, model)
        return streamed(
            pipeline_of(model), source, device_of(model), engine, plan, errors == "yield"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` archive, without pickle.

        Args:
            path: of the file. `afgraph segment --examples` reads it too.
        """
        fitted_of(self).save(path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: Device = None, **options: Unpack[Overrides]
    ) -> "ObjectFinder":
        """Read what `save` or `afgraph segment --examples` wrote.

        Args:
            path: of the file.
            device: as for the constructor.
            options: likewise. Those that say how images are read default to the fit's.

        Returns:
            A fitted finder.
        """
        fitted = FinderState.load(path)
        return with_fitted(cls(device=device, **cast(Any, fitted.options | options)), fitted)

    @eager
    def _find(self, images: Images, threshold: float, mask: Any) -> tuple[Layout, list[Objects]]:
        model = self.segmenter
        plan = self._plan(threshold, _Batch.objects)
        inputs = Inputs(pipeline_of(model), device_of(model), images, mask)
        with torch.no_grad():
            found = engine_for(model, inputs.device).results(inputs, plan(inputs.prepare))
            return inputs.layout, [Objects(*(x.to(inputs.device) for x in each)) for each in found]

    def _plan(
        self, threshold: float, collect: Callable[["_Batch"], Sequence[Any]]
    ) -> Callable[..., Plan[Any, Any, Any]]:
        start = partial(_Batch, pipeline_of(self.segmenter), fitted_of(self).scorer, threshold)
        return partial(Plan, solve=start, collect=collect, host_tasks=_Batch.host_tasks)


class _Image:
    """One image's objects, which are found on the host at first use."""

    def __init__(self, candidates: Candidates, scorer: ObjectScorer, threshold: float) -> None:
        self._find = lambda: scorer.find(replace(candidates), threshold)

    @lazy
    def found(self) -> FoundObjects:
        return self._find()


class _Batch:
    """A solved batch, as the engine's `Plan` takes it."""

    def __init__(
        self,
        pipeline: Pipeline,
        scorer: ObjectScorer,
        threshold: float,
        samples: Sequence[Sample],
        device: torch.device,
    ) -> None:
        graph = solve(pipeline, samples, device).graph
        self._cells = graph.cells
        self._images = [_Image(each, scorer, threshold) for each in graph.candidates()]

    def host_tasks(self) -> list[HostTask]:
        return [partial(getattr, each, "found") for each in self._images]

    def objects(self) -> list[Objects]:
        found, cells = [each.found for each in self._images], self._cells
        counts = [len(each.scores) for each in found]
        with torch.inference_mode(False):  # so that autograd may use the results
            tables = (np.concatenate(x) for x in list(zip(*found, strict=True))[:3])
            labels, scores, classes = move_all(list(map(torch.from_numpy, tables)), cells.device)
            maps = paint(cells.padded(labels.long()), cells, -1)
            return list(map(Objects, maps, scores.float().split(counts), classes.split(counts)))


def with_backbone_features(model: AFGraph) -> AFGraph:
    """Copy the model, with a stage that pools what a finder needs. Its segments stay the same."""
    twin = with_options(model)
    twin.adjacency = pipeline_of(model).affinity.adjacency.with_backbone_features()
    return twin


def fit_examples(model: AFGraph, examples: Sequence[Example]) -> FinderState:
    """`model` is from `with_backbone_features`."""
    from .fitting import fit_scorer  # both import SciPy, which a stored finder does without
    from .samples import labelled_cells

    names, options = tuple(sorted({x for each in examples for x in each.classes})), model.options
    views = labelled_cells(model, examples, names)
    ranker = cast(HostPerceptron, views[0].candidates.ranker)
    scorer, held_out = fit_scorer(views, len(names), ranker, options.seed)
    return FinderState(scorer, names, held_out, **fitted_with(model))


def checked_threshold(threshold: Any, name: str = "threshold") -> float:
    if (value := check_number(name, threshold, zero=True)) > 1:
        raise ValueError(f"{name} must be from 0 to 1, got {threshold}")
    return value
