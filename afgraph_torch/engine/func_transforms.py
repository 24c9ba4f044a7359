"""Use under `torch.func.grad`, whose wrapped tensors neither NumPy nor a compiled kernel can read.

A call is made one step of the transform. Inside that step the tensors are plain ones, ordinary
autograd records the work, and the step's backward pass replays that record.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

_ATTRIBUTE = "_transformed_inputs"


def is_transforming() -> bool:
    """Tell whether the caller runs under a transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


class Lazy:
    """A base for results whose methods go on computing from their call's inputs."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != _ATTRIBUTE}


@dataclass
class _Inputs:
    """Tensors of the transform, and the leaves that stand in for them inside a step.

    Attributes:
        state: the leaves for `module`'s parameters and buffers, by name.
    """

    wrapped: list[Tensor] = field(default_factory=list)
    leaves: list[Tensor] = field(default_factory=list)
    module: nn.Module | None = None
    state: dict[str, Tensor] = field(default_factory=dict)


def as_one_step(
    function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """Call a function or a method on plain tensors, and connect its result to the transform."""
    values, structure = tree_flatten((args, dict(kwargs)))
    module = args[0] if args and isinstance(args[0], nn.Module) else None
    state = {} if module is None else dict([*module.named_parameters(), *module.named_buffers()])
    places = [n for n, value in enumerate(values) if isinstance(value, Tensor)]
    inputs = _Inputs(module=module)
    for earlier in filter(
        None, (getattr(x, _ATTRIBUTE, None) for x in values if isinstance(x, Lazy))
    ):
        for wrapped, leaf in zip(earlier.wrapped, earlier.leaves, strict=True):
            if not any(leaf is each for each in inputs.leaves):  # or its gradient would count twice
                inputs.wrapped.append(wrapped)
                inputs.leaves.append(leaf)
        inputs.module, inputs.state = earlier.module, dict(earlier.state)
    known = len(inputs.wrapped)
    inputs.wrapped += [*(values[n] for n in places), *state.values()]
    needs_gradient = [each.requires_grad for each in inputs.wrapped[known:]]
    is_recording, results, layouts = torch.is_grad_enabled(), list[Any](), list[Any]()

    def run(*plain: Tensor) -> list[Tensor]:
        pairs = zip(plain[known:], needs_gradient, strict=True)
        leaves = [tensor.detach().requires_grad_(needed) for tensor, needed in pairs]
        inputs.leaves += leaves
        inputs.state |= zip(state, leaves[len(places) :], strict=True)
        for place, leaf in zip(places, leaves, strict=False):
            values[place] = leaf
        plain_args, plain_kwargs = tree_unflatten(values, structure)
        with torch.set_grad_enabled(is_recording):
            result = _with_state(inputs, lambda: function(*plain_args, **plain_kwargs))
        flat, layout = tree_flatten(result)
        results.extend(flat)
        layouts.append(layout)
        return [each for each in flat if _is_differentiable(each)]

    record = _Record(run, inputs)
    outputs = iter(_Step.apply(record, *inputs.wrapped))
    for each in results:
        if isinstance(each, Lazy):
            setattr(each, _ATTRIBUTE, inputs)
    return tree_unflatten(
        [next(outputs) if _is_differentiable(x) else x for x in results], *layouts
    )


def _is_differentiable(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _with_state(inputs: _Inputs, call: Callable[[], Any]) -> Any:
    """Make a call while the module holds the leaves in place of the transform's tensors."""
    if inputs.module is None:
        return call()
    holder = _Holder(inputs.module, call)
    return torch.func.functional_call(holder, {f"held.{x}": y for x, y in inputs.state.items()}, ())


class _Holder(nn.Module):
    def __init__(self, held: nn.Module, call: Callable[[], Any]) -> None:
        super().__init__()
        self.held, self.forward = held, call


@dataclass
class _Record:
    run: Callable[..., list[Tensor]]
    inputs: _Inputs
    outputs: Sequence[Tensor] = ()

    def gradients(self, *to_outputs: Tensor) -> tuple[Tensor | None, ...]:
        leaves = self.inputs.leaves
        wanted = [each for each in leaves if each.requires_grad]
        found = iter(torch.autograd.grad(self.outputs, wanted, to_outputs, True, allow_unused=True))
        return tuple(next(found) if each.requires_grad else None for each in leaves)


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.record = inputs[0]

    @staticmethod
    def vmap(*_arguments: Any) -> Any:
        raise NotImplementedError(
            "afgraph_torch's graphs cannot run under vmap, jacrev or hessian, since their shapes "
            "depend on the data; pass a batch, or call torch.func.grad for each image"
        )

    @staticmethod
    def jvp(ctx: Any, *_tangents: Any) -> Any:
        raise NotImplementedError(
            "afgraph_torch's graphs have no forward-mode derivatives; use torch.func.grad or vjp"
        )


class _Step(_FirstOrderOnly):
    @staticmethod
    def forward(record: _Record, *plain: Tensor) -> tuple[Tensor, ...]:
        record.outputs = record.run(*plain)
        return tuple(each.detach() for each in record.outputs)

    @staticmethod
    def backward(ctx: Any, *to_outputs: Tensor) -> tuple[Tensor | None, ...]:
        # The inputs are passed too, so that a second derivative comes here and is refused.
        return None, *_Replay.apply(ctx.record, *to_outputs, *ctx.record.inputs.wrapped)


class _Replay(_FirstOrderOnly):
    @staticmethod
    def forward(record: _Record, *plain: Tensor) -> tuple[Tensor | None, ...]:
        return record.gradients(*plain[: len(record.outputs)])

    @staticmethod
    def backward(ctx: Any, *_gradients: Tensor) -> Any:
        raise NotImplementedError("afgraph_torch's graphs have no second derivatives")
