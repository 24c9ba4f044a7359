"""A stand-in accelerator, `sim`, for testing device code on a machine without a GPU.

Import this module, then use `tensor.to("sim")`. Values are computed on the CPU, but as on CUDA:

- mixing a CPU tensor with a `sim` tensor raises;
- float32 convolutions and products round their inputs to TF32 whenever PyTorch's CUDA flags allow
  it, which for convolutions is the default;
- scattered float sums are added in a new order at every call, as atomics do.

Counters hold what a GPU would pay for: `ops`; `syncs`; `uploads`, which block the host unless
they are `non_blocking`; and in `moved`, the bytes that go "up", "down" and through "memory", and
the "serial" steps of each sparse product's longest row.

`lacks` may name "float64", "eigh" and "int64 extremes", which then raise as on MPS; "memory", with
which a result over `LARGEST` bytes does; and "kernels", which makes every operation raise as on a
card that has faulted. In deterministic mode, what CUDA refuses is refused. So is any operation on
one of the package's worker threads, whose stream on a GPU is not the caller's.

Limits: registration is process-wide and must precede any backward pass, so use a process of
its own. Random numbers must be drawn on the CPU. `SYNCING` is a list taken from PyTorch's
documentation, not an observation. "memory" adds up operands and results, with no cache. Sparse
layouts, and TF32 in a convolution's backward pass, are not modelled. Needs torch 2.14.
"""

import threading
from collections import Counter
from functools import cache

import torch
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_setup_privateuseone_for_python_backend("sim", backend_module=_Backend())

aten = torch.ops.aten
DEVICE = torch.device("sim", 0)
SYNCING = {
    "_local_scalar_dense", "nonzero", "masked_select", "_unique2", "unique_dim",
    "unique_consecutive", "bincount", "equal", "allclose", "_linalg_check_errors",
    "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq",
}  # fmt: skip
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}  # the place of the first factor
GATHERING = {"index", "index_select", "gather", "embedding", "take"}

UNREPEATABLE = {
    "_adaptive_avg_pool2d_backward", "adaptive_max_pool2d_backward", "grid_sampler_2d_backward",
    "upsample_bicubic2d_backward", "kthvalue", "median", "histc",
}  # fmt: skip

LARGEST = 400_000
_CONTAINERS = (list, tuple, dict)

lacks = set()
ops, syncs, uploads, moved = Counter(), Counter(), Counter(), Counter()
_shuffler = torch.Generator().manual_seed(0)


def reset():
    for counter in (ops, syncs, uploads, moved):
        counter.clear()


class SimTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, strides=host.stride(), storage_offset=host.storage_offset(),
            dtype=host.dtype, device=DEVICE,
        )  # fmt: skip
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"SimTensor({self.host})"

    def __format__(self, spec):
        return format(self.cpu().detach(), spec)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


def _leaves(tree):
    """As torch's `tree_leaves`, which would take a third of these tests' time."""
    if isinstance(tree, dict):
        tree = list(tree.values())
    if not isinstance(tree, list | tuple):
        return [tree]
    found = []
    for each in tree:
        if isinstance(each, _CONTAINERS):
            found += _leaves(each)
        else:
            found.append(each)
    return found


def _mapped(function, tree):
    if isinstance(tree, dict):
        return {key: _mapped(function, value) for key, value in tree.items()}
    if isinstance(tree, _CONTAINERS):
        return type(tree)([_mapped(function, each) for each in tree])
    return function(tree)


@cache
def _is_composite(op):
    return torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), "CompositeImplicitAutograd")


def _on_device(value):
    return isinstance(value, SimTensor)


def _on_host(value):
    return isinstance(value, torch.Tensor) and not _on_device(value)


def _wrap(value):
    return SimTensor(value) if isinstance(value, torch.Tensor) else value


def _check_and_count(op, name, args, kwargs):
    operands = (args, kwargs)
    if name in INDEXING:  # host indices into a device tensor are legal; the reverse is not
        indices = [index for index in args[1] if index is not None]
        operands = (args[0], args[2:])
        fills = name != "index" and len(indices) == 1 and _on_host(args[2]) and args[2].dim() == 0
        if any(index.dtype == torch.bool for index in indices) and not fills:
            syncs["bool index"] += 1
        if any(map(_on_host, indices)):
            uploads["index"] += 1
    if name == "copy_":
        if _on_host(args[0]):
            syncs["to cpu"] += 1
            moved["down"] += _bytes(args[1])
        elif not _on_device(args[1]):
            uploads["non_blocking" if args[2:] == (True,) else "copy"] += 1
            moved["up"] += _bytes(args[1])
    elif any(_on_host(x) and x.dim() > 0 for x in _leaves(operands)) or (
        name.endswith("_") and _on_host(args[0])
    ):
        raise RuntimeError(f"Expected all tensors on the same device, found sim:0 and cpu in {op}")
    if kwargs.get("generator") is not None:
        raise RuntimeError("CPU generator used for a device op")
    if name in SYNCING or (op is aten.repeat_interleave.Tensor and not kwargs.get("output_size")):
        syncs[name] += 1
    if not op.is_view:
        ops[name] += 1


