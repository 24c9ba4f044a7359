"""The optimiser and schedule that every part of the model is fitted with."""

import copy
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn
from tqdm import tqdm

from .checkpoint import Checkpoint

_WARM_UP_STEPS = 50
_SAVE_EVERY = 200
_RATES = 0.02, 0.004  # of Muon and of AdamW

Losses = Callable[[range], Iterable[Tensor]]
"""The loss at each of some steps. It must depend on a step's number, and not on earlier steps."""


def minimise(
    module: nn.Module,
    losses: Losses,
    steps: int,
    stage: str,
    checkpoint: Checkpoint,
    learning_rate_scale: float = 1.0,
) -> None:
    """Minimise a stochastic loss: Muon on hidden weights, AdamW on biases and heads.

    It goes on from the checkpoint's state of this stage, and ends where an unbroken run would.
    """
    hidden: list[Tensor] = []
    others: list[Tensor] = []
    for name, parameter in module.named_parameters():
        (hidden if parameter.ndim == 2 and "head" not in name else others).append(parameter)
    optimisers = [
        torch.optim.Muon(hidden, weight_decay=0.03),
        torch.optim.AdamW(others, weight_decay=0.01),
    ]
    parts: list[nn.Module | torch.optim.Optimizer] = [module, *optimisers]
    done, states = checkpoint.stages.get(stage, (0, []))
    for part, state in zip(parts, states, strict=False):
        part.load_state_dict(state)

    module.requires_grad_(True)
    left = range(done, steps)
    bar = tqdm(losses(left), stage, steps, initial=done, disable=None)
    for step, loss in zip(left, bar, strict=True):
        loss.backward()
        share = min((step + 1) / _WARM_UP_STEPS, 1 - step / steps)
        for optimiser, rate in zip(optimisers, _RATES, strict=True):
            optimiser.param_groups[0]["lr"] = learning_rate_scale * rate * share
            optimiser.step()
            optimiser.zero_grad()
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
            states = [copy.deepcopy(part.state_dict()) for part in parts]
            checkpoint.save(stage, (step + 1, states))
    module.requires_grad_(False)
