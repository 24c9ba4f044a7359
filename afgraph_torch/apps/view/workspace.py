"""What the page asks of the library. One thread does all of it, so a GPU has a single user."""

import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from ...api.embedding import Embedding
from ...api.levels import Levels, levels_of
from ...api.model import AFGraph
from ...datasets.folder import LabelledFolder
from ...engine.transfers import download
from ...images.checked import CheckedImage
from ...intensity.ranges import Box
from ...presets import Options, resolve
from ...regions.finder.fitted import FinderState
from ...regions.finder.model import ObjectFinder, fit_examples
from ...regions.learners import with_fitted
from ...runs.classifying import CLASSIFIER_FILE
from ...runs.finding import FINDER_FILE, read_examples
from ...runs.sequences import frame_tasks
from ...runs.tasks import Task
from .pictures import WINDOW_SIDE, Corner, Picture
from .review import Review
from .scribbling import LiveClassifier, Prediction
from .store import Store

Result = TypeVar("Result")

LOWEST_THRESHOLD = 0.1  # the page filters the objects further by itself

_AS_SHOWN: dict[str, Any] = {"value_range": "full", "bands": None}
_LEARNER_OPTIONS = (
    "value_range",
    "bands",
    "transparency",
    "encoder",
    "precision",
    "seed",
    "batch_size",
    "workers",
)


class View(NamedTuple):
    """An input's place in the list, its window if it is large, and its frame."""

    number: int
    corner: Corner | None = None
    frame: int = 0


