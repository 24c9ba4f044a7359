"""Torch cannot put its flags back to how they start, so each case runs in a forked process."""

import gc
import multiprocessing
from functools import wraps

import pytest
import torch
from torch import backends

import afgraph_torch as af
from afgraph_torch.engine.precision import _Hold, full_precision

from ..samples import agreement, shapes, tensor

GPU = torch.device("cuda")  # only its type is read
SETTINGS = [
    "",
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
    "backends.cuda.matmul.allow_tf32 = backends.cudnn.allow_tf32 = True",
    "backends.cudnn.allow_tf32 = False",
    "backends.fp32_precision = 'tf32'",
    "backends.cudnn.fp32_precision = 'tf32'",
    "backends.cuda.matmul.fp32_precision = backends.cudnn.conv.fp32_precision = 'tf32'",
]

pytestmark = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


def forked(test):
    @wraps(test)
    def run(**arguments):
        process = multiprocessing.get_context("fork").Process(target=test, kwargs=arguments)
        process.start()
        process.join(60)
        assert process.exitcode == 0

    return run


def flags():
    used = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
    return [each.fp32_precision for each in used]


def older_switches():
    readers = (
        torch.get_float32_matmul_precision,
        lambda: backends.cuda.matmul.allow_tf32,
        lambda: backends.cudnn.allow_tf32,
    )
    found = []
    for read in readers:
        try:
            found.append(read())
        except RuntimeError:
            found.append(None)
    return found


def state():
    """What the flags show, and what they would show after a change at the root."""
    root, found = backends.fp32_precision, [flags(), older_switches()]
    for value in ("ieee", "tf32", "none", root):
        backends.fp32_precision = value
        found.append(flags())
    return found


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
@forked
def test_overlapping_holders_leave_the_flags_as_they_were(setting):
    exec(setting)
    before = state()
    first, second = _Hold(GPU), _Hold(GPU)
    first.release()
    assert set(flags()) <= {"ieee", "none"}
    assert older_switches()[1] is False
    second.release()
    assert state() == before


@forked
def test_a_cpu_call_touches_the_flags_only_if_they_would_affect_it():
    before = flags()
    with full_precision(torch.device("cpu")):
        assert flags() == before
    torch.set_float32_matmul_precision("medium")
    with full_precision(torch.device("cpu")):
        assert backends.mkldnn.matmul.fp32_precision == "ieee"


@pytest.mark.slow
def test_a_backward_pass_that_fails_lets_go(request):
    request.addfinalizer(lambda: setattr(backends.mkldnn.matmul, "fp32_precision", "none"))
    backends.mkldnn.matmul.fp32_precision = "bf16"
    one, other = torch.ones(2, 2, requires_grad=True), torch.ones(2, 2)
    with full_precision(torch.device("cpu")) as guard_backward:
        product = one @ other
        guard_backward(product)
    other += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        product.sum().backward()
    gc.collect()
    assert backends.mkldnn.matmul.fp32_precision == "bf16"


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (torch._C, "_get_fp32_precision_getter"),
        (torch._C, "_set_fp32_precision_setter"),
        (torch._C, "_get_cudnn_allow_tf32"),
        (torch.autograd, "_get_sequence_nr"),
    ],
)
def test_the_package_runs_without_torchs_private_functions(owner, name, monkeypatch):
    image = tensor(shapes()[0]).requires_grad_()
    with monkeypatch.context() as patch:
        patch.delattr(owner, name)
        soft = af.AFGraph("parallel").embed(image).soft(4)
        soft.square().sum().backward()
    assert agreement(soft.argmax(0), shapes()[1]) > 0.95
    assert image.grad.any()
