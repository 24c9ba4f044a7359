"""Choosing an image's intensity range: the values that map to black and to white."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import download
from ..linalg.batches import to_float64
from .byte_statistics import bulk_of_bytes, sample_ends
from .statistics import TAIL, survey, tails

Box = tuple[slice, slice]
Range = tuple[float, float]

WHITE = {torch.uint8: 255, torch.uint16: 65535, torch.bool: 1}

# Shares of the full range. All of 448 photographs span more, and reach higher.
_ORDINARY_SPAN, _ORDINARY_TOP = 0.48, 0.55
_OVERSHOOT = 0.05  # as resampling leaves
_SLACK = 1e-5  # rounding in a user's own arithmetic is not an error
_QUICK_SAMPLE_PIXELS, SURVEY_PIXELS = 1_000, 200_000
_QUICK_SAMPLE_TAIL = 0.03
_COHERENT, _STANDING_OUT = 0.3, 10  # see `survey`; white noise gives 0.02 and 7
_MIN_LEVELS = 32  # of an integer image, so that a step of 1 does not become an edge
_WIDE = (torch.float64, torch.int32, torch.int64, torch.uint32, torch.uint64)


class Scale(NamedTuple):
    """The values of black and white. `blank` says that nothing but noise lies between."""

    low: float
    high: float
    blank: bool = False


def as_real(values: Tensor) -> Tensor:
    """Floats that hold every value as it is."""
    return to_float64(values) if values.dtype in _WIDE else values.float()


def extremes(values: Tensor) -> Range:
    """The least and the greatest value of a stack. They must be finite."""
    low, high = torch.stack(values.detach().aminmax()).tolist()
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            "the image holds NaN or infinite values; replace them, or leave them out with mask="
        )
    return low, high


def full_scale(values: Tensor, white: float | None) -> Scale:
    """The whole range of the dtype."""
    if values.is_floating_point():
        low, high = extremes(values)
        if low < -_SLACK or high > (white or 1) + _SLACK:
            raise ValueError(
                f'with value_range="full" a float image must lie in [0, 1], found [{low:.4g}, '
                f'{high:.4g}]; divide by 255, or use value_range="auto" or (low, high)'
            )
    elif not (white or values.dtype in WHITE):
        raise TypeError(
            f"an image of dtype {str(values.dtype).removeprefix('torch.')} has no full range; "
            'convert it to uint8, or use value_range="auto" or (low, high)'
        )
    return Scale(0, own_white(values.dtype, white))


def own_white(dtype: torch.dtype, white: float | None) -> float:
    return white or WHITE.get(dtype, 1)


@torch.no_grad()
def auto_scales(
    values: Tensor, kept: Tensor | None, boxes: Sequence[Box], white: float | None
) -> list[Scale]:
    """A scale for each of `(B, C, H, W)` images, for two waits at most.

    Args:
        kept: `(B, 1, H, W)`.
    """
    whites = usual_whites(values.dtype, white)
    # A small sample is enough to show that most photographs need no stretching.
    few, seen = sampled(values, kept, None, _QUICK_SAMPLE_PIXELS)
    ends, outer = download(tails(few, seen, _QUICK_SAMPLE_TAIL), tails(few, seen, 0))
    scales = [
        ordinary_scale(low, high, whites[:1]) if _inside(least, most, whites[0]) else None
        for (low, high), (least, most) in zip(ends.tolist(), outer.tolist(), strict=True)
    ]
    by_box: dict[tuple[int, ...], list[int]] = {}
    for place, (rows, columns) in enumerate(boxes):
        if scales[place] is None:
            corners = rows.start, rows.stop, columns.start, columns.stop
            by_box.setdefault(corners, []).append(place)
    surveys = []
    for places in by_box.values():
        many, seen = sampled(values, kept, boxes[places[0]], SURVEY_PIXELS, places)
        surveys.append(survey(many, seen))
    for places, table in zip(by_box.values(), download(*surveys), strict=True):
        for place, row in zip(places, table.tolist(), strict=True):
            scales[place] = _decide(row, whites, not values.is_floating_point())
    return [scale for scale in scales if scale is not None]


def is_ordinary_photograph(planes: np.ndarray) -> bool:
    """Tell whether `auto_scales` would leave `(C, H, W)` uint8 values as they are, but quicker."""
    pixels = planes.shape[1] * planes.shape[2]
    step = math.ceil(math.sqrt(pixels / _QUICK_SAMPLE_PIXELS))
    if ordinary_scale(*sample_ends(planes, step, _QUICK_SAMPLE_TAIL), [255]):
        return True
    step = math.ceil(math.sqrt(pixels / SURVEY_PIXELS))
    return pixels > 1 and bool(
        ordinary_scale(*bulk_of_bytes(planes[:, ::step, ::step], TAIL), [255])
    )


def usual_whites(dtype: torch.dtype, white: float | None) -> list[float]:
    """The image's own white first. A wider dtype often holds 8 or 16 bits."""
    own = [own_white(dtype, white)] if white or dtype in WHITE or dtype.is_floating_point else []
    return [*own, 255, *([65535] if dtype.itemsize > 2 else [])]


def sampled(
    values: Tensor,
    kept: Tensor | None,
    box: Box | None,
    limit: int,
    places: Sequence[int] | None = None,
) -> tuple[Tensor, Tensor]:
    """A lattice of about `limit` pixels in the box of some images, and which of them count."""
    box = box or (slice(None), slice(None))
    step = math.ceil(math.sqrt(values[0, 0][box].numel() / limit))

    def lattice(maps: Tensor) -> Tensor:
        maps = maps[..., *box][..., ::step, ::step]
        return maps if places is None else torch.stack([maps[place] for place in places])

    found = as_real(lattice(values))
    if kept is None:
        return found, torch.ones_like(found[:, :1], dtype=torch.bool)
    return found, lattice(kept).to(found.device)


def ordinary_scale(low: float, high: float, whites: Sequence[float]) -> Scale | None:
    """The usual range that these ends fill well, if there is one."""
    for white in whites:
        fills = high - low >= _ORDINARY_SPAN * white and high >= _ORDINARY_TOP * white
        if fills and _inside(low, high, white):
            return Scale(0, white)
    return None


def _inside(low: float, high: float, white: float) -> bool:
    return -_OVERSHOOT * white <= low <= high <= (1 + _OVERSHOOT) * white


def _decide(found: Sequence[float], whites: Sequence[float], whole_numbers: bool) -> Scale:
    low, high, least, most, coherence, standing = found
    if not math.isfinite(least):  # the lattice has missed every pixel that counts
        return Scale(0, whites[0], True)
    if ordinary := ordinary_scale(low, high, whites):
        return ordinary
    if coherence < _COHERENT:  # the bulk is a noisy background; any objects are few and small
        low, high = least, most
    size = max(abs(low), abs(high))
    flat = high - low <= (0 if whole_numbers else 1e-6 * size)
    if flat or (coherence < _COHERENT and standing < _STANDING_OUT):
        fitting = (white for white in whites if _inside(low, high, white))
        room = min(max(50 * (high - low), size, 1e-30), np.finfo(float).max / 4)
        white = next(fitting, None)
        return Scale(0, white, True) if white else Scale(low / 2 - room, high / 2 + room, True)
    margin = max(min(_MIN_LEVELS, size / 4) - (high - low), 0) / 2 if whole_numbers else 0
    return ordinary_scale(low, high, whites) or Scale(low - margin, high + margin)
