"""Top eigenpairs by Chebyshev-filtered subspace iteration (Zhou, Saad et al. 2006)."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.transfers import upload
from .batches import eigh, from_float64, size_mask, to_float64, uniform
from .conjugate_gradient import conjugate_gradient

Operator = Callable[[Tensor], Tensor]

_MAX_ROUNDS = 100
_MAX_DEGREE = 40
_REFRESH = 1e-3
_MAX_GAIN = math.log(1e5)  # more would lose a block's last columns to float32 rounding


class Eigenpairs(NamedTuple):
    """What the eigensolver found.

    Attributes:
        values: `(B, k)`, falling; zero past a problem's size.
        vectors: `(B, N, k)`, orthonormal; zero in padding and past a problem's size.
        steps: how many times the operator was applied.
        search: a start for a nearby problem.
    """

    values: Tensor
    vectors: Tensor
    converged: bool
    steps: int
    search: "Search | None" = None


class Search(NamedTuple):
    """The state of the iteration: its `(B, N, m)` block, and what it will filter next."""

    block: Tensor
    cut: np.ndarray
    degree: np.ndarray

    def of(self, problems: Tensor, chosen: np.ndarray) -> "Search":
        """Select some problems of the batch, given both as their places and as a mask."""
        return Search(self.block.index_select(0, problems), self.cut[chosen], self.degree[chosen])

    def alone(self, problem: int, size: int) -> "Search":
        """Select one problem, without its padding."""
        own = slice(problem, problem + 1)
        return Search(self.block[own, :size], self.cut[own], self.degree[own])


def top_eigenpairs(
    apply: Operator,
    sizes: Sequence[int],
    count: int,
    like: Tensor,
    *,
    tolerance: float | None = None,
    start: Search | None = None,
    leeway: float = 0,
    width: int | None = None,
    dense: bool = False,
) -> Eigenpairs:
    """The `count` largest eigenpairs of each of B symmetric operators with spectra in [0, 1].

    Each problem stops on its own residual, so the rest of the batch does not change its result.
    Gradients reach whatever `apply` closes over, through the solution and not the iterations.

    Args:
        apply: `(B, N, m)` to `(B, N, m)`; it keeps rows of padding at zero.
        sizes: the size of each problem.
        like: `(B, N)`; gives the padded size, the dtype and the device.
        tolerance: on |Av - lambda v|; by default 1e-5, or 1e-11 in float64.
        width: of the block that is iterated; by default about half as much again as `count`.
        start: the `search` of a nearby problem's solution.
        leeway: raises the tolerance to this share of 1 - lambda, for the last pair. A vector's
            error is its residual over the gaps, which are in proportion to that.
        dense: for a Gram matrix: use `eigh` at any size, and in the dtype of `like`.
    """
    if tolerance is None:
        tolerance = 1e-11 if like.dtype == torch.float64 else 1e-5
    width = width or 8 * math.ceil((count + max(4, count // 2)) / 8)
    small = np.array(sizes) <= (math.inf if dense else 3 * width)
    with torch.no_grad():
        mask = size_mask(sizes, like.shape[1], like.device)[..., None]
        noise = uniform((like.shape[1], width), 0, like) - 0.5
        if small.all():
            pairs = _dense(apply, mask, max(sizes), count, like, crowded=not dense)
        else:
            start = start or Search(noise * mask, np.full(len(like), 0.9), np.full(len(like), 18))
            pairs = _iterate(apply, start, count, small, tolerance, leeway)
            if small.any():
                exact = _dense(apply, mask, int(np.array(sizes)[small].max()), count, like)
                use = upload(small, like.device)[:, None]
                pairs = pairs._replace(
                    values=exact.values.where(use, pairs.values),
                    vectors=exact.vectors.where(use[..., None], pairs.vectors),
                )
        flipped = noise[:, 0] @ pairs.vectors < 0  # signs would otherwise vary by device
        vectors = pairs.vectors.neg().where(flipped[:, None], pairs.vectors)
    return with_gradients(pairs._replace(vectors=vectors), apply)


def joined(parts: Sequence[Eigenpairs], size: int) -> Eigenpairs:
    """The solutions of single problems as one batch, padded to `size` rows."""

    def stacked(blocks: Iterable[Tensor]) -> Tensor:
        return torch.cat([pad(each, (0, 0, 0, size - each.shape[1])) for each in blocks])

    values, vectors, converged, steps, searches = zip(*parts, strict=True)
    search = None
    if all(searches):
        blocks, cuts, degrees = zip(*searches, strict=True)
        search = Search(stacked(blocks), np.concatenate(cuts), np.concatenate(degrees))
    return Eigenpairs(torch.cat(values), stacked(vectors), all(converged), max(steps), search)


def with_gradients(pairs: Eigenpairs, apply: Operator) -> Eigenpairs:
    """Connect a solution, for autograd, to the tensors that its operator closes over."""
    if not (torch.is_grad_enabled() and (product := apply(pairs.vectors)).requires_grad):
        return pairs
    values, vectors = _Implicit.apply(product, pairs.values, pairs.vectors, apply)
    return pairs._replace(values=values, vectors=vectors)


def _dense(
    apply: Operator, mask: Tensor, size: int, count: int, like: Tensor, crowded: bool = True
) -> Eigenpairs:
    """A graph's top eigenvalues are crowded together, and take float64 to tell apart."""
    size = max(size, 1)
    identity = torch.eye(mask.shape[1], size, dtype=like.dtype, device=like.device)
    matrix = apply(identity * mask)[:, :size] - identity[:size] * ~mask[:, :size]  # padding last
    values, vectors = eigh(to_float64(matrix) if crowded else matrix)
    values, vectors = (from_float64(each.flip(-1)[..., :count], like) for each in (values, vectors))
    vectors = vectors * mask[:, :size] * (values > -0.5)[:, None]
    missing = count - values.shape[1]
    values = pad(values.clamp(min=0), (0, missing))
    vectors = pad(vectors, (0, missing, 0, mask.shape[1] - size))
    return Eigenpairs(values, vectors, True, 1)


