"""The optimiser and schedule that every part of the model is fitted with."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from tqdm import trange


def descend(module: nn.Module, loss: Callable[[], Tensor], steps: int, title: str) -> None:
    """Minimise a stochastic `loss`: Muon on hidden weights, AdamW on biases and heads."""
    hidden: list[Tensor] = []
    others: list[Tensor] = []
    for name, parameter in module.named_parameters():
        (hidden if parameter.ndim == 2 and "head" not in name else others).append(parameter)
    optimisers = [
        torch.optim.Muon(hidden, lr=0.02, weight_decay=0.03),
        torch.optim.AdamW(others, lr=0.004, weight_decay=0.01),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda t: min((t + 1) / 50, 1 - t / steps))
        for each in optimisers
    ]
    module.requires_grad_(True)
    for _ in trange(steps, desc=title, disable=None):
        loss().backward()
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
    module.requires_grad_(False)
