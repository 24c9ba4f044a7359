"""Any iterable through the engine."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from ..engine.devices import CPU
from ..engine.jobs import Plan
from ..engine.stream import Engine
from ..engine.threads import Map
from ..images.items import image_in, own_copy
from ..images.layout import Layout, by_position
from ..pipeline.samples import Sample
from ..pipeline.stages import Pipeline
from .inputs import Entry, Inputs


@dataclass
class ItemSource:
    """Any iterable. An item that cannot be had is its exception, which stands in its place.

    Attributes:
        failure: of the iterable itself, which then ends.
    """

    items: Iterable[Any]
    failure: Exception | None = None

    def __post_init__(self) -> None:
        self.items = by_position(self.items)
        is_one = isinstance(self.items, str | bytes | Mapping) or getattr(self.items, "ndim", 4) < 3
        if is_one or not (hasattr(self.items, "__iter__") or Layout.of(self.items) is Layout.LIST):
            raise TypeError(
                f"stream() takes an iterable of images, got one {type(self.items).__name__}"
            )

    def __iter__(self) -> Iterator[Any]:
        items: Any = self.items
        by_place = Layout.of(items) is Layout.LIST and not isinstance(
            items, IterableDataset | deque
        )
        try:
            for each in range(len(items)) if by_place else items:
                try:
                    yield own_copy(image_in(items[each] if by_place else each))
                except Exception as error:
                    yield error
        except Exception as error:
            self.failure = error


def streamed(
    pipeline: Pipeline,
    source: ItemSource,
    placed: torch.device | None,
    engine_on: Callable[[torch.device], Engine],
    plan_with: Callable[..., Plan[Sample, Any, Tensor]],
    keep_going: bool,
) -> Generator[Tensor | Exception, None, None]:
    """See `AFGraph.stream`. `plan_with` makes the plan from its first step and its flags."""
    if pipeline.encoder is not None:
        pipeline.encoder.load()
    images = iter(source)
    first = list(islice(images, 1))
    device = placed or next((x.device for x in first if isinstance(x, Tensor)), CPU)

    def read(image: Any) -> tuple[Inputs, Entry] | Exception:
        """The calling thread's part. Each image is a call of its own, until they are batched."""
        try:
            if isinstance(image, Exception):
                return image
            inputs = Inputs(pipeline, device, image)
            if inputs.layout is not Layout.SINGLE:
                raise ValueError("an item is a batch of images; stream them one by one")
            return inputs, next(iter(inputs))
        except Exception as error:
            return error

    def prepare(item: tuple[Inputs, Entry] | Exception, each: Map) -> Sample:
        if isinstance(item, Exception):
            raise item
        return item[0].prepare(item[1], each)

    plan = plan_with(prepare, keep_going=True, yields_to_user=True)
    with closing(engine_on(device).run(map(read, chain(first, images)), plan)) as jobs:
        for place, job in enumerate(jobs):
            if job.error is None:
                yield job.result.to(device)
                continue
            job.error.add_note(f"It was item {place} of the stream.")
            if not keep_going:
                raise job.error
            yield job.error
    if source.failure is not None:
        raise source.failure
