import random

import numpy as np
import pytest
import torch
from PIL import Image

import afgraph_torch as af
from afgraph_torch.partition import tcut
from afgraph_torch.presets import CHOICES, PRESETS

from ..samples import agreement, photo, shapes, tensor

MAIN = pytest.mark.parametrize(
    "preset", ["paper", "fast", "parallel", "contour", "deep", "objects"]
)
VARIANTS = [{name: value} for name, values in CHOICES.items() for value in values[1:]]
VARIANTS[VARIANTS.index({"oversegmenter": "watershed"})]["adjacency"] = "deep"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"preset": name} for name in PRESETS] + VARIANTS, ids=str)
def test_every_method_finds_plain_shapes(options, device):
    pixels, truth = shapes()
    labels = af.segment(pixels, 4, device=device, **options)
    assert (labels.dtype, labels.device.type) == (torch.int64, device.type)
    assert labels.unique().tolist() == [0, 1, 2, 3]
    y, x = np.mgrid[:48, :64]
    grids = (y // 24 * 2 + x // 32, (y > 33) * 2 + (x > 35), x // 16)
    assert agreement(labels, truth) > 0.85 > max(agreement(grid, truth) for grid in grids)


def test_every_form_of_an_image_gives_the_same_labels(tmp_path):
    pixels, path = photo(), tmp_path / "a.png"
    Image.fromarray(pixels).save(path)
    expected = af.segment(pixels, 6)
    forms = [path, str(path), Image.fromarray(pixels), pixels / 255, pixels.astype(np.uint16) * 257]
    for form in [*forms, tensor(pixels), torch.tensor(pixels).permute(2, 0, 1)]:
        assert af.segment(form, 6).equal(expected)
    assert af.AFGraph().embed(pixels).cut(6).equal(expected)


@pytest.mark.slow
@MAIN
@pytest.mark.parametrize("k", [None, 7])
def test_batch_mates_do_not_matter(preset, k, device):
    images = [photo(), photo("astronaut", (70, 90)), photo("camera"), np.zeros((3, 2), np.uint8)]
    together = af.segment(images, k, preset=preset, device=device, batch_size=4)
    for image, labels in zip(images, together, strict=True):
        assert agreement(labels, af.segment(image, k, preset=preset, device=device)) > 0.99


def test_results_take_the_form_of_the_input():
    stack = torch.stack([tensor(shapes(seed=seed)[0]) for seed in range(3)])
    assert af.segment(stack, 2).shape == (3, 48, 64)
    assert af.segment(stack[:1], 2).shape == (1, 48, 64)
    assert [each.shape for each in af.segment([stack[0], stack[1, 0, :9]])] == [(48, 64), (9, 64)]
    assert af.segment([]) == []


def test_labels_are_numbered_by_falling_area_then_first_pixel():
    areas = af.segment(photo(), 9).flatten().bincount()
    assert len(areas) == 9
    assert (areas.diff() <= 0).all()
    halves = torch.ones(20, 20)
    halves[10:] = 0
    assert af.segment(halves, 2)[[0, -1], 0].tolist() == [0, 1]


@pytest.mark.slow
@MAIN
@pytest.mark.parametrize("k", [None, 1, 2, 5])
def test_flat_images_have_as_many_parts_as_colours(preset, k):
    flat = np.full((60, 80, 3), 90, np.uint8)
    assert not af.segment(flat, k, preset=preset).any()
    flat[:, 50:] = (200, 30, 30)
    labels = af.segment(flat, k, preset=preset)
    assert labels.equal((torch.arange(80) >= 50).expand(60, 80) * (k != 1) * 1)


@pytest.mark.slow
@MAIN
@pytest.mark.parametrize("shape", [(1, 1, 3), (5, 5, 3), (1, 70, 3), (70, 1), (2, 2), (50, 60, 3)])
def test_noise_of_any_size(preset, shape):
    pixels = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    embedding = af.AFGraph(preset).embed(pixels)
    for k in (None, 1, 3, 10**6 if pixels.size < 500 else 60):
        labels = embedding.cut(k)
        assert labels.shape == shape[:2]
        assert labels.unique().tolist() == list(range(labels.max() + 1))
        assert labels.max() < (k or pixels.size)
    one_cell = shape == (1, 1, 3) or (preset == "objects" and embedding.cut(10**6).max() == 0)
    assert embedding.cut(2).max() == (not one_cell)
    assert not one_cell or min(shape[:2]) <= 5


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (torch.full((4, 4), torch.nan), {}, "NaN.*mask="),
        (torch.full((4, 4), 200.0), {"value_range": "full"}, r"\[0, 1\].*divide by 255"),
        (torch.zeros(8, 8, 3), {}, "permute"),
        (np.zeros((3, 8, 8)), {}, "transpose"),
        (np.zeros((0, 8)), {}, "empty"),
        (np.zeros((8, 8), np.int64), {"value_range": "full"}, "int64.*uint8"),
        (np.zeros((8, 8)), {"value_range": (1, 0)}, r"\(low, high\)"),
        (np.zeros((9, 9, 6)), {}, "bands="),
        (np.zeros((9, 9, 6)), {"bands": (1, 7)}, "band 7.*only 6"),
        (np.zeros((9, 9, 6)), {"bands": (0, 1)}, "counted from 1"),
        (torch.zeros(4, 4, dtype=torch.cfloat), {}, "magnitude"),
        ([torch.zeros(4, 4), 7], {}, "image 1: expected a path"),
        (torch.zeros(4, 4), {"n_segments": 0}, "n_segments.*at least 1"),
        (torch.zeros(4, 4), {"n_segments": 2.5}, "whole number"),
        (torch.zeros(4, 4), {"kernal": "linear"}, "unknown option.*'kernel'"),
        (torch.zeros(4, 4), {"preset": "papr"}, "did you mean 'paper'"),
        (torch.zeros(4, 4), {"alpha": 0}, "alpha.*above 0"),
        (torch.zeros(4, 4), {"mean_shift": 7}, "range radii"),
        (torch.zeros(4, 4), {"device": "cuda:99"}, "cuda:99.*not available.*'cpu'"),
        (torch.zeros(4, 4), {"mask": torch.ones(5, 4)}, r"mask has shape \(5, 4\)"),
        (torch.zeros(4, 4), {"features": torch.zeros(4, 4)}, r"\(C, h, w\)"),
        (torch.zeros(4, 4), {"features": torch.full((2, 4, 4), torch.nan)}, "features.*NaN"),
        (torch.zeros(4, 4), {"superpixels": torch.zeros(4, 4)}, "from_labels"),
        (
            torch.zeros(4, 4),
            {"superpixels": af.Superpixels.from_labels(np.eye(3, dtype=int))},
            "size",
        ),
    ],
)
def test_errors_name_the_cause_and_the_fix(image, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        af.segment(image, **options)


@pytest.mark.slow
@MAIN
def test_global_state_and_the_input_are_left_alone(preset):
    def state():
        numpy_state = np.random.get_state()
        seeds = torch.get_rng_state().tolist(), numpy_state[1].tolist(), numpy_state[2]
        return seeds, random.getstate(), torch.get_num_threads(), torch.is_grad_enabled()

    image, before = tensor(photo()), state()
    af.segment([image, image], preset=preset, workers=2)
    assert state() == before
    assert image.equal(tensor(photo()))


@pytest.mark.slow
@MAIN
def test_masked_pixels_do_not_affect_the_rest(preset, device):
    image = tensor(photo()).to(device)
    padded = torch.nn.functional.pad(image, (7, 3, 5, 9), value=torch.nan)
    labels = af.segment(padded, 5, preset=preset, mask=padded[0].isfinite())
    assert (labels == -1).equal(padded[0].isnan())
    assert agreement(labels[5:-9, 7:-3], af.segment(image, 5, preset=preset)) > 0.999
    mask = torch.ones(80, 120, dtype=torch.bool, device=device)
    mask[20:50, 30:70] = False
    options = {"preset": preset, "mask": mask, "working_pixels": 4000}
    one, other = (af.segment(image.where(mask, fill), 5, **options) for fill in (1, torch.nan))
    assert agreement(one, other) > 0.999
    assert (one >= 0).equal(mask)


def test_a_batch_that_does_not_fit_is_halved():
    sizes = []

    def cramped(module, inputs):
        sizes.append(len(inputs[0].images))
        if sizes[-1] > 2:
            raise torch.OutOfMemoryError

    images, model = [shapes(seed=n)[0] for n in range(7)], af.AFGraph(batch_size=7)
    expected = model(images, 4)
    model.adjacency.register_forward_pre_hook(cramped)
    assert all(agreement(*pair) > 0.99 for pair in zip(model(images, 4), expected, strict=True))
    assert sizes == [7, 4, 2, 2, 3, 2, 1]


@pytest.mark.slow
def test_projected_gradient_alone_gives_the_default_labels(device):
    images = [photo(), photo("astronaut")]
    alone = af.segment(images, 6, device=device, qp="projected-gradient", batch_size=2)
    for one, other in zip(alone, af.segment(images, 6, device=device), strict=True):
        assert agreement(one, other) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "parallel"])
