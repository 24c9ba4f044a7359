"""Streams, lazy lists and encoded bytes."""

import io
import itertools
import threading

import numpy as np
import pytest
import torch
from PIL import Image

import afgraph_torch as af

from ..samples import agreement, photo, shapes, tensor

IMAGES = [photo(size=(48, 32)), shapes()[0], photo("astronaut", (30, 30))]
MODEL = af.AFGraph("parallel", batch_size=2, workers=2)


def png(pixels):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return file.getvalue()


class Images(torch.utils.data.Dataset):
    def __init__(self, wrap):
        self.wrap, self.asked = wrap, []

    def __len__(self):
        return len(IMAGES)

    def __getitem__(self, index):
        self.asked.append(index)
        return self.wrap(IMAGES[index])


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        png,
        lambda x: io.BytesIO(png(x)),
        lambda x: (Image.fromarray(x), 3),
        lambda x: {"label": 1, "image": tensor(x)},
        lambda x: {"image": {"bytes": png(x), "path": None}, "mask": {"bytes": png(x[..., 0])}},
        lambda x: {"__key__": "a", "jpg": png(x), "cls": b"7"},
    ],
)
def test_a_dataset_is_a_list_and_a_stream(wrap):
    data = Images(wrap)
    found = MODEL(data, 4)
    assert data.asked == [0, 1, 2]
    found += [*MODEL.stream(data, 4), *MODEL.stream(iter(map(wrap, IMAGES)), 4)]
    for labels, expected in zip(found, MODEL(IMAGES, 4) * 3, strict=True):
        assert agreement(labels, expected) > 0.99


def test_bytes_and_open_files_are_images_and_generators_are_sent_to_stream(tmp_path):
    (tmp_path / "a").write_bytes(data := png(IMAGES[0]))
    with open(tmp_path / "a", "rb") as file:
        for image in (data, bytearray(data), file, file):
            assert MODEL(image, 4).equal(MODEL(IMAGES[0], 4))
    with pytest.raises(TypeError, match=r"stream\(\)"):
        MODEL(iter(IMAGES))
    with pytest.raises(TypeError, match="iterable of images"):
        MODEL.stream("a.png")


def test_an_endless_stream_reads_little_ahead_and_stops_its_threads():
    buffer, read = np.empty_like(IMAGES[1]), []

    def frames():
        for number in itertools.count():
            buffer[:] = IMAGES[1][:: 1 if number % 2 else -1]
            read.append(number)
            yield buffer

    for number, labels in enumerate(MODEL.stream(frames(), 4)):
        assert agreement(labels, shapes()[1][:: 1 if number % 2 else -1].copy()) > 0.95
        if number == 20:
            break
    assert len(read) < 36
    assert not [each for each in threading.enumerate() if each.name.startswith("afgraph")]


def test_between_yields_the_modes_are_the_callers():
    torch.set_float32_matmul_precision("medium")
    try:
        for labels in MODEL.stream(IMAGES * 4):
            seen = {torch.get_float32_matmul_precision() for _ in range(20_000)}
            assert (seen, torch.is_grad_enabled(), labels.is_inference()) == (
                {"medium"},
                True,
                False,
            )
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_bad_item_keeps_its_place():
    def items():
        yield from (IMAGES[0], b"no image", {"label": 1}, IMAGES[1])
        raise ConnectionError

    found = []
    with pytest.raises(ConnectionError):
        found.extend(MODEL.stream(items(), errors="yield"))
    assert list(map(type, found)) == [torch.Tensor, ValueError, TypeError, torch.Tensor]
    stream = MODEL.stream(items())
    assert next(stream).shape == (32, 48)
    with pytest.raises(ValueError, match="not an image"):
        next(stream)


@pytest.mark.parametrize("kind", ["pandas", "numpy", "pyarrow"])
def test_a_column_of_a_table_is_read_by_position(kind):
    pandas, pyarrow = map(pytest.importorskip, ("pandas", "pyarrow"))
    sizes = [(20, 30), (24, 24), (30, 20)]
    table = pandas.DataFrame({"image": [png(shapes(*x)[0]) for x in sizes]}, index=[7, 0, 1])
    column = {"pandas": lambda x: x, "numpy": np.asarray, "pyarrow": pyarrow.array}[kind](
        table.image
    )
    model = af.AFGraph("parallel")
    assert (
        [x.shape for x in model.stream(column, 2)] == [x.shape for x in model(column, 2)] == sizes
    )
    with pytest.raises(TypeError, match="pass its column"):
        model.stream(table)


@pytest.mark.parametrize("stack", [np.zeros((10, 40, 50)), torch.zeros(10, 40, 50)])
def test_a_stack_of_grey_frames_is_told_to_be_a_list(stack):
    with pytest.raises(ValueError, match=r"list\(stack\)"):
        af.segment(stack)
