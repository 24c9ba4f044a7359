"""Affinity propagation (Frey and Dueck 2007)."""

import torch
from torch import Tensor

from .kmeans import Clustering

_DAMPING = 0.8
_CHECK_EVERY = 10
_STABLE_CHECKS = 2
_MAX_STEPS = 1000


@torch.no_grad()
def affinity_propagation(similarity: Tensor, mask: Tensor) -> Clustering:
    """Label each point by its exemplar. A problem stops when its exemplars hold for 20 steps.

    Args:
        similarity: `(B, N, N)`, with each point's preference on the diagonal.
        mask: `(B, N)`, False for padding.
    """
    own = torch.eye(mask.shape[1], dtype=torch.bool, device=mask.device)
    similarity = similarity.where((mask[:, None] & mask[..., None]) | own, -1e20)
    responsibility, availability = torch.zeros_like(similarity), torch.zeros_like(similarity)
    exemplars, held = torch.zeros_like(mask), torch.zeros_like(mask[:, :1], dtype=torch.long)
    for step in range(1, _MAX_STEPS + 1 if mask.shape[1] > 1 else 2):
        offers = availability + similarity
        best, choice = offers.max(-1, keepdim=True)
        second = offers.scatter_(-1, choice, -1e20).amax(-1, keepdim=True)
        update = (similarity - best).scatter_(-1, choice, similarity.gather(-1, choice) - second)
        responsibility.lerp_(update, 1 - _DAMPING)
        support = responsibility.relu()
        _diagonal(support).copy_(_diagonal(responsibility))
        update = support.sum(1, keepdim=True) - support
        for_itself = _diagonal(update).clone()
        _diagonal(update.clamp_(max=0)).copy_(for_itself)
        availability.lerp_(update, 1 - _DAMPING)
        if step % _CHECK_EVERY == 0:
            found = (_diagonal(availability) + _diagonal(responsibility) > 0) & mask
            found = found.where(held < _STABLE_CHECKS, exemplars)
            same = (found == exemplars).all(1, keepdim=True) & found.any(1, keepdim=True)
            exemplars, held = found, (held + 1) * same
            if (held >= _STABLE_CHECKS).all():
                break
    labels = similarity.masked_fill(own, torch.inf).where(exemplars[:, None], -torch.inf).argmax(-1)
    return Clustering(labels, step < _MAX_STEPS, step)


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2)
