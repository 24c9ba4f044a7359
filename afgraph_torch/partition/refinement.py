"""A network's coarse scores, spread over the cells' graph so that they stop at its boundaries.

With the cells' areas A, the Laplacian L of their borders, and the scores summed over each cell b,
it solves (A + lambda L) y = b. Each pixel then mixes its cell's y with its own score, which keeps
what is finer than a cell. Every step takes weighted means, so probabilities stay probabilities.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..engine.memory import trim_heap
from ..images.working import reduce_by_means
from ..kernels.regions import sums
from ..linalg.diffusion import diffuse
from ..linalg.forests import gather
from ..linalg.grouping import concat_flat, label_means
from ..superpixels.batch import CellBatch
from ..superpixels.cells import Cells

# Chosen on training images.
_MAX_ODDS, _ODDS_POWER = 30.0, 3
_SPREAD, _CRISP_SPREAD = 1.2, 0.005  # lambda at strength 1
_OWN_SHARE, _CRISP_OWN_SHARE = 0.15, 0.85
_FINE, _COARSE = 17, 32  # pixels to one score
_MIN_CONFIDENCE = 1e-6  # so that an island without weight keeps its own scores
_MAX_UNSPLIT, _BLOCK = 48, 12  # channels; more are refined in blocks, to save memory
_MAX_OUTPUTS = 2**31 - 1  # of one channels-last `interpolate` on CUDA, in older torch


@dataclass(frozen=True)
class Refinement:
    """One call of `refine` on one batch.

    Attributes:
        scores: `(C, h, w)` an image, on the cells' device.
        weights: `(h', w')` an image, if there are any.
        apart: `(M,)` probabilities of a boundary between touching superpixels.
        snap: whether the scores are to move to the boundaries; None lets them decide.
    """

    scores: Sequence[Tensor]
    weights: Sequence[Tensor] | None
    cells: CellBatch
    apart: Tensor
    strength: float
    snap: bool | None

    @staticmethod
    def has_blocks(channels: int) -> bool:
        return channels > _MAX_UNSPLIT

    def whole(self) -> list[Tensor]:
        """Return one `(C, H, W)` map an image, with zeros where it is masked."""
        ((_, maps),) = self._refined([slice(None)])
        return maps

    def blocks(self) -> Iterator[tuple[slice, list[Tensor]]]:
        """Yield the same maps a few channels at a time. Each block is enlarged twice."""
        starts = range(0, len(self.scores[0]), _BLOCK)
        return self._refined([slice(start, start + _BLOCK) for start in starts])

    def _refined(self, blocks: Sequence[slice]) -> Iterator[tuple[slice, list[Tensor]]]:
        cells, sizes = self.cells, [math.prod(shape) for shape in self.cells.shapes]
        is_finite = bool(concat_flat(self.scores).isfinite().all())
        kept = self._enlarged(blocks[0], is_finite) if len(blocks) == 1 else None
        if self.strength:
            spreads, own_shares = self._settings(sizes)
            pooled = [_pooled(*kept or self._enlarged(x, is_finite), cells) for x in blocks]
            sources = torch.cat([each for each, _ in pooled], 2)
            table = _diffused(sources, pooled[0][1], cells, self.apart, spreads)
        for block in blocks:
            values, confidence = kept or self._enlarged(block, is_finite)
            if self.strength:
                own = _each_row(own_shares, sizes, cells)[:, None]
                if confidence is not None:
                    own = own * confidence.clamp(max=1) / (1 - own + own * confidence.clamp(max=1))
                values = _Paint.apply(table[:, block].contiguous(), cells.slots).lerp(values, own)
            parts = zip(values.split(sizes), cells.shapes, strict=True)
            yield block, [part.unflatten(0, shape).permute(2, 0, 1) for part, shape in parts]

    def _enlarged(self, block: slice, is_finite: bool) -> tuple[Tensor, Tensor | None]:
        scores = self.scores
        if block != slice(None):
            scores = [each[block] for each in scores]
            if scores[0].is_cpu:
                trim_heap()  # glibc would keep the earlier blocks' memory, in gaps that none fits
        values, confidence = _enlarged(scores, self.weights or [None] * len(scores), self.cells)
        if not (is_finite or values.isfinite().all()):
            raise ValueError(
                "scores hold NaN or infinite values; replace them, or leave them out with mask="
            )
        return values, confidence

    def _settings(self, sizes: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return each image's `(B,)` lambda, and the share that a pixel keeps of its own score."""
        strength, crisp = self.strength, self.scores[0].new_full((len(sizes),), self.snap is False)
        if self.snap is None and self.weights is None:
            crisp = _sharpness(self.scores, sizes, self.cells).to(crisp.dtype) / max(strength, 1)
        spreads = strength * _SPREAD * (_CRISP_SPREAD / _SPREAD) ** crisp
        own = 1 - min(strength, 1) * (1 - _OWN_SHARE - (_CRISP_OWN_SHARE - _OWN_SHARE) * crisp)
        return spreads, own


