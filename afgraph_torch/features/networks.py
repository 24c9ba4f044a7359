"""Any image network behind one call, from RGB images to a `(B, D, h, w)` map of tokens."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..engine.transfers import upload

Size = tuple[int, int]
Normalisation = tuple[Sequence[float], Sequence[float]]  # each channel's mean, and its deviation

IMAGENET: Normalisation = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

_USUAL_PATCH = 16
_STRIDES = (1, 2, 4, 8, 14, 16, 32, 64)
_MAX_EXTRA_TOKENS = 16  # class and register tokens, which come first
_TOKEN_KEYS = ("last_hidden_state", "x_norm_patchtokens")


class Network(NamedTuple):
    """A network, and what it expects of its input.

    Attributes:
        module: what owns the parameters.
        call: from a prepared `(B, 3, H, W)` batch to maps or tokens, perhaps in a list or a dict.
        patch: what the input's sides must be multiples of. None if images go in as they are.
        size: the only size of input that it takes, if it has one.
        normalisation: None if it takes values in [0, 1].
    """

    module: Any
    call: Callable[[Tensor], Any]
    patch: int | None = None
    size: Size | None = None
    normalisation: Normalisation | None = None

    @classmethod
    def of(cls, module: Any, normalisation: Normalisation = IMAGENET) -> "Network":
        """Recognise the models of transformers and timm, and any with `forward_features`."""
        module = getattr(module, "timm_model", module)
        if hasattr(getattr(module, "config", None), "model_type"):
            return _of_transformers(getattr(module, "vision_model", module), normalisation)
        if hasattr(module, "forward_features") or hasattr(module, "pretrained_cfg"):
            return _of_timm(module)
        return cls(module, module, _side(getattr(module, "patch_size", None)))

    def __call__(self, rgb: Tensor, half: bool = False) -> Tensor:
        """Run it where its parameters are, and return the maps to the place and dtype of `rgb`.

        Args:
            half: whether to use mixed precision on a CUDA device.
        """
        tensors = self.module.parameters() if isinstance(self.module, nn.Module) else ()
        batch = rgb.to(next((each for each in tensors if each.is_floating_point()), rgb))
        if self.normalisation is not None:
            mean, deviation = upload(self.normalisation, batch.device, batch.dtype)[..., None, None]
            batch = (batch - mean) / deviation
        with torch.autocast("cuda", torch.float16) if half and batch.is_cuda else nullcontext():
            result = self.call(batch)
        return _as_maps(result, batch.shape, self.patch).to(rgb)


def _of_transformers(model: Any, normalisation: Normalisation) -> Network:
    accepted = inspect.signature(model.forward).parameters
    if "pixel_values" not in accepted or "noise" in accepted:  # a masked autoencoder drops tokens
        raise ValueError(
            f"a {model.config.model_type} model cannot be an encoder; "
            "take one that turns a whole image into tokens or maps, such as 'dinov2'"
        )
    any_size = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in accepted else {}
    patch = _side(getattr(model.config, "patch_size", None)) or _USUAL_PATCH
    return Network(model, lambda x: model(pixel_values=x, **any_size), patch, None, normalisation)


def _of_timm(model: Any) -> Network:
    about, stem = getattr(model, "pretrained_cfg", {}), getattr(model, "patch_embed", None)
    is_strict = getattr(stem, "strict_img_size", False)
    size = getattr(stem, "img_size", None) if is_strict else None
    patch = _side(getattr(stem, "patch_size", None)) or _USUAL_PATCH
    normalisation = about.get("mean", IMAGENET[0]), about.get("std", IMAGENET[1])
    call = getattr(model, "forward_features", model)
    if "NHWC" in str(getattr(model, "output_fmt", "")):
        call = partial(_channels_first, call)
    return Network(model, call, patch, size, normalisation)


def _channels_first(call: Callable[[Tensor], Any], batch: Tensor) -> Any:
    return _last_tensor(call(batch)).permute(0, 3, 1, 2)


def _side(patch: Any) -> int | None:
    return math.lcm(*patch) if isinstance(patch, Sequence) else patch


def _last_tensor(result: Any) -> Any:
    """Pick the tokens that a dict names as such, or else the last maps or tokens in a container."""
    if isinstance(result, Mapping):
        named = [result[key] for key in _TOKEN_KEYS if key in result]
        result = named or list(result.values())
    if not isinstance(result, list | tuple):
        return result
    found = (x for x in map(_last_tensor, reversed(result)) if getattr(x, "ndim", 0) > 2)
    return next(found, result)


def _as_maps(result: Any, shape: Sequence[int], patch: int | None) -> Tensor:
    found = _last_tensor(result)
    if not isinstance(found, Tensor) or found.ndim not in (3, 4) or len(found) != shape[0]:
        got = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(
            f"an encoder must return (B, D, h, w) maps or (B, N, D) tokens, got {got} for "
            f"images of shape {tuple(shape)}; leave out a classifier's pooling and head"
        )
    if found.ndim == 4:
        return found
    rows, columns = _grid_of(found.shape[1], (shape[2], shape[3]), patch)
    return found[:, -rows * columns :].mT.unflatten(2, (rows, columns))


def _grid_of(count: int, size: Size, patch: int | None) -> Size:
    """Find the rows and columns of patches that leave the fewest of `count` tokens over."""
    strides = _STRIDES if patch is None else [patch * 2**n for n in range(5)]
    fitting: list[Size] = []
    for rounded in (math.floor, math.ceil):  # a last, partial patch is dropped more often than kept
        grids = ((rounded(size[0] / stride), rounded(size[1] / stride)) for stride in strides)
        fitting = fitting or [
            x for x in grids if min(x) and 0 <= count - math.prod(x) <= _MAX_EXTRA_TOKENS
        ]
    if not fitting:
        raise ValueError(
            f"the encoder's {count} tokens fit no grid of patches on {size[0]} x {size[1]} pixels; "
            "let it return (B, D, h, w) maps"
        )
    return max(fitting, key=math.prod)
