"""The shift of the whole field between two frames, from their segments alone."""

import math

import numpy as np
from scipy import fft

from .segments import FrameSegments, Overlaps

_SKETCH_SIDE = 128  # at most, of the reduced maps that are correlated
_MIN_SUPPORT = 3  # segments that must agree on a shift; fewer may have moved by themselves
_CLEARLY_BETTER = 1.2  # a jump must match this much better than a small shift does
_MIN_IOU = 0.2  # of a pair that counts towards the shift


def estimate_drift(
    earlier: FrameSegments, later: FrameSegments, expected: np.ndarray
) -> np.ndarray:
    """`(3,)`: whichever matches best of no shift, the `expected` one, and the correlation's peak.

    The first two are preferred, since a regular pattern also matches at its period.
    """
    if min(len(earlier.areas), len(later.areas)) < _MIN_SUPPORT:
        return np.zeros(3)
    best, score = _refined(earlier, later, np.zeros(3))
    for guess, margin in ((expected, 1.0), (_correlation_peak(earlier, later), _CLEARLY_BETTER)):
        if np.abs(guess - best).max() > 1:
            shift, own = _refined(earlier, later, guess)
            best, score = (shift, own) if own > margin * score else (best, score)
    return best


def _refined(
    earlier: FrameSegments, later: FrameSegments, guess: np.ndarray
) -> tuple[np.ndarray, float]:
    """The median step of the segments that match under `guess`, and how well they then match."""
    pairs = Overlaps.of(earlier, later, guess)
    order = np.argsort(-pairs.ious, kind="stable")
    best = order[np.unique(pairs.earlier[order], return_index=True)[1]]
    best = best[pairs.ious[best] > _MIN_IOU]
    if len(best) < _MIN_SUPPORT:
        return np.zeros(3), 0.0
    shift = np.median(later.centres[pairs.later[best]] - earlier.centres[pairs.earlier[best]], 0)
    if (np.rint(shift) != np.rint(guess)).any():
        pairs = Overlaps.of(earlier, later, shift)
    return shift, float(np.square(pairs.ious).sum())


def _correlation_peak(earlier: FrameSegments, later: FrameSegments) -> np.ndarray:
    """Find the shift in the plane that matches best.

    The padding keeps it from wrapping around, up to half of a side.
    """
    step = 2 ** max(math.ceil(math.log2(max(later.pixels.shape[1:]) / _SKETCH_SIDE)), 0)
    one, other = _sketch(earlier, step), _sketch(later, step)
    shape = [fft.next_fast_len(side * 3 // 2, real=True) for side in one.shape]
    scores = fft.irfft2(fft.rfft2(other, shape) * fft.rfft2(one, shape).conj(), shape)
    peak, sides = np.array(np.unravel_index(scores.argmax(), shape)), np.array(shape)
    return np.append(0.0, step * ((peak + sides // 2) % sides - sides // 2))


def _sketch(segments: FrameSegments, step: int) -> np.ndarray:
    """A small map that is high inside small segments, and 0 on borders and the background."""
    stride = max(step // 2, 1) if step < 8 else step // 4
    index, block = segments.pixels[:, ::stride, ::stride], step // stride
    weights = np.append(np.minimum(np.median(segments.areas) / segments.areas, 1) ** 0.5, 0)
    values = weights.astype(np.float32)[index]
    values[:, 1:] *= index[:, 1:] == index[:, :-1]
    values[:, :, 1:] *= index[:, :, 1:] == index[:, :, :-1]
    flat = values.sum(0)
    for axis in (0, 1):
        flat = np.add.reduceat(flat, np.arange(0, flat.shape[axis], block), axis)
    return np.asarray(flat - flat.mean())
