"""The viewer's pixel classifier. It is fitted after each stroke, on features that it keeps."""

from collections import OrderedDict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch.nn.functional import pad

from ...api.model import AFGraph
from ...datasets.folder import LabelledFolder
from ...datasets.scribbles import read_scribbles
from ...engine.transfers import download
from ...images.checked import CheckedImage
from ...regions.scribbles.fitting import Described, describe_images, fit_classifier
from ...regions.scribbles.state import ClassifierState
from ...runs.classifying import image_digest, model_for_fitting
from .store import Store

_SPARE_IMAGES = 4  # whose features are kept, beside those of the scribbled images
_UNSURE_MARGIN = 0.25  # between the two highest probabilities


class Prediction(NamedTuple):
    """`(H, W)` class numbers from 1, with 0 for a masked pixel; and where they are unsure."""

    classes: np.ndarray
    is_unsure: np.ndarray


class LiveClassifier:
    """Follows the strokes in `store`, and keeps the file at `path` up to date.

    Attributes:
        fitted: None while fewer than two classes have a stroke.
        model: which reads and describes images as `fitted` needs them.
    """

    def __init__(self, store: Store, path: Path) -> None:
        self._store, self._path = store, path
        self._described = OrderedDict[object, Described]()
        self._fitted_on = self._scaled_by = object()
        self._capacity = _SPARE_IMAGES
        self.fitted: ClassifierState | None = None
        self.model: AFGraph

    def update(self, model: AFGraph) -> None:
        """Fit as `afgraph segment --scribbles` would, unless nothing has changed."""
        if (state := (self._store.n_saves, model)) == self._fitted_on:
            return
        self.fitted = None
        if len(self._store.class_names()) > 1:
            images, names = read_scribbles([LabelledFolder(self._store.folder)], lambda _: None)
            self._capacity = len(images) + _SPARE_IMAGES
            if (paths := ([each.path for each in images], model)) != self._scaled_by:
                self.model, self._scaled_by = model_for_fitting(model, images), paths
            described = [self._describe(each.read(self.model.options)) for each in images]
            self.fitted = fit_classifier(self.model, described, [x.values for x in images], names)
            self.fitted.save(self._path)
        self._fitted_on = state

    def predict(self, image: CheckedImage) -> Prediction:
        assert self.fitted is not None
        pixels, tables = self._describe(image)
        highest, numbers = self.fitted.probabilities(tables).topk(2)
        is_unsure = highest[:, 0] - highest[:, 1] < _UNSURE_MARGIN
        by_cell = download(pad(numbers[:, 0] + 1, (0, 1)), pad(is_unsure, (0, 1)))  # then for -1
        return Prediction(*(each[pixels] for each in by_cell))

    def _describe(self, image: CheckedImage) -> Described:
        key = image_digest(image), self.model.options.working_pixels
        if key not in self._described:
            (self._described[key],) = describe_images(self.model, [lambda: image])
        self._described.move_to_end(key)
        while len(self._described) > self._capacity:
            self._described.popitem(last=False)
        return self._described[key]
