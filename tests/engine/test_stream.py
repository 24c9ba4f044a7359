from dataclasses import dataclass

import pytest
import torch

from afgraph_torch.engine import stream
from afgraph_torch.engine.devices import CPU
from afgraph_torch.engine.jobs import Plan
from afgraph_torch.engine.stream import Engine
from afgraph_torch.engine.threads import in_order, thread_pool


@dataclass
class Number:
    value: int
    working_bytes: float = 1
    batch_share: float = 1


def inverses(**options):
    return Plan(
        lambda text, _: Number(int(text)),
        lambda batch, _: [each.value for each in batch],
        lambda values: [1 / value for value in values],
        **options,
    )


@pytest.mark.parametrize("batch_size", [1, 3, 8])
def test_an_items_failure_is_its_own(batch_size):
    jobs = list(Engine(CPU, 2, batch_size).run("21x40", inverses(keep_going=True)))
    assert [job.result for job in jobs] == [0.5, 1, None, 0.25, None]
    assert [type(jobs[place].error) for place in (2, 4)] == [ValueError, ZeroDivisionError]


def test_otherwise_the_error_is_raised_after_the_results_before_it():
    results = Engine(CPU, 2, 1).results("21x4", inverses())
    assert [next(results), next(results)] == [0.5, 1]
    with pytest.raises(ValueError, match="'x'"):
        next(results)


def test_batches_fit_the_memory(monkeypatch):
    monkeypatch.setattr(stream, "free_bytes", lambda _: 8e9)
    plan = Plan(lambda n, _: Number(n, n * 1e9), lambda batch, _: len(batch), lambda n: [n] * n)
    assert list(Engine(CPU, 1, 8).results([1, 1, 1, 3, 9, 1], plan)) == [3, 3, 3, 1, 1, 1]


@pytest.mark.parametrize("gradients", [False, True])
def test_autograd_records_only_when_asked(gradients):
    weight = torch.ones(1, requires_grad=True)
    plan = Plan(lambda n, _: Number(n), lambda *_: weight * 2, lambda x: [x], gradients=gradients)
    assert {each.requires_grad for each in Engine(CPU, 2, 1).results([1, 2], plan)} == {gradients}


def test_the_stream_reads_only_a_little_ahead():
    source = iter(range(1000))
    with thread_pool(2) as pool:
        results = in_order(lambda n: n * n, source, pool, lambda: 4)
        assert [next(results) for _ in range(3)] == [0, 1, 4]
    assert next(source) <= 7


def test_a_batch_with_gradients_is_a_third_the_size(monkeypatch):
    monkeypatch.setattr(stream, "free_bytes", lambda _: 24)
    for gradients, size in ((False, 12), (True, 4)):
        plan = Plan(
            lambda *_: Number(0),
            lambda batch, _: len(batch),
            lambda n: [n] * n,
            gradients=gradients,
        )
        assert set(Engine(CPU, 1, 99).results(range(24), plan)) == {size}


@pytest.mark.parametrize(
    ("workers", "count", "sizes"),
    [(2, 32, [16, 8, 4, 4]), (2, 50, [16, 16, 9, 5, 4]), (1, 20, [16, 4]), (4, 6, [2, 2, 2])],
)
def test_the_last_batches_of_a_cpu_shrink(workers, count, sizes):
    plan = Plan(
        lambda n, _: Number(n, batch_share=1 / 16), lambda batch, _: len(batch), lambda n: [n] * n
    )
    found = list(Engine(CPU, workers).results(range(count), plan))
    assert found == [size for size in sizes for _ in range(size)]
