"""The kernels of Table II, each scaled to a largest entry of 1 and zero for padding."""

import math

import torch
from torch import Tensor, nn

from ..linalg.batches import squared_distances, to_float64
from ..linalg.principal import reduce_dimensions
from .nodes import Nodes


class LinearKernel(nn.Module):
    """x'y, on at most 16 principal components. It returns the factor P of K = P P'."""

    factored = True

    def forward(self, nodes: Nodes) -> Tensor:
        features = reduce_dimensions(nodes.features) * nodes.mask[..., None]
        largest = features.square().sum(-1, keepdim=True).amax(1, keepdim=True)
        return features * largest.clamp(min=1e-12).rsqrt()


class PolynomialKernel(nn.Module):
    """(a + x'y)^b, as `(G, N, N)`."""

    factored = False

    def __init__(self, offset: float, degree: int) -> None:
        super().__init__()
        self.offset, self.degree = offset, degree

    def forward(self, nodes: Nodes) -> Tensor:
        features = _exact(nodes)
        base = (self.offset + features @ features.mT) * _pairs(nodes, features)
        return (base / base.amax((1, 2), keepdim=True).clamp(min=1e-12)) ** self.degree


class GaussianKernel(nn.Module):
    """exp(-|x - y|^2 / (t d_max^2)), as `(G, N, N)`. The width t can be learned."""

    factored = False

    def __init__(self, width: float) -> None:
        super().__init__()
        self.log_width = nn.Parameter(torch.tensor(math.log(width)))

    def forward(self, nodes: Nodes) -> Tensor:
        features = _exact(nodes)
        pairs = _pairs(nodes, features)
        distances = squared_distances(features) * pairs
        largest = distances.amax((1, 2), keepdim=True).clamp(min=1e-12)
        width = self.log_width.to(distances.device).double().exp()
        return torch.exp(-distances / (width * largest)) * pairs


def _exact(nodes: Nodes) -> Tensor:
    """Rounding a kernel to float32 would add eigenvalues as large as alpha."""
    return to_float64(nodes.features)


def _pairs(nodes: Nodes, like: Tensor) -> Tensor:
    mask = nodes.mask.to(like.device)
    return mask[:, None] & mask[..., None]
