import numpy as np
import pytest
import torch
from torch.nn.functional import adaptive_avg_pool2d, interpolate, one_hot

import afgraph_torch as af
from afgraph_torch.linalg import diffusion
from afgraph_torch.partition import refinement
from afgraph_torch.pipeline import algorithm
from afgraph_torch.presets import PRESETS

from ..samples import blocks, photo, shapes, tensor

PIXELS, TRUTH = shapes(96, 128)
SHARES = adaptive_avg_pool2d(one_hot(torch.tensor(TRUTH)).permute(2, 0, 1).float(), (6, 8))
SCORES = (3 * SHARES + torch.randn(4, 6, 8, generator=torch.Generator().manual_seed(0))).softmax(0)


def bilinear(scores, size=(96, 128)):
    return interpolate(scores[None], size, mode="bilinear")[0]


def right(scores):
    return (scores.argmax(0).cpu().numpy() == TRUTH).mean()


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_noisy_scores_stop_at_the_boundaries_with_no_eigenproblem(preset, device, monkeypatch):
    monkeypatch.setattr("afgraph_torch.partition.tcut.top_eigenpairs", None)
    if preset != "semantic":  # whose affinity graph has a parameter, and so is built at once
        monkeypatch.setattr(algorithm, "select_affinity_nodes", None)
        monkeypatch.setattr(algorithm, "TransferCut", None)
    embedding = af.AFGraph(preset, device=device).embed(PIXELS)
    refined = embedding.refine(SCORES)
    assert right(refined) > 0.97 > 0.93 > right(bilinear(SCORES))
    assert refined.min() > -1e-4
    np.testing.assert_allclose(refined.sum(0).cpu(), 1, atol=1e-3)
    torch.testing.assert_close(embedding.refine(SCORES, 0).cpu(), bilinear(SCORES))
    assert right(embedding.refine(SHARES)) > right(bilinear(SHARES))


@pytest.mark.parametrize("solver", [diffusion._factorised, diffusion._iterated])
def test_against_a_dense_solve(solver, generator, monkeypatch):
    monkeypatch.setattr(diffusion, "_factorised", solver)
    pairs = torch.randint(9, (2, 2, 14), generator=generator) + torch.tensor([[0], [9]])
    pairs = pairs.flatten(1)[:, pairs[0].flatten() != pairs[1].flatten()]
    masses, edge_weights, sources = (
        (0.1 + 9 * torch.rand(shape, generator=generator).double()).requires_grad_()
        for shape in ((2, 9), pairs.shape[1], (2, 9, 3))
    )
    steps = (one_hot(pairs[0], 18) - one_hot(pairs[1], 18)).double()
    matrix = masses.flatten().diag() + steps.T @ edge_weights.diag() @ steps
    expected = torch.linalg.solve(matrix, sources.flatten(0, 1)).view_as(sources)
    torch.testing.assert_close(diffusion.diffuse(masses, pairs, edge_weights, sources), expected)
    assert torch.autograd.gradcheck(
        lambda a, b, c: diffusion.diffuse(a, pairs, b, c),
        (masses, edge_weights, sources),
        fast_mode=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "parallel", "deep", "objects"])