class Workspace:
    """`options` are the keyword arguments of `AFGraph`.

    Attributes:
        store, scribbles: of the marked objects, and of the strokes of pixel classes.
        fitted: the finder of the output folder, if there is one.
        review: the finished run whose labels are corrected, if it shows one.
        has_seen_a_stack, has_seen_a_large_image: among the inputs that were opened.
    """

    def __init__(
        self,
        store: Store,
        scribbles: Store,
        preset: str,
        device: torch.device,
        options: dict[str, Any],
        review: Review | None = None,
    ) -> None:
        self.store, self.scribbles, self.review = store, scribbles, review
        self.preset, self.device, self._given = preset, device, options
        self.options = resolve(preset, options)
        self.has_seen_a_stack = self.has_seen_a_large_image = False
        self._thread, self._ahead = ThreadPoolExecutor(1), Future[Any]()
        self._pictures, self.frames = lru_cache(4)(Picture), lru_cache(4)(self._frames)
        self.image = lru_cache(4)(self._image)
        self._model = lru_cache(None)(self._make_model)
        self._objects_model = lru_cache(2)(self._make_objects_model)
        self._solved = lru_cache(3)(self._solve)
        self._model(self.options.working_pixels)  # so that a wrong option fails at the start
        self.classifier = LiveClassifier(scribbles, store.folder / CLASSIFIER_FILE)
        path = store.folder / FINDER_FILE
        self.fitted = FinderState.load(path) if path.exists() and not review else None

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a function on the workspace's thread, and wait for it."""
        return self.submit(function, *arguments).result()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        return self._thread.submit(torch.no_grad()(function), *arguments)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _frames(self, number: int) -> list[Task]:
        """Make a task for each frame of an input. A plain image has one."""
        if self.review is not None:
            return self.review.frames(number)
        task = self.store.tasks[number]
        if self._pictures(task, self.options).n_frames > 1 and not task.member:
            with suppress(ValueError):  # its further images may be no frames
                if len(frames := frame_tasks(task, self.options.highest_band)[0]) > 1:
                    self.has_seen_a_stack = True
                    return frames
        return [task]

    def task(self, view: View, store: Store) -> Task:
        """Give a view's frame, under the name that `store` has for its input."""
        if not 0 <= view.frame < len(frames := self.frames(view.number)):
            raise ValueError(f"there is no frame {view.frame}")
        return frames[view.frame]._replace(name=store.tasks[view.number].name)

    def picture(self, view: View, options: Options | None = None) -> Picture:
        picture = self._pictures(self.task(view, self.store), options or self.options)
        self.has_seen_a_large_image |= picture.is_large
        return picture

    def box(self, view: View) -> Box:
        return self.picture(view).box_at(view.corner)

    def _image(self, view: View, options: Options | None = None) -> CheckedImage:
        return self.picture(view, options).part(self.box(view))

    def channel(self, view: View, band: int) -> CheckedImage:
        return self._image(view, replace(self.options, bands=(band,)))

    def _make_model(self, working_pixels: int | None) -> AFGraph:
        options: dict[str, Any] = self._given | _AS_SHOWN | {"working_pixels": working_pixels}
        return AFGraph(self.preset, device=self.device, **options)

    def _solve(self, view: View, working_pixels: int | None) -> tuple[Embedding[Any], Levels]:
        image = self.image(view)
        embedding = self._model(working_pixels).embed(image.rgb, mask=image.mask)
        return embedding, levels_of(embedding)

    def levels(self, view: View, working_pixels: int | None) -> Levels:
        return self._solved(view, working_pixels)[1]

    def prepare(self, number: int, working_pixels: int | None) -> None:
        """Solve that input meanwhile. A failure shows when the user gets there."""

        def solve() -> None:
            with suppress(Exception), torch.no_grad():
                if not self.picture(View(number)).is_large:
                    self._solved(View(number), working_pixels)

        self._ahead.cancel()
        if number < len(self.store.tasks):
            self._ahead = self._thread.submit(solve)

    def split(
        self, view: View, working_pixels: int | None, inside: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """The part of the object `inside` that goes with the second of two points, as x and y."""
        markers, (x, y) = np.where(inside, 0, -1), points.T
        if len(points) != 2 or (points[0] == points[1]).all() or not inside[y, x].all():
            raise ValueError("a split needs two different points in one object")
        markers[y, x] = 1, 2
        (labels,) = download(self._solved(view, working_pixels)[0].cut(markers=markers))
        return np.asarray(labels == 2)

    def _learner_options(self) -> dict[str, Any]:
        """Pick the options for `objects`. The user's weights count only if they fit it."""
        fits = self._model(self.options.working_pixels).adjacency
        names = list(_LEARNER_OPTIONS)
        if fits and fits.ranks_regions:
            names += ["weights", "backbone"]
        return {name: value for name, value in self._given.items() if name in names}

    def _finder(self, **options: Any) -> ObjectFinder:
        return ObjectFinder(device=self.device, **self._learner_options() | options)

    def _make_objects_model(self, working_pixels: int | None) -> AFGraph:
        options: dict[str, Any] = self._learner_options() | {"working_pixels": working_pixels}
        return AFGraph("objects", device=self.device, **options)

    def classes(self, view: View, working_pixels: int | None) -> Prediction | None:
        """Classify an image by all the strokes so far. None while they are too few."""
        if self.review is not None:
            classes = self.review.classes(view.number, view.frame, self.box(view))
            return Prediction(classes, np.zeros(classes.shape, bool))
        _check_windows(self.scribbles, working_pixels)
        self.classifier.update(self._objects_model(working_pixels))
        if self.classifier.fitted is None:
            return None
        return self.classifier.predict(self._image(view, self.classifier.model.options))

    def fit(self, working_pixels: int | None) -> None:
        """Fit the finder on all that is marked, just as `afgraph segment --examples` would."""
        if not self.store.marked_names():
            raise ValueError("nothing is marked yet; click on some objects first")
        _check_windows(self.store, working_pixels)
        model = self._finder(working_pixels=working_pixels).segmenter
        fitted = fit_examples(
            model, read_examples([LabelledFolder(self.store.folder)], model, print)
        )
        fitted.save(self.store.folder / FINDER_FILE)
        self.fitted = fitted

    def objects(self, view: View) -> list[np.ndarray]:
        """The labels, scores and classes of `ObjectFinder.predict`."""
        if self.fitted is None:
            raise ValueError("there is no finder yet")
        kept = {x: self.fitted.options.get(x) for x in ("working_pixels", "weights", "encoder")}
        finder, image = with_fitted(self._finder(**kept | _AS_SHOWN), self.fitted), self.image(view)
        return download(*finder.predict(image.rgb, LOWEST_THRESHOLD, mask=image.mask))


def _check_windows(store: Store, working_pixels: int | None) -> None:
    if store.has_windows and (working_pixels or math.inf) < WINDOW_SIDE**2:
        raise ValueError("marks in windows need the full working size; or use --level")