def _iterate(
    apply: Operator, start: Search, count: int, done: np.ndarray, least: float, leeway: float
) -> Eigenpairs:
    steps, (block, cut, degree) = 0, start
    for number in range(_MAX_ROUNDS):
        degree = degree * ~done
        block = _filter(apply, block, cut, degree)
        steps += int(degree.max()) + 1
        values, block, product = _rayleigh_ritz(apply, block, count)
        error = product.addcmul_(block[..., :count], values[:, None, :count], value=-1)
        worst = error.square_().sum(1).amax(1)
        status = torch.stack([worst, values[:, count - 1], values[:, -1]]).cpu().numpy()
        squared, wanted, last = status.astype(float)
        residual = np.sqrt(squared)
        tolerance = np.maximum(least, leeway * (1 - wanted))
        done = done | (residual <= tolerance)
        # A first cut that was too high may have had a root at a wanted eigenvalue, and wiped out
        # its vector. A little of the start brings it back.
        if number == 0 and (overshot := (wanted < cut) & ~done).any():
            share = upload(_REFRESH * overshot[:, None, None], block.device, block.dtype)
            block = block.addcmul(start.block, share)
        cut, degree = _plan(residual, wanted, last, np.where(done, least, tolerance))
        if done.all():
            break
    search = Search(block, cut, degree)
    return Eigenpairs(values[:, :count], block[..., :count], bool(done.all()), steps, search)