def test_gradcheck(preset, generator):
    image = 0.1 + 0.8 * tensor(photo(size=(36, 30)), torch.float64)
    given = (
        torch.rand(x, generator=generator).double() + 0.1 for x in ((2, 5, 6), (3, 4, 5), (7, 9))
    )
    model, superpixels = (
        af.AFGraph(preset, value_range="full"),
        af.Superpixels.from_labels(blocks(30, 36, 4, 7)),
    )

    def refine(image, features, scores, weight):
        return model.embed(image, superpixels, features=features).refine(scores, weight=weight)

    inputs = [each.requires_grad_() for each in (image, *given)]
    assert torch.autograd.gradcheck(refine, inputs, eps=1e-7, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("preset", ["parallel", "objects"])
def test_gradients_reach_the_parameters_under_autocast(preset, device):
    model = af.AFGraph(preset, device=device, learnable=True)
    expected = model.embed(photo()).refine(SCORES.bfloat16().float())
    with torch.autocast(device.type, torch.bfloat16):
        refined = model.embed(photo()).refine(SCORES.bfloat16())
    torch.testing.assert_close(refined, expected)
    refined.square().sum().backward()
    assert all(each.grad.any() for each in model.parameters() if each.requires_grad)


def test_stacks_and_lists_give_what_each_image_does():
    model, images = af.AFGraph("parallel", batch_size=2), [PIXELS, PIXELS[::-1], photo()]
    scores = [SCORES, SHARES, SCORES[:, :3]]
    alone = [model.embed(image).refine(each) for image, each in zip(images, scores, strict=True)]
    torch.testing.assert_close(model.embed(images).refine(scores), alone)
    stacked = model.embed(np.stack(images[:2])).refine(np.stack(scores[:2]))
    torch.testing.assert_close(stacked, torch.stack(alone[:2]))


@pytest.mark.parametrize("strength", [0, 1])
def test_masked_pixels_neither_give_nor_take(strength):
    mask = np.tile(np.arange(128) >= 32, (96, 1))
    embedding, spoilt = af.AFGraph("parallel").embed(PIXELS, mask=mask), SCORES.clone()
    spoilt[..., :2] = torch.nan
    refined = embedding.refine(spoilt, strength)
    assert refined.equal(embedding.refine(SCORES, strength))
    np.testing.assert_allclose(refined.sum(0), mask, atol=1e-5)


@pytest.mark.parametrize("preset", ["parallel", "deep"])
def test_clicks_spread(preset):
    weight = torch.zeros(96, 128)
    weight[[4, 10, 90, 34], [4, 120, 60, 38]] = 1
    scores = one_hot(torch.tensor(TRUTH)).permute(2, 0, 1) * weight + (1 - weight) / 4
    assert right(af.AFGraph(preset).embed(PIXELS).refine(scores, weight=weight)) > 0.98


@pytest.mark.parametrize(
    ("scores", "options", "cause"),
    [
        (SCORES[0], {}, r"\(C, h, w\)"),
        (torch.zeros(24, 32, 4), {}, "channels last"),
        (SCORES / 0, {}, "NaN or infinite"),
        ([SCORES] * 2, {}, "scores for 2 of 1 images"),
        (SCORES, {"strength": -1}, "strength"),
        (SCORES, {"weight": -SCORES[0]}, "not negative"),
        (SCORES, {"weight": 0 * SCORES[0]}, "above 0 somewhere"),
    ],
)
def test_errors(scores, options, cause):
    with pytest.raises(ValueError, match=cause):
        af.AFGraph("fast").embed(PIXELS[::4, ::4]).refine(scores, **options)


@pytest.mark.parametrize(
    ("size", "shape", "softmax", "is_refused"),
    [
        ((56, 56), (28, 28, 21), None, True),
        ((42, 56), (28, 28, 21), None, True),
        ((42, 56), (21, 28, 19), None, True),
        ((56, 42), (28, 28, 21), 2, True),
        ((56, 56), (28, 28, 28), 2, True),
        ((56, 42), (28, 28, 21), None, False),
        ((42, 56), (21, 28, 28), None, False),
        ((56, 56), (28, 28, 21), 0, False),
    ],
)
def test_scores_with_their_classes_last_are_refused(size, shape, softmax, is_refused, generator):
    embedding = af.AFGraph("parallel").embed(torch.zeros(size))
    scores = torch.randn(shape, generator=generator)
    scores = scores if softmax is None else scores.softmax(softmax)
    if is_refused:
        with pytest.raises(ValueError, match="moveaxis"):
            embedding.refine(scores)
    else:
        assert embedding.refine(scores).shape == (shape[0], *size)


def test_no_enlargement_passes_cudas_limit(generator, monkeypatch):
    embedding = af.AFGraph("parallel").embed(torch.rand(3, 3, 24, 32, generator=generator))
    scores, sizes, real = torch.rand(3, 5, 6, 8, generator=generator), [], refinement.interpolate
    expected = embedding.refine(scores)

    def counted(*arguments, **options):
        sizes.append((enlarged := real(*arguments, **options)).numel())
        return enlarged

    monkeypatch.setattr(refinement, "_MAX_OUTPUTS", 2000)
    monkeypatch.setattr(refinement, "interpolate", counted)
    torch.testing.assert_close(embedding.refine(scores), expected)
    assert 0 < max(sizes) < 2000


def test_snap_decides_whatever_the_scores_are(generator):
    embedding = af.AFGraph("parallel").embed(PIXELS)
    hard = torch.eye(4)[TRUTH].permute(2, 0, 1).roll(3, 2)
    noisy = hard + 1e-3 * torch.rand(hard.shape, generator=generator)
    for snap, default in ((False, hard), (True, noisy)):
        for scores in (hard, noisy):
            found = embedding.refine(scores, snap=snap)
            torch.testing.assert_close(found, embedding.refine(default), atol=2e-3, rtol=0)
    assert right(embedding.refine(hard, snap=True)) > 0.99 > right(embedding.refine(hard))


def test_an_image_without_clicks_fails_no_batch():
    embedding, scores = af.AFGraph("parallel").embed([PIXELS] * 2), torch.stack([SCORES] * 2)
    weight = torch.zeros(2, *SCORES.shape[1:])
    weight[0, 1, 1] = 1
    clicked, other = embedding.refine(scores, weight=weight)
    torch.testing.assert_close(clicked, embedding[0].refine(SCORES, weight=weight[0]))
    torch.testing.assert_close(other, embedding[1].refine(SCORES, snap=True), atol=1e-4, rtol=0)

    markers = torch.zeros(2, *TRUTH.shape, dtype=torch.int64)
    markers[0, 2, 2], markers[0, 2, -2] = 2, 4
    soft, labels = embedding.soft(markers=markers, n_classes=5), embedding.cut(markers=markers)
    assert (soft[0].argmax(0) + 1).equal(labels[0])
    assert (len(soft[1]), soft[1].any(), labels[1].any()) == (5, False, False)
    assert not embedding.soft(markers=0 * markers, n_classes=5)[0].any()
    with pytest.raises(ValueError, match="a marker is 4, but n_classes is 3"):
        embedding.soft(markers=markers, n_classes=3)


@pytest.mark.slow
@pytest.mark.parametrize("form", [torch.stack, list, lambda x: x[0]], ids=["stack", "list", "one"])
@pytest.mark.parametrize("has_weight", [False, True])
def test_many_channels_go_in_blocks_with_the_same_result(form, has_weight, generator, monkeypatch):
    images = [torch.tensor(PIXELS).permute(2, 0, 1).flip(axis) for axis in (1, 2)]
    embedding = af.AFGraph("parallel", batch_size=1).embed(form(images))
    scores = torch.rand(2, 50, 6, 8, generator=generator, requires_grad=True)
    weight, found = form(list(scores[:, 0].detach())) if has_weight else None, []
    for limit in (48, 50):
        monkeypatch.setattr(refinement, "_MAX_UNSPLIT", limit)
        maps = embedding.refine(form(list(scores)), weight=weight)
        found.append([maps, torch.autograd.grad(sum(x.square().sum() for x in maps), scores)])
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)