@torch.no_grad()
def _sharpness(scores: Sequence[Tensor], sizes: Sequence[int], cells: CellBatch) -> Tensor:
    """`(B,)` in [0, 1]: high for fine scores that are mostly quite flat, as a reduced mask is.

    They have no noise to average away, and place an outline more exactly than cells can.
    """
    strides = np.sqrt([size / each[0].numel() for size, each in zip(sizes, scores, strict=True)])
    stacks = (
        [torch.stack(list(scores))]
        if len({x.shape for x in scores}) == 1
        else [x[None] for x in scores]
    )
    flat = []
    for stack in stacks:
        rows = stack[:, :, :: max(stack.shape[2] // 32, 1)].nan_to_num(0)
        steps = pad(rows.diff().abs(), (0, 1), value=torch.inf).amax(1).flatten(1)
        flat.append((steps < 1e-5 * rows.abs().amax((1, 2, 3))[:, None]).float().mean(1))
    fine = cells.upload(((_COARSE - strides) / (_COARSE - _FINE)).clip(0, 1), torch.float32)
    return fine * (4 * torch.cat(flat) - 1).clamp(0, 1)


def _each_row(values: Tensor, counts: Sequence[int], cells: CellBatch) -> Tensor:
    """Each image's value, as many times as it has rows."""
    if len(counts) == 1:
        return values
    return values.repeat_interleave(cells.upload(counts), output_size=sum(counts))


def _enlarged(
    scores: Sequence[Tensor], weights: Sequence[Tensor | None], cells: CellBatch
) -> tuple[Tensor, Tensor | None]:
    """`(P, C)` scores for all pixels end to end; and `(P, 1)` weights of mean 1, if given."""
    whole = not any(each.masked for each in cells.images)
    if (
        whole
        and weights[0] is None
        and len({(x.shape, y) for x, y in zip(scores, cells.shapes, strict=True)}) == 1
    ):
        return _bilinear(torch.stack(list(scores)), cells.shapes[0]), None
    values, confidence = zip(
        *map(_enlarged_one, scores, weights, cells.pixels, cells.images), strict=True
    )
    return torch.cat(values), None if weights[0] is None else torch.cat(confidence)


def _enlarged_one(
    scores: Tensor, weight: Tensor | None, pixels: Tensor, image: Cells
) -> tuple[Tensor, Tensor | None]:
    """A score that has no weight, or lies wholly on masked pixels, gives nothing."""
    size, coarse = (len(pixels), pixels.shape[1]), (scores.shape[1], scores.shape[2])
    kept, counts = (pixels >= 0).view(-1, 1), None
    if image.masked:
        counts = _touches(pixels >= 0, coarse).to(scores.dtype)
    if weight is not None and weight.shape == coarse:
        floored = weight + _MIN_CONFIDENCE * weight.detach().amax()
        counts = floored if counts is None else floored * counts
    if counts is None:
        values = _bilinear(scores[None], size)
    else:
        both = torch.cat([scores.where(counts > 0, 0) * counts, counts[None]])
        totals, mass = _bilinear(both[None], size).tensor_split([-1], 1)
        mass = mass if counts.requires_grad else mass.detach()  # or autograd would keep `totals`
        values = totals / mass.clamp(min=torch.finfo(mass.dtype).tiny) * kept
    if weight is None:
        return values, None
    confidence = _bilinear(weight[None, None], size) * kept
    return values, confidence * (kept.sum() / confidence.sum().clamp(min=1e-20))


def _touches(kept: Tensor, size: tuple[int, int]) -> Tensor:
    """`size` booleans: whether each place of that grid covers a kept pixel."""
    return reduce_by_means(kept[None].float(), size)[0] > 0


def _bilinear(maps: Tensor, size: tuple[int, int]) -> Tensor:
    """`(B, C, h, w)` to `(B * H * W, C)`. A pixel's channels lie together, for the next steps."""
    if maps.shape[2:] != size:
        maps = _interpolated(maps, size)
    return maps.permute(0, 2, 3, 1).flatten(0, 2)


def _interpolated(maps: Tensor, size: tuple[int, int]) -> Tensor:
    """Enlarge maps, halving the batch and then the channels while one call is too large."""
    batch, channels = maps.shape[:2]
    if batch * channels * math.prod(size) < _MAX_OUTPUTS or batch == channels == 1:
        maps = maps.contiguous(memory_format=torch.channels_last)
        return interpolate(maps, size, mode="bilinear")
    axis = 0 if batch > 1 else 1
    return torch.cat([_interpolated(half, size) for half in maps.chunk(2, axis)], axis)


def _pooled(values: Tensor, confidence: Tensor | None, cells: CellBatch) -> tuple[Tensor, Tensor]:
    """Sum the pixels' values over the cells, to `(B, C, D)`; and their weights, to `(B, C)`."""
    n_slots = cells.areas.numel() + len(cells.areas)
    if confidence is None:
        sums = cells.by_cell(_Pool.apply(values, cells.slots, n_slots))
        return sums, cells.areas.to(values.dtype)
    weighted = pad(values, (0, 1), value=1) * (confidence + _MIN_CONFIDENCE)
    sums = cells.by_cell(_Pool.apply(weighted, cells.slots, n_slots))
    return sums[..., :-1], sums[..., -1]


def _diffused(
    sources: Tensor, masses: Tensor, cells: CellBatch, apart: Tensor, spreads: Tensor
) -> Tensor:
    """Solve for y, with a row for each of `cells.slots`."""
    tables = [image.borders for image in cells.images]
    first = cells.repeated(np.arange(len(tables)) * masses.shape[1], tables)
    # A scale that lacks a border is not counted as evidence against it.
    strengths = gather(pad(apart.to(sources.dtype), (0, 1)), cells.border_edges).amax(1)
    odds = (1 - strengths) / (strengths + (1 - strengths) / _MAX_ODDS)
    edge_weights = (
        odds**_ODDS_POWER * cells.borders[:, 2] * _each_row(spreads, list(map(len, tables)), cells)
    )
    solution = diffuse(
        masses + (masses == 0), cells.borders[:, :2].T + first, edge_weights, sources
    )
    return pad(solution, (0, 0, 1, 0)).flatten(0, 1)


def _summed(rows: Tensor, slots: Tensor, count: int) -> Tensor:
    if rows.is_cpu:
        return torch.from_numpy(sums(slots.numpy(), rows.detach().contiguous().numpy(), count)).to(
            rows.dtype
        )
    return label_means(rows.T, slots, slots.new_ones(count), rows.dtype)


class _Pool(torch.autograd.Function):
    """`(P, C)` rows, summed by slot. It and `_Paint` are each other's backward pass."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, slots: Tensor, count: int) -> Tensor:
        ctx.slots = slots
        return _summed(rows, slots, count)

    @staticmethod
    def backward(ctx: Any, to_sums: Tensor) -> tuple[Tensor | None, ...]:
        return to_sums.index_select(0, ctx.slots), None, None


class _Paint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, slots: Tensor) -> Tensor:
        ctx.slots, ctx.count = slots, len(table)
        return table.index_select(0, slots)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, to_rows: Tensor) -> tuple[Tensor | None, ...]:
        return _summed(to_rows, ctx.slots, ctx.count), None