def _plan(
    residual: np.ndarray, wanted: np.ndarray, last: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The interval [0, cut] to damp next, and a degree that should just reach the tolerance."""
    cut = np.clip(np.minimum(last, wanted - 1e-3), 1e-3, None)
    allowed = _MAX_GAIN / np.arccosh(2 / cut - 1)
    rate = np.arccosh(np.maximum(2 * wanted / cut - 1, 1 + 1e-9))
    needed = np.log(8 * np.maximum(residual / tolerance, 1)) / rate
    return cut, np.clip(np.minimum(allowed, needed + 1), 1, _MAX_DEGREE).astype(int)


def _filter(apply: Operator, block: Tensor, cut: np.ndarray, degree: np.ndarray) -> Tensor:
    """T_degree(2 A / cut - 1) block, up to sign.

    With s_n = T_(n+1) + T_n the recurrence is s_n = (4 / cut) A T_n - s_(n-1). A zero factor
    leaves a problem waiting, so each can have a degree of its own.
    """
    age = np.arange(-degree.max(), 0)[:, None] + degree
    factors = np.where(age < 0, 0, np.where(age == 0, 2, 4)) / cut
    first, *others = upload(factors[..., None, None], block.device, block.dtype).unbind()
    pair_sum = apply(block) * first
    block = torch.sub(block, pair_sum, out=torch.empty_like(pair_sum))  # laid out as `apply` likes
    for factor in others:  # signs alternate, so that both updates can be made in place
        block.sub_(pair_sum.addcmul_(apply(block), factor))
    return block


def _rayleigh_ritz(apply: Operator, block: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Ritz values, Ritz vectors, and the operator applied to the first `count` of them."""
    product, basis = apply(block), to_float64(block)
    gram, projected = basis.mT.bmm(basis), basis.mT.bmm(to_float64(product))
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e3 * torch.finfo(gram.dtype).eps).add_(1e-30)
    lower = torch.linalg.cholesky_ex(gram).L
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    whiten = torch.linalg.solve_triangular(lower, identity, upper=False)
    values, rotation = eigh(whiten.bmm(projected).bmm(whiten.mT))
    change = from_float64(whiten.mT.bmm(rotation.flip(-1)), block)
    return from_float64(values.flip(-1), block), block.bmm(change), product.bmm(change[..., :count])


class _Implicit(torch.autograd.Function):
    """First-order perturbation theory: a change dA moves the eigenpairs only through dA V.

    Each 1 / gap is smoothed to gap / (gap^2 + s^2), with s = 1e-5 (1e-10 in float64).
    """

    @staticmethod
    def forward(
        ctx: Any, product: Tensor, values: Tensor, vectors: Tensor, apply: Operator
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(values, vectors)
        ctx.operator = apply
        return values.clone(), vectors.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, to_values: Tensor, to_vectors: Tensor) -> tuple[Tensor | None, ...]:
        values, vectors = ctx.saved_tensors
        smoothing, tolerance = (1e-10, 1e-10) if values.dtype == torch.float64 else (1e-5, 1e-3)

        def outside(block: Tensor) -> Tensor:
            return torch.baddbmm(block, vectors, vectors.mT @ block, alpha=-1)

        with torch.autocast(values.device.type, enabled=False):
            gaps = values[:, None, :] - values[:, :, None]
            inside = (vectors.mT @ to_vectors) * gaps / (gaps.square() + smoothing**2)
            gradient = vectors @ (inside + to_values.diag_embed())
            to_vectors = to_vectors * (vectors != 0).any(1, keepdim=True)
            to_vectors = to_vectors * (vectors != 0).any(2, keepdim=True)
            used = (to_vectors != 0).any(1).any(0).cpu().nonzero()
            if len(used):
                last = int(used[-1]) + 1
                shifts = values[:, None, :last] + smoothing
                # Lifting the found subspace keeps the system definite despite rounding.

                def shifted(block: Tensor) -> Tensor:
                    lifted = vectors @ ((vectors.mT @ block) * 2)
                    return lifted.addcmul_(shifts, block).sub_(ctx.operator(block))

                rhs = outside(to_vectors[..., :last])
                solution = conjugate_gradient(shifted, rhs, 1, tolerance, 1000)
                gradient[..., :last] += outside(solution)
        return gradient, None, None, None
