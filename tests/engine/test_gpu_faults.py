"""What only a GPU does, imitated."""

import pytest
import torch

import afgraph_torch as af
from afgraph_torch.engine import devices, stream
from afgraph_torch.engine.transfers import move_all
from afgraph_torch.pipeline import algorithm

from ..samples import photo

NO_MEMORY = [
    "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    "CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`",
    "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`",
    "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
]


@pytest.mark.parametrize("message", NO_MEMORY)
def test_a_library_that_lacks_memory_is_no_fault_of_the_device(message):
    error = RuntimeError(message)
    assert devices.is_out_of_memory(error)
    assert not devices.is_fault(error, torch.device("cuda"))


def test_the_step_is_tried_again_once_the_cache_is_empty(monkeypatch):
    errors, solution = [RuntimeError(NO_MEMORY[0])], algorithm.Solution

    def failing_once(*arguments, **keywords):
        if errors:
            raise errors.pop()
        return solution(*arguments, **keywords)

    expected = af.segment(photo(), 3, preset="parallel")
    monkeypatch.setattr(algorithm, "Solution", failing_once)
    monkeypatch.setattr(stream, "release_cached_memory", lambda device: True)
    assert af.segment(photo(), 3, preset="parallel").equal(expected)
    assert not errors


def test_an_expanded_tensor_is_made_dense_before_it_is_pinned(monkeypatch):
    strides = []
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda x: strides.append(x.stride()) or x)
    monkeypatch.setattr(torch.Tensor, "to", lambda x, *_, **__: x)
    move_all([torch.rand(1, 5, requires_grad=True).expand(3, 5)], torch.device("cuda", 0))
    assert strides == [(5, 1)]


def test_autocast_does_not_change_the_automatic_k():
    embedding = af.AFGraph("parallel").embed(photo("astronaut"))
    with torch.autocast("cpu", torch.bfloat16):
        found = embedding.soft()
    assert found.equal(af.AFGraph("parallel").embed(photo("astronaut")).soft())
