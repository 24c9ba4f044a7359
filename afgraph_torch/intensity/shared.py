"""One range and one blend of bands for many images, so that a value looks the same in each.

Images of one form share them: a form is 8-bit, other integer or float data, in colours or in
some number of other bands.
"""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.precision import full_precision
from ..engine.transfers import download, upload
from .bands import SAMPLE_PIXELS, UNLIKE, mix_of
from .curves import reaching, straight
from .mapping import BandStack, MaskedStack, along_curves, finished, ranges_of
from .ranges import as_real, ordinary_scale, own_white, sampled, usual_whites
from .statistics import solid_extremes, survey

_SPREADS = 3.5  # of the blend, either side of its mean, that lie between black and white


class IntensityStatistics(NamedTuple):
    """What some images of one form hold, in C bands; colours count as one.

    Attributes:
        whites: the usual values of full brightness, their own first.
        ends: `(C, 4)`: each band's darkest object, the ends of its bulk, and its brightest object.
        moments: `(C + 1, C + 1)` sums of products of the bands and 1, over a sample of pixels.
    """

    form: str
    whites: Sequence[float]
    ends: np.ndarray
    moments: np.ndarray

    def joined(self, other: "IntensityStatistics") -> "IntensityStatistics":
        lows, highs = np.minimum(self.ends, other.ends), np.maximum(self.ends, other.ends)
        ends = np.hstack([lows[:, :2], highs[:, 2:]])
        whites = max(list(self.whites), list(other.whites))
        return IntensityStatistics(self.form, whites, ends, self.moments + other.moments)

    def encoded(self) -> str:
        return json.dumps([self.form, self.whites, self.ends.tolist(), self.moments.tolist()])

    @classmethod
    def decoded(cls, text: str) -> "IntensityStatistics":
        form, whites, ends, moments = json.loads(text)
        return cls(form, whites, np.array(ends), np.array(moments))


class IntensityMap(NamedTuple):
    """`(1 or C, 4)` curves; and for over three bands, a `(3, C + 1)` mix of them and 1."""

    curves: np.ndarray
    mix: np.ndarray | None

    def bands(self, stack: MaskedStack) -> Tensor:
        """Scale every band to [0, 1], as `(B, C, H, W)` floats."""
        values, kept = stack.band_stack.values, stack.kept
        if kept is not None and values.is_floating_point():
            values = values.where(kept, 0)
        return along_curves(values.detach(), self.curves[None])

    def show(self, stack: MaskedStack) -> Tensor:
        """`(B, 1 or 3, H, W)` floats in [0, 1]."""
        shown = self.bands(stack)
        if self.mix is not None:
            mix = upload(self.mix, shown.device, shown.dtype)
            with full_precision(shown.device):
                flat = mix[:, :-1] @ shown.flatten(2) + mix[:, -1:]
            shown = flat.clamp(0, 1).unflatten(2, shown.shape[2:])
        return finished(shown, stack)


class SharedScaling(dict[str, IntensityMap]):
    """An `IntensityMap` for each form."""

    @classmethod
    def of(
        cls, all_statistics: Iterable[IntensityStatistics], value_range: str | Sequence[float]
    ) -> "SharedScaling":
        return cls({each.form: scaling_from(each, value_range) for each in pooled(all_statistics)})

    def show(self, stack: MaskedStack) -> Sequence[Tensor | None]:
        """Each image's values. None if their form has no map, so that they keep their own."""
        scaling = self.map_for(stack)
        return [None] * len(stack.boxes) if scaling is None else scaling.show(stack).unbind()

    def map_for(self, stack: MaskedStack) -> IntensityMap | None:
        """Find the map for the images' form, if there is one."""
        depth, bands = (form := _form(stack.band_stack)).split(" ", 1)
        # Wide integers and floats tend to be the same measurements, unless they are photographs.
        twins = (self.get(f"{each} {bands}") for each in ("integer", "float") if depth != "8-bit")
        measured = (x for x in twins if x and tuple(x.curves[0, 1:3]) not in ((0, 1), (0, 65535)))
        if scaling := self.get(form) or next(measured, None):
            return scaling
        if self and not any(each.endswith(f" {bands}") for each in self):
            known = " or ".join(sorted({each.split(" ", 1)[1] for each in self}))
            raise ValueError(f"the classes were fitted on {known}, not {bands}; choose with bands=")
        return None

    def encoded(self) -> str:
        lists = {
            form: [None if part is None else part.tolist() for part in scaling]
            for form, scaling in sorted(self.items())
        }
        return json.dumps(lists) if self else ""

    @classmethod
    def decoded(cls, text: str) -> "SharedScaling":
        forms = json.loads(text or "{}").items()
        return cls(
            {form: IntensityMap(np.array(x), mix and np.array(mix)) for form, (x, mix) in forms}
        )


def _form(band_stack: BandStack) -> str:
    dtype, count = band_stack.values.dtype, band_stack.values.shape[1]
    depth = "float" if dtype.is_floating_point else "8-bit" if dtype == torch.uint8 else "integer"
    is_colour = band_stack.is_colour or count in (1, 3)
    return f"{depth} {'grey or colour' if is_colour else f'{count} bands'}"


