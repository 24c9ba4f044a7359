"""The kernel spectral clustering graph (Algorithm 3)."""

from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from ..compat.hook import Restorable
from ..engine.transfers import upload
from ..linalg.batches import squared_distances, symmetric_product, warn_unless
from ..linalg.eigen import Eigenpairs, Search, top_eigenpairs
from ..linalg.simplex_qp import SimplexQP
from .kernels import GaussianKernel, LinearKernel, PolynomialKernel
from .nodes import Nodes
from .selection import N_GROUPS

_DELTA = 1e-3
_TIGHT, _LOOSE, _EXACT = 1e-3, 2e-2, 1e-11  # residuals of P; the last is for float64
_MAX_ROUNDS = 100


class KSCGraph(Restorable, nn.Module):
    """The KSC graph: Z by Eq. 5, in turn with the c lowest eigenvectors P of its Laplacian."""

    def __init__(
        self,
        kernel: LinearKernel | PolynomialKernel | GaussianKernel,
        alpha: float,
        beta: float,
        newton: bool = True,
    ) -> None:
        super().__init__()
        self.kernel, self.alpha, self.beta, self.newton = kernel, alpha, beta, newton

    @property
    def min_batch(self) -> int:
        """Projected gradient's last steps are made on a few rows, so images should share them."""
        return 1 if self.newton else 4

    def forward(self, nodes: Nodes) -> Tensor:
        """`(G, N, N)`: W = (Z + Z') / 2."""
        dtype = nodes.features.dtype
        problem = SimplexQP(
            self.kernel(nodes), nodes.mask, self.alpha, dtype, self.kernel.factored, self.newton
        )
        solution = problem.solve()
        z, converged = solution.weights, solution.converged
        if self.beta:
            z, converged = self._alternate(problem, z, nodes.sizes)
        warn_unless(converged, "the simplex QP")
        return (z + z.mT) / 2

    @property
    def _tolerance(self) -> float:
        """An error in P moves Z in proportion to beta / alpha. This keeps that within the QP's."""
        return min(max(2 * _TIGHT * self.alpha / self.beta, _TIGHT), _LOOSE)

    def _alternate(
        self, problem: SimplexQP, z: Tensor, sizes: Sequence[int]
    ) -> tuple[Tensor, bool]:
        """Z, and whether its last problems were solved. A scale drops out once it has settled.

        It also has if P still solves the new eigenproblem, since the next Z would be this one.
        """
        tolerance = _EXACT if z.dtype == torch.float64 else self._tolerance
        scales, current, matrix = torch.arange(len(z), device=z.device), z, _flipped_laplacian(z)
        search, converged = None, True
        for _ in range(_MAX_ROUNDS):
            modes = _lowest_modes(matrix, sizes, tolerance, search)
            solution = problem.solve(squared_distances(modes.vectors * (self.beta / 2) ** 0.5))
            weights, converged = solution.weights, converged and solution.converged
            z = weights if len(weights) == len(z) else z.index_copy(0, scales, weights)
            matrix = _flipped_laplacian(weights)
            changed = _size(weights - current) > _DELTA * _size(current)
            stale = _residual(matrix, modes.vectors) > 2 * tolerance  # the solver left up to half
            moving = (changed & stale).cpu().numpy()
            if not moving.any():
                return z, converged
            kept = upload(np.flatnonzero(moving), z.device)
            scales, current, matrix = (x.index_select(0, kept) for x in (scales, weights, matrix))
            sizes = list(compress(sizes, moving))
            search = modes.search and modes.search.of(kept, moving)
            problem.keep(kept)
        warn_unless(False, "the KSC alternation")
        return z, converged


def _size(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices.detach(), dim=(1, 2))


def _flipped_laplacian(z: Tensor) -> Tensor:
    """I - L / (2 max D), whose top eigenvectors are the lowest of L = D - W."""
    weights = z + z.mT
    degree = weights.sum(-1)
    bound = 2 * (degree - weights.diagonal(dim1=1, dim2=2)).detach().amax(1, True).clamp(min=1)
    matrix = weights / bound[..., None]
    matrix.diagonal(dim1=1, dim2=2).add_(1 - degree / bound)
    return matrix


def _lowest_modes(
    matrix: Tensor, sizes: Sequence[int], tolerance: float, start: Search | None
) -> Eigenpairs:
    product = partial(symmetric_product, matrix)
    pairs = top_eigenpairs(product, sizes, N_GROUPS, matrix[:, 0], tolerance=tolerance, start=start)
    warn_unless(pairs.converged, "the eigensolver of the KSC graph")
    return pairs


@torch.no_grad()
def _residual(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The longest Av - (v'Av) v of each problem."""
    product = symmetric_product(matrix, vectors)
    error = product.addcmul(vectors, (product * vectors).sum(1, keepdim=True), value=-1)
    return torch.linalg.vector_norm(error, dim=1).amax(1)
