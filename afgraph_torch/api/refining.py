"""`refine` on many channels, which are written into the result a block at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..engine.precision import full_precision
from ..images.layout import Layout
from ..partition.refinement import Refinement
from ..partition.solution import Solution


def refined_in_blocks(
    parts: Sequence[Solution],
    refinement_of: Callable[[Solution], Refinement],
    layout: Layout,
    device: torch.device,
) -> Tensor | list[Tensor]:
    """Return the results in that layout. Nothing else of their size is ever held."""
    shapes, results = [shape for part in parts for shape in part.cells.shapes], list[Tensor]()
    is_stack = layout is Layout.STACKED
    for part in parts:
        with full_precision(part.cells.device):
            refinement = refinement_of(part)
            if not results:
                count, like = len(refinement.scores[0]), refinement.scores[0]
                sizes = (
                    [(len(shapes), count, *shapes[0])]
                    if is_stack
                    else [(count, *x) for x in shapes]
                )
                results = [torch.empty(size, dtype=like.dtype, device=device) for size in sizes]
            for channels, blocks in refinement.blocks():
                for place, block in zip(part.places, blocks, strict=True):
                    which, index = (0, (place, channels)) if is_stack else (place, (channels,))
                    results[which] = _Fill.apply(results[which], block.to(device), index)
    return results if layout is Layout.LIST else results[0]


class _Fill(torch.autograd.Function):
    """Fills a part of an empty tensor. Assigning to a slice would copy the whole gradient."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, block: Tensor, index: tuple[int | slice, ...]) -> Tensor:
        ctx.index = index
        ctx.mark_dirty(result)
        result[index] = block
        return result

    @staticmethod
    def backward(ctx: Any, to_result: Tensor) -> tuple[Tensor | None, ...]:
        return to_result, to_result[ctx.index], None