def _refuse(name, values):
    if "kernels" in lacks:
        raise torch.AcceleratorError("CUDA error: an illegal memory access was encountered")
    if "eigh" in lacks and name == "_linalg_eigh":
        raise NotImplementedError("aten::_linalg_eigh is not implemented for this device")
    if threading.current_thread().name.startswith("afgraph"):
        raise AssertionError(f"a worker thread ran {name} on the device")
    if "int64 extremes" in lacks and "scatter_reduce" in name and values.dtype == torch.int64:
        raise RuntimeError("not supported for torch.int64")
    if "memory" in lacks and _bytes(values) > LARGEST:
        raise RuntimeError("MPS backend out of memory (MPS allocated: 9.01 GB)")
    if "float64" in lacks and torch.float64 in (getattr(x, "dtype", 0) for x in _leaves(values)):
        raise TypeError("this device does not support float64")
    if name in UNREPEATABLE and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} does not have a deterministic implementation")


def _bytes(tree):
    tensors = (x.host if _on_device(x) else x for x in _leaves(tree))
    return sum(
        min(x.numel() * x.element_size(), x.untyped_storage().nbytes())
        for x in tensors
        if isinstance(x, torch.Tensor)
    )


def _tf32(values):
    if values.dtype != torch.float32:
        return values
    return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _as_cuda_computes(name, args):
    """The host arguments, rounded and reordered as CUDA might."""
    args = list(args)
    if name == "convolution" and torch.backends.cudnn.conv.fp32_precision == "tf32":
        args[:2] = map(_tf32, args[:2])
    elif name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        first = PRODUCTS[name]
        args[first : first + 2] = map(_tf32, args[first : first + 2])
    elif name.rstrip("_") in ("scatter_add", "index_add") and args[0].is_floating_point():
        if not torch.are_deterministic_algorithms_enabled():
            dim, index, source = args[1:4]
            along = dim if name.startswith("scatter") else 0
            order = torch.randperm(index.shape[along], generator=_shuffler)
            args[2:4] = index.index_select(along, order), source.index_select(dim, order)
    elif name.startswith("_embedding_bag") and "backward" not in name and len(args[2]):
        ends = torch.tensor([args[1].numel()])
        moved["serial"] += int(args[2].long().diff(append=ends).max())
    return args


def _rewrap_mutated(result, args, kwargs):
    """Hand back the caller's own wrappers, following any change of shape."""
    wrappers = {id(x.host): x for x in _leaves((args, kwargs)) if _on_device(x)}

    def rewrap(value):
        wrapper = wrappers.get(id(value))
        if wrapper is None:
            return _wrap(value)
        if wrapper.shape != value.shape or wrapper.stride() != value.stride():
            with torch._C._DisableTorchDispatch():
                wrapper.data = SimTensor(value)
        return wrapper

    return _mapped(rewrap, result)


def _run(op, args, kwargs):
    name = op.overloadpacket.__name__
    if _is_composite(op):
        result = op.decompose(*args, **kwargs)  # reached under inference_mode
        if result is not NotImplemented:
            return result
    _check_and_count(op, name, args, kwargs)
    target = kwargs.get("device")
    to_host = target is not None and torch.device(target).type == "cpu"
    if to_host and name == "_to_copy":
        syncs["to cpu"] += 1
        moved["down"] += _bytes(args[0])
    host_args, host_kwargs = _mapped(lambda x: x.host if _on_device(x) else x, (args, kwargs))
    if target is not None:
        host_kwargs["device"] = torch.device("cpu")
    if name == "convolution" and host_args[0].dtype == torch.float16:  # tensor cores sum in float32
        result = op(*_mapped(lambda x: x.float() if torch.is_tensor(x) else x, host_args)).half()
    else:
        result = op(*_as_cuda_computes(name, host_args), **host_kwargs)
    _refuse(name, () if to_host else result)
    if not (op.is_view or name.startswith(("empty", "new_"))):
        moved["memory"] += _bytes(
            (args[1:], result, result) if name in GATHERING else (args, result)
        )
    if to_host or (name == "copy_" and _on_host(args[0])):
        return result
    if op._schema.is_mutable:
        return _rewrap_mutated(result, args, kwargs)
    if op.is_view and torch.is_inference_mode_enabled() and not args[0].is_inference():
        with torch.inference_mode(False):
            return _mapped(_wrap, result)
    return _mapped(_wrap, result)


def _copy_from(source, target, non_blocking=False):
    """`torch.tensor(..., device="sim")` comes here and not through `__torch_dispatch__`."""
    uploads["tensor"] += 1
    moved["up"] += _bytes(source)
    target.host.copy_(source.host if _on_device(source) else source)
    return target


_library = torch.library.Library("aten", "IMPL")  # must stay referenced
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _factory in (
    aten.empty.memory_format, aten.empty_strided.default, aten.arange.default, aten.arange.start,
    aten.arange.start_step, aten.eye.default, aten.eye.m, aten.linspace.default,
    aten.randperm.default, aten.tril_indices.default, aten.triu_indices.default,
):  # fmt: skip
    _library.impl(_factory, lambda *a, _op=_factory, **k: _run(_op, a, k), "PrivateUse1")
