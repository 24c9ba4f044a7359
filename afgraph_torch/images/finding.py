"""Which part of a data set's sample is its image."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors

from ..io.names import is_encoded_image

Path = tuple[Any, ...]  # keys and places, from the outside in

_USUAL_KEYS = ("image", "images", "img", "pixel_values")
_MASK_MODES = ("1", "L", "P", "I", "I;16", "F")


def find_image(sample: Any, image_key: Any = None, advice: str = "pass image_key=") -> Any:
    """The image, or the list of images that a batched dict holds.

    What is unclear is refused, with `advice` before each key that might be meant.
    """
    if image_key is not None:
        return _follow(sample, image_key)
    found = dict(_candidates(sample, ()))
    if not found:
        raise TypeError("the sample holds no image; give it a PIL image or a (C, H, W) tensor")
    named = [path for path in found if _is_usual(path)]
    marked = [path for path in found if isinstance(_first(found[path]), tv_tensors.Image)]
    colourful = [path for path in found if _has_colour(_first(found[path]))]
    choices = named or marked or colourful or list(found)
    if isinstance(sample, tuple | list) and not named:
        # A tuple is (image, target), so its first is meant, unless a later one is more like it.
        first = next((path for path in found if not _is_table(found[path])), choices[0])
        rivals = [path for path in choices if len(path) <= len(first)]
        choices = choices[:1] if marked else list(dict.fromkeys([first, *rivals[:1]]))
    if len(choices) > 1:
        keys = " or ".join(f"{advice}{path[0] if len(path) == 1 else path!r}" for path in choices)
        raise ValueError(f"it is unclear which part of the sample is the image; {keys}")
    return found[choices[0]]


def _is_usual(path: Path) -> bool:
    """Hugging Face keeps an undecoded image as a dict, with its file under "bytes"."""
    named = path[:-1] if path[-1:] == ("bytes",) else path
    return bool(named) and named[-1] in _USUAL_KEYS


def _follow(sample: Any, image_key: Any) -> Any:
    is_path = isinstance(image_key, tuple) and not (
        isinstance(sample, Mapping) and image_key in sample
    )
    missing = ValueError(f"the sample has nothing at image_key={image_key!r}")
    for step in image_key if is_path else [image_key]:
        if not isinstance(sample, Mapping | tuple | list):
            raise missing
        try:
            sample = sample[step]
        except (KeyError, IndexError, TypeError):
            raise missing from None
    return sample


def _candidates(part: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    is_batch = bool(path) and isinstance(part, list | tuple) and not isinstance(path[-1], int)
    if _may_be_image(part) or (is_batch and part and all(map(_may_be_image, part))):
        yield path, part
    elif isinstance(part, Mapping | tuple | list):
        for step, inner in part.items() if isinstance(part, Mapping) else enumerate(part):
            yield from _candidates(inner, (*path, step))


def _may_be_image(part: Any) -> bool:
    if isinstance(part, Image.Image | tv_tensors.Image):
        return True
    if isinstance(part, bytes):
        return is_encoded_image(part)
    return (type(part) is Tensor or isinstance(part, np.ndarray)) and part.ndim >= 2


def _first(candidate: Any) -> Any:
    return candidate[0] if isinstance(candidate, list | tuple) else candidate


def _has_colour(image: Any) -> bool:
    if isinstance(image, bytes):
        return True
    if isinstance(image, Image.Image):
        return image.mode not in _MASK_MODES
    return bool(image.ndim > 2 and image.shape[-3 if isinstance(image, Tensor) else -1] in (3, 4))


def _is_table(candidate: Any) -> bool:
    """Such as boxes or key points."""
    return getattr(candidate, "ndim", 0) == 2 and candidate.shape[1] <= 5
