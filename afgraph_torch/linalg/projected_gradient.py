"""Spectral projected gradient (Birgin, Martinez and Raydan 2000) for the problem of Eq. 5.

On a row's support the Hessian has a few large eigenvalues, and all the others equal alpha. Step
lengths after Barzilai and Borwein (1988) suit such a spectrum better than momentum does.
"""

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import download, upload
from .simplex import Quadratic

_STEPS_A_ROUND = 24  # between two checks of the duality gaps
_FAR, _TINY = 1e20, 1e-36
_MIN_RATE = 1e-9  # in case rounding makes a curvature negative

# From a cold start, alpha begins this large and is divided by that factor in every round.
_FIRST_ALPHA, _CONTINUATION = 0.03, 1.7

_SETTLED = 1e-3  # a row that a round moves less far waits for the last alpha

_RELAXATION = 1.9  # a step may go this many times as far as its line's minimum, and still descend
_LEVEL_PASSES = 2
_FEW_VALUES = 2000  # under which sorting them takes less time than the calls of those passes
_MAX_PADDING = 30_000  # values of padding that cost a CPU as much as the calls for another table


def projected_gradient(
    problem: Quadratic,
    start: Tensor,
    unfinished: Tensor,
    max_gap: float,
    max_steps: int,
    is_cold: bool,
) -> tuple[Tensor, bool, int]:
    """Step until every row's duality gap is closed. Rows drop out as they finish.

    Args:
        start: `(B, N, N)`, a point of the simplex in each row.
        unfinished: `(B, N)`, the rows to solve.
        is_cold: whether `start` is far from the solution. Alpha then falls to its value in stages,
            each of which is better conditioned than the next, and needs only single precision.

    Returns:
        The weights, whether all gaps are under `max_gap`, and the steps made.
    """
    weights, size = start.flatten(0, 1).clone(), start.shape[1]
    bounds = problem.kernel.abs().sum(-1).amax(-1) + max(_FIRST_ALPHA, problem.alpha)
    rates = (1 / bounds).repeat_interleave(size)[:, None]
    is_open, mask = download(unfinished.clone(), problem.mask)
    widths = (mask * np.arange(1, size + 1)).max(1)
    alpha = max(_FIRST_ALPHA, problem.alpha) if is_cold else problem.alpha
    steps, count = 0, min(_STEPS_A_ROUND * is_cold, max_steps)  # a warm start is checked first
    is_moving = is_open.copy()
    while is_open.any():
        is_final = alpha == problem.alpha
        for rows in _groups(is_open if is_final else is_moving, widths, start.is_cpu):
            places, width = upload(rows, start.device), widths[rows[:, 0] // size].max()
            part = _part_of(problem, places, width)
            before = weights[places, :width]
            own, rate = _descend(part, alpha, before, rates[places], count)
            weights[places, :width], rates[places] = own, rate
            if is_final:
                (is_open.ravel()[rows],) = download(part.gap(own) > max_gap)
            else:
                (is_moving.ravel()[rows],) = download((own - before).norm(dim=-1) > _SETTLED)
        steps, alpha = steps + count, max(alpha / _CONTINUATION, problem.alpha)
        if not (count := min(_STEPS_A_ROUND, max_steps - steps)):
            break
    return weights.view_as(start), not is_open.any(), steps


def _groups(is_open: np.ndarray, widths: np.ndarray, may_split: bool) -> list[np.ndarray]:
    """The open rows as `(G, m)` tables of their flat places, with one problem's in each line.

    If it `may_split`, problems of like width share a table. A problem may fill several lines,
    and its last row is repeated to fill the last of them.
    """
    problems = np.flatnonzero(is_open.any(1))
    parts: list[list[int]] = []
    padding = 0
    for number in problems[np.argsort(-widths[problems], kind="stable")]:
        padding += is_open[number].sum() * (widths[parts[-1][0]] - widths[number]) if parts else 0
        if not parts or (may_split and padding > _MAX_PADDING):
            parts.append([])
            padding = 0
        parts[-1].append(number)
    tables = []
    for part in parts:
        length, lines = -(-is_open[part].sum() // (4 * len(part))), []
        for number in part:
            rows = number * is_open.shape[1] + np.flatnonzero(is_open[number])
            lines.append(rows[np.arange(len(rows) + -len(rows) % length).clip(max=len(rows) - 1)])
        tables.append(np.concatenate(lines).reshape(-1, length))
    return tables


def _part_of(problem: Quadratic, places: Tensor, width: int) -> Quadratic:
    """Each line of `places` as a problem of its own, in the first `width` columns."""
    owners, offset = places[:, 0] // problem.mask.shape[1], problem.offset.flatten(0, 1)
    part = problem._replace(offset=offset[places, :width], mask=problem.mask[owners, :width])
    if problem.factor is None:
        return part._replace(kernel=problem.kernel[owners, :width, :width])
    return part._replace(factor=problem.factor[owners, :width])  # the kernel is then not used


def _descend(
    problem: Quadratic, alpha: float, start: Tensor, rate: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """`count` steps with that alpha. Each is shortened where it would not descend.

    The last rows are so few that the number of calls sets the pace, so each step makes few.
    """
    slope = problem.times_kernel(start).add_(problem.offset).add_(start, alpha=alpha)
    # A constant in a row of the slope changes nothing. Without it, the threshold stays near 0.
    slope.sub_((slope * start).sum(-1, keepdim=True))
    slope.masked_fill_(~problem.mask[:, None], _FAR)
    weights = start.clone()
    if alpha > problem.alpha:
        slope, weights, rate = slope.float(), weights.float(), rate.float()
        name = "kernel" if problem.factor is None else "factor"
        problem = problem._replace(**{name: getattr(problem, name).float()})
    across = None if problem.factor is None else problem.factor.mT.contiguous()
    projection, tiny = _Projection(weights), weights.new_full((), _TINY)
    change, slope = (both := torch.stack([slope, slope])).unbind()
    curvature, descent = (dots := both.new_empty(2, *rate.shape)).unbind()
    step, scratch = torch.empty_like(weights), torch.empty_like(both)
    moved, product, step_across = torch.empty_like(step), scratch[0], step.mT
    for number in range(count):
        torch.addcmul(weights, rate, slope, value=-1, out=step)
        if number == count - 1 or step.numel() < _FEW_VALUES:
            projection.exact(step)
        else:
            projection.approximate(step, product)
        torch.sign(step, out=moved)
        step.sub_(weights)
        if across is None:
            torch.baddbmm(step, step, problem.kernel, beta=alpha, out=change)
        else:  # a CPU is twice as quick at a thin product if its result is wide, and not tall
            torch.baddbmm(step, across.bmm(step_across).mT, across, beta=alpha, out=change)
        torch.sum(torch.mul(both, step, out=scratch), -1, keepdim=True, out=dots)
        length = tiny.addcdiv(descent, curvature.add_(tiny), value=-_RELAXATION).clamp_(0, 1)
        weights.addcmul_(length, step)
        on_support = torch.mul(change, moved, out=product).sum(-1, keepdim=True)
        change.addcdiv_(on_support, moved.sum(-1, keepdim=True), value=-1)
        slope.addcmul_(length, change)
        size = change.mul_(moved).mul_(change).sum(-1, keepdim=True)
        rate = curvature.div(size).clamp_(_MIN_RATE, 1 / alpha)
    weights = weights.to(start.dtype)
    return weights / weights.sum(-1, keepdim=True), rate.to(start.dtype)


class _Projection:
    """Onto the simplex, in place, for rows whose padding lies far below their other values."""

    def __init__(self, like: Tensor) -> None:
        shares = 1 / torch.arange(1, like.shape[-1] + 1, dtype=like.dtype, device=like.device)
        self._shares, self._offsets, self._one, self._least = shares, -shares, shares[0], shares[-1]

    def exact(self, values: Tensor) -> None:
        """Project onto the simplex exactly, by sorting."""
        totals = values.sort(descending=True).values.cumsum_(-1)
        values.sub_(self._offsets.addcmul(totals, self._shares).amax(-1, keepdim=True)).relu_()

    def approximate(self, values: Tensor, scratch: Tensor) -> None:
        """Project by Michelot's (1986) iteration, which is exact once it has the support."""
        values.sub_(values.amax(-1, keepdim=True).sub_(self._least).clamp_(max=0))
        for _ in range(_LEVEL_PASSES):
            excess = torch.clamp(values, min=0, out=scratch).sum(-1, keepdim=True).sub_(self._one)
            values.addcdiv_(excess, scratch.sign_().sum(-1, keepdim=True), value=-1)
        values.relu_().div_(values.sum(-1, keepdim=True))