def test_a_cut_solves_only_what_it_needs_and_ignores_earlier_cuts(preset, monkeypatch):
    solved, real = [], tcut.top_eigenpairs
    monkeypatch.setattr(
        tcut, "top_eigenpairs", lambda *a, **k: solved.append(a[2]) or real(*a, **k)
    )
    model, image = af.AFGraph(preset), photo(size=(240, 160))
    alone = {k: model(image, k) for k in (25, 6, None)}
    assert solved == [40, 20, 20]
    embedding = model.embed(image)
    assert all(embedding.cut(k).equal(labels) for k, labels in [*alone.items()] * 2)
    assert solved[3:] == [40, 20]


def test_hooks_and_a_selector_of_ones_own_run_within_embed():
    model, seen = af.AFGraph("parallel"), []
    model.graph.register_forward_hook(lambda *_: seen.append("hook"))
    model.embed(photo())
    af.AFGraph(selector=lambda nodes: seen.append("own") or nodes.mask).embed(photo())
    assert set(seen) == {"hook", "own"}


def test_small_images_are_batched_on_a_cpu():
    model, sizes = af.AFGraph("parallel", workers=2), []
    model.adjacency.register_forward_pre_hook(lambda _, x: sizes.append(len(x[0].images)))
    model([photo(size=(32, 32))] * 12, 3)
    assert sizes == [6, 6]


def test_segment_reads_a_file_of_weights_again_once_it_has_changed(tmp_path):
    model, path = af.AFGraph("contour"), tmp_path / "weights.npz"
    model.adjacency.save(path)
    assert af.segment(shapes()[0], preset="contour", weights=path).max() > 0
    model.adjacency.merges.head.bias.fill_(-100)  # so that all regions merge
    model.adjacency.save(path)
    assert af.segment(shapes()[0], preset="contour", weights=path).max() == 0
