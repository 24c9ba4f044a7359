"""The items of a data set or a stream, as images that another thread may read later."""

import os
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from ..io.names import is_image_name
from .checked import encoded


def image_in(item: Any) -> Any:
    """The item itself; or the image of a pair or a dict, by the rule that the transforms have."""
    if not isinstance(item, tuple | list | Mapping):
        return item
    from .finding import find_image  # it needs torchvision, which is slow to import

    try:
        return find_image(item, advice="take it out from ")
    except TypeError:
        parts = item.values() if isinstance(item, Mapping) else item
        paths = [
            x for x in parts if isinstance(x, str | os.PathLike) and is_image_name(PurePath(x))
        ]
        if not paths:
            raise
        return paths[0]


def own_copy(image: Any) -> Any:
    """A source may close a file or refill a buffer as soon as it is asked for its next item."""
    if isinstance(image, Tensor):
        return image.detach().clone()
    if isinstance(image, np.ndarray):
        return image.copy()
    if isinstance(image, Image.Image):
        image.load()
        return image.copy()
    return image if (data := encoded(image)) is None else data