@torch.no_grad()
def measure_intensities(stack: MaskedStack) -> list[IntensityStatistics]:
    """Collect the intensity statistics of each image of a stack."""
    band_stack, counted = stack.band_stack, stack.counted
    real, (count, bands) = as_real(band_stack.values), band_stack.values.shape[:2]
    seen = torch.ones_like(real[:, :1], dtype=torch.bool) if counted is None else counted
    seen = seen.to(real.device)
    few, few_seen = sampled(real.where(seen, 0), seen, None, SAMPLE_PIXELS)
    apart = few.flatten(0, 1)[:, None], few_seen.repeat_interleave(bands, 0)
    bulks, solids, pixels, counts = download(
        survey(*apart)[:, :2].reshape(count, bands, 2), solid_extremes(real, seen), few, few_seen
    )
    whites = usual_whites(band_stack.values.dtype, band_stack.white)
    whites = [own_white(torch.bool, None)] if band_stack.values.dtype == torch.bool else whites
    found = []
    for bulk, solid, values, used in zip(bulks, solids, pixels, counts, strict=True):
        ends = np.column_stack([solid[:, 0], bulk, solid[:, 1]]).astype(float)
        rows = values[:, used[0]].astype(float).clip(bulk[:, :1], bulk[:, 1:])
        rows = np.vstack([rows, np.ones(rows.shape[1])])
        moments = rows @ rows.T if bands > 3 else np.zeros((1, 1))
        if bands in (1, 3):
            ends = ends.repeat(3 // bands, 0)
            ends = np.tile(_spanning(ends), (3, 1)) if band_stack.is_colour else ends
        found.append(IntensityStatistics(_form(band_stack), whites, ends, moments))
    return found


def pooled(all_statistics: Iterable[IntensityStatistics]) -> list[IntensityStatistics]:
    """One for each form, in memory that does not grow."""
    forms: dict[str, IntensityStatistics] = {}
    for each in all_statistics:
        if np.isfinite(each.ends[:, 1:3]).all():  # a fully masked image is skipped
            forms[each.form] = forms[each.form].joined(each) if each.form in forms else each
    return list(forms.values())


def scaling_from(
    statistics: IntensityStatistics, value_range: str | Sequence[float]
) -> IntensityMap:
    if value_range == "auto":
        curves = reaching(_ranges(statistics), statistics.ends[:, ::3])
    else:
        ends = (0, statistics.whites[0]) if value_range == "full" else value_range
        curves = straight(np.array([ends], float))
    return IntensityMap(
        curves, _blend(statistics.moments, curves) if len(statistics.moments) > 4 else None
    )


def scaling_of_one_image(
    lattice: MaskedStack, extremes: np.ndarray, value_range: str | Sequence[float]
) -> IntensityMap:
    """Find an image's scaling from a lattice of its pixels and its `(C, 2)` extremes."""
    ranges = ranges_of(lattice.band_stack, lattice.counted, lattice.boxes, value_range)[0]
    curves = reaching(ranges, extremes) if value_range == "auto" else straight(ranges)
    many = lattice.band_stack.values.shape[1] > 3
    return IntensityMap(
        curves, _blend(measure_intensities(lattice)[0].moments, curves) if many else None
    )


def _spanning(ends: np.ndarray) -> np.ndarray:
    return np.hstack([ends[:, :2].min(0), ends[:, 2:].max(0)])


def _ranges(statistics: IntensityStatistics) -> np.ndarray:
    """`(1 or C, 2)`: one range for all bands, unless it would flatten some of them."""
    own, (_, low, high, _) = statistics.ends[:, 1:3], _spanning(statistics.ends)
    spans = own[:, 1] / 2 - own[:, 0] / 2
    if (spans > 0).all() and (spans < (high / 2 - low / 2) / UNLIKE).any():
        return own
    usual = ordinary_scale(low, high, statistics.whites)
    return np.array([usual[:2] if usual else (low, high if high > low else low + max(abs(low), 1))])


def _blend(moments: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Find the blend of many bands into three, from the moments of the stored values."""
    means = moments[-1, :-1] / moments[-1, -1]
    knees = along_curves(torch.from_numpy(curves[None, :, None, 1:3]), curves[None])[
        0, :, 0
    ].numpy()
    gains = (knees[:, 1] - knees[:, 0]) / (curves[:, 2] - curves[:, 1]) * np.ones_like(means)
    scatter = (moments[:-1, :-1] / moments[-1, -1] - np.outer(means, means)) * np.outer(
        gains, gains
    )
    mix = mix_of(scatter)
    mix /= 2 * _SPREADS * np.sqrt(max(np.diag(mix @ scatter @ mix.T).max(), 1e-6))
    centre = knees[:, 0] + (means - curves[:, 1]) * gains
    return np.column_stack([mix, 0.5 - mix @ centre]).round(9)  # whatever order the sums had
