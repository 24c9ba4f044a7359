"""Principal components, with gradients that stay finite when variances repeat."""

from torch import Tensor

from .eigen import top_eigenpairs


def principal_components(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`(B, N, D)` points on their `count` leading axes, and the `(B, count)` energy of each."""
    scatter = points.mT @ points
    trace = scatter.diagonal(dim1=1, dim2=2).sum(-1, keepdim=True).detach() + 1e-12
    scatter = scatter / trace[..., None]
    sizes = [points.shape[-1]] * len(points)
    axes = top_eigenpairs(scatter.matmul, sizes, min(count, sizes[0]), scatter[..., 0])
    return points @ axes.vectors, axes.values * trace


def narrowed(points: Tensor, count: int = 16) -> Tensor:
    """At most `count` dimensions, for solvers whose cost grows with their square."""
    return points if points.shape[-1] <= count else principal_components(points, count)[0]
