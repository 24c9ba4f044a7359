"""The kernel spectral clustering graph (Algorithm 3)."""

from functools import partial

import torch
from torch import Tensor, nn

from ..linalg.batches import squared_distances, symmetric_product, warn_unless
from ..linalg.eigen import Eigenpairs, top_eigenpairs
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
        solution, indicator = problem.solve(), None
        points = nodes.features.new_zeros(())
        moving = torch.ones_like(nodes.mask[:, :1, None])
        for _ in range(_MAX_ROUNDS if self.beta else 0):
            previous = solution.weights
            indicator = _lowest_modes(previous, nodes, indicator)
            # A scale that has settled keeps its cost, whatever its batch mates still need.
            points = (indicator.vectors * (self.beta / 2) ** 0.5).where(moving, points)
            solution = problem.solve(squared_distances(points))
            moving = moving & (_size(solution.weights - previous) > _DELTA * _size(previous))
            if not moving.any():
                break
        else:
            warn_unless(not self.beta, "the KSC alternation")
        warn_unless(solution.converged, "the simplex QP")
        return (solution.weights + solution.weights.mT) / 2


def _size(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices.detach(), dim=(1, 2), keepdim=True)


def _lowest_modes(z: Tensor, nodes: Nodes, before: Eigenpairs | None) -> Eigenpairs:
    """The lowest eigenvectors of L = D - W, as the top ones of I - L / (2 max D)."""
    weights = z + z.mT
    degree = weights.sum(-1)
    bound = 2 * (degree - weights.diagonal(dim1=1, dim2=2)).detach().amax(1, True).clamp(min=1)
    matrix = weights / bound[..., None]
    matrix.diagonal(dim1=1, dim2=2).add_(1 - degree / bound)
    pairs = top_eigenpairs(
        partial(symmetric_product, matrix),
        nodes.sizes,
        N_GROUPS,
        degree,
        tolerance=None if z.dtype == torch.float64 else _TOLERANCE,
        start=None if before is None else before.search,
    )
    warn_unless(pairs.converged, "the eigensolver of the KSC graph")
    return pairs
