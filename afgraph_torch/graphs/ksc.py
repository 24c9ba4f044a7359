"""The kernel spectral clustering graph (Algorithm 3)."""

from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from ..engine.transfers import download, upload
from ..linalg.batches import squared_distances, symmetric_product, warn_unless
from ..linalg.eigen import Eigenpairs, Search, top_eigenpairs
from ..linalg.simplex_qp import SimplexQP
from ..released import Restorable
from .kernels import GaussianKernel, LinearKernel, PolynomialKernel
from .nodes import Nodes
from .selection import N_GROUPS

_DELTA = 1e-3
_TOLERANCE = 5e-3  # of the eigenvectors, whose cost moves Z by only a few hundredths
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

    def _alternate(
        self, problem: SimplexQP, z: Tensor, sizes: Sequence[int]
    ) -> tuple[Tensor, bool]:
        """Z, and whether its last problems were solved. A scale drops out once it has settled."""
        scales, current = torch.arange(len(z), device=z.device), z
        search, converged = None, True
        for _ in range(_MAX_ROUNDS):
            modes = _lowest_modes(current, sizes, search)
            solution = problem.solve(squared_distances(modes.vectors * (self.beta / 2) ** 0.5))
            weights, converged = solution.weights, converged and solution.converged
            z = weights if len(weights) == len(z) else z.index_copy(0, scales, weights)
            (moving,) = download(_size(weights - current) > _DELTA * _size(current))
            if not moving.any():
                return z, converged
            kept = upload(np.flatnonzero(moving), z.device)
            scales, current = scales.index_select(0, kept), weights.index_select(0, kept)
            sizes = list(compress(sizes, moving))
            search = modes.search and modes.search.of(kept, moving)
            problem.keep(kept)
        warn_unless(False, "the KSC alternation")
        return z, converged


def _size(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices.detach(), dim=(1, 2))


def _lowest_modes(z: Tensor, sizes: Sequence[int], start: Search | None) -> Eigenpairs:
    """The lowest eigenvectors of L = D - W, as the top ones of I - L / (2 max D)."""
    weights = z + z.mT
    degree = weights.sum(-1)
    bound = 2 * (degree - weights.diagonal(dim1=1, dim2=2)).detach().amax(1, True).clamp(min=1)
    matrix = weights / bound[..., None]
    matrix.diagonal(dim1=1, dim2=2).add_(1 - degree / bound)
    pairs = top_eigenpairs(
        partial(symmetric_product, matrix),
        sizes,
        N_GROUPS,
        degree,
        tolerance=None if z.dtype == torch.float64 else _TOLERANCE,
        start=start,
    )
    warn_unless(pairs.converged, "the eigensolver of the KSC graph")
    return pairs
