"""A frozen network whose maps the `deep` preset reads. Any module of this form will do:

`(B, 3, H, W)` in [0, 1], to a list of `(B, C, h, w)` maps that each cover the whole image.
"""

import copy
import math
import os
from collections.abc import Sequence
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...images.canvas import Canvas
from ...presets import Options
from .efficientnet import EfficientNetLite0
from .pretrained import check_outputs, find_weights, pretrained_state

N_LEVELS = 5  # of a pyramid, at strides 2 to 32

_PROBE_SIDE = 224


class Tap(NamedTuple):
    """One of a backbone's maps, and the level of the pyramid that is nearest to its stride."""

    channels: int
    level: int


class Backbone:
    """A frozen module, kept out of training, of `state_dict`s and of `.to()`.

    It runs a copy of the module, made at first use for each device and dtype.

    Args:
        takes_canvas: whether its `forward` can treat images of mixed sizes in one batch.
    """

    def __init__(self, module: nn.Module, takes_canvas: bool = False) -> None:
        self.module, self.takes_canvas = module, takes_canvas
        self._copies: dict[tuple[torch.device, torch.dtype], nn.Module] = {}
        probe = torch.zeros(1, 3, _PROBE_SIDE, _PROBE_SIDE, dtype=torch.float32, device="cpu")
        with torch.no_grad():
            maps = self(probe)
        if not isinstance(maps, Sequence) or {getattr(each, "ndim", 0) for each in maps} != {4}:
            raise ValueError("a backbone must return a list of (B, C, h, w) maps")
        levels = (round(math.log2(_PROBE_SIDE / each.shape[3])) - 1 for each in maps)
        self.taps = [
            Tap(each.shape[1], min(max(level, 0), N_LEVELS - 1))
            for each, level in zip(maps, levels, strict=True)
        ]

    def __call__(self, rgb: Tensor, canvas: Canvas | None = None) -> list[Tensor]:
        key = rgb.device, rgb.dtype
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = copy.deepcopy(self.module).to(*key).eval().requires_grad_(False)
        maps: list[Tensor] = self._copies[key](*((rgb, canvas) if self.takes_canvas else (rgb,)))
        return maps

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}}


def make_backbone(options: Options) -> Backbone:
    """The built-in one; or the user's module, or "package.module:name" of what makes one."""
    given = options.backbone
    if not options.has_own_backbone:
        return _built_in(given and os.path.abspath(given))
    if isinstance(given, str):
        try:
            maker = resolve_name(given)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(
                f"the backbone {given!r} is no folder, and cannot be imported: {error}"
            ) from None
        given = maker if isinstance(maker, nn.Module) else maker()
    if not isinstance(given, nn.Module):
        raise ValueError(f"a backbone must be an nn.Module, got {type(given).__name__}")
    return Backbone(given)


@cache
def _built_in(folder: str | None) -> Backbone:
    path = find_weights(folder)
    with torch.inference_mode(False):
        backbone = Backbone(EfficientNetLite0(pretrained_state(path)), takes_canvas=True)
    check_outputs(backbone, path)
    return backbone
