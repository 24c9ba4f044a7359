import pytest
import torch

import afgraph_torch as af
from afgraph_torch.models.contour.cues import pixel_cues

from ..samples import blocks, photo, shapes, tensor

PRESETS = pytest.mark.parametrize("preset", ["paper", "parallel", "contour", "deep"])


def score(soft):
    """A loss that depends on every membership."""
    return (soft * torch.arange(soft.numel(), device=soft.device).view_as(soft).sin()).sum()


@pytest.mark.slow
@PRESETS
@pytest.mark.parametrize("temperature", [1e-3, 0.1, 100])
def test_memberships_sum_to_one_and_peak_at_the_cut(preset, temperature, device):
    stack = torch.stack([tensor(photo()), tensor(photo("astronaut")), torch.zeros(3, 80, 120)])
    embedding = af.AFGraph(preset, batch_size=2).embed(stack.to(device))
    for k in (None, 1, 12):
        soft = embedding.soft(k, temperature)
        assert soft.shape[1] == (k or embedding.cut().max() + 1)
        torch.testing.assert_close(soft.sum(1), torch.ones(3, 80, 120, device=device))
        assert soft.argmax(1).equal(embedding.cut(k))
    assert embedding.pixels(5).shape == (3, 5, 80, 120)
    assert embedding.eigenvalues[:, 0].tolist() == pytest.approx([1, 1, 1], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "gaussian"}, {"preset": "contour"}, {"preset": "gl"}, {"preset": "parallel"}],
    ids=str,
)
def test_gradcheck_of_the_whole(options, generator):
    image = 0.1 + 0.8 * tensor(photo(size=(36, 30)), torch.float64)
    superpixels, model = af.Superpixels.from_labels(blocks(30, 36, 3, 5)), af.AFGraph(**options)

    def function(image):
        embedding = model.embed(image, superpixels)
        return embedding.soft(4, 1.0), embedding.eigenvalues

    assert torch.autograd.gradcheck(function, image.requires_grad_(), eps=1e-5, fast_mode=True)


@pytest.mark.parametrize("channels", [2, 40])
def test_gradcheck_through_coarse_features(channels, generator):
    features = torch.randn(channels, 6, 8, generator=generator, dtype=torch.float64)
    image, superpixels = torch.zeros(18, 24), af.Superpixels.from_labels(blocks(18, 24, 4, 5))
    assert torch.autograd.gradcheck(
        lambda x: af.AFGraph().embed(image, superpixels, features=x).soft(3, 1.0),
        features.requires_grad_(),
        fast_mode=True,
    )


def test_gradcheck_of_the_cues(generator):
    rgb = 0.1 + 0.8 * torch.rand(1, 3, 7, 9, generator=generator, dtype=torch.float64)
    assert torch.autograd.gradcheck(pixel_cues, rgb.requires_grad_(), fast_mode=True)


@pytest.mark.slow
@PRESETS
def test_float32_gradients_agree_with_float64(preset, device):
    model, gradients = af.AFGraph(preset, device=device, selector="area"), []
    superpixels = model.oversegment(photo())
    for dtype in (torch.float32, torch.float64):
        image = tensor(photo(), dtype).requires_grad_()
        score(model.embed(image, superpixels).soft(4)).backward()
        gradients.append(image.grad.flatten().double())
    assert torch.cosine_similarity(*gradients, dim=0) > 0.99


@pytest.mark.slow
@PRESETS
def test_gradients_are_finite_on_degenerate_images(preset, device):
    drawing, grey = tensor(shapes(noise=0)[0]), tensor(photo(size=(64, 48)))[:1].expand(3, -1, -1)
    images = [torch.zeros(3, 48, 64), torch.ones(3, 9, 5), torch.zeros(3, 1, 1), drawing, grey]
    images = [image.clone().requires_grad_() for image in images]
    model = af.AFGraph(preset, device=device, learnable=True, batch_size=5)
    sum(map(score, model.embed(images).soft(3))).backward()
    assert all(image.grad.isfinite().all() for image in images)
    assert all(each.grad.isfinite().all() for each in model.parameters() if each.requires_grad)
    assert images[-1].grad.any()


@pytest.mark.parametrize("options", [{"kernel": "gaussian"}, {"preset": "contour"}], ids=str)
def test_gradients_reach_every_learnable_parameter(options):
    assert not af.AFGraph(**options).embed(photo()).soft(4).requires_grad
    model = af.AFGraph(learnable=True, **options)
    score(model.embed(photo()).soft(4)).backward()
    learnable = [each for each in model.parameters() if each.requires_grad]
    assert len(learnable) >= 2
    assert all(each.grad.any() for each in learnable)


def test_features_decide_in_place_of_colour(device, generator):
    features = 0.1 * torch.randn(1, 384, 6, 8, generator=generator)
    features[:, :100, :2] += 1
    features = features.to(device).requires_grad_()
    superpixels = af.Superpixels.from_labels(blocks(48, 64, 4, 8))
    embedding = af.AFGraph().embed(tensor(shapes()[0])[None], superpixels, features=features)
    assert embedding.cut(2)[0, :, 0].tolist() == [1] * 16 + [0] * 32
    score(embedding.soft(2, 1.0)).backward()
    assert features.grad.any()


@pytest.mark.slow
@PRESETS
def test_masked_nan_reaches_no_gradient(preset):
    image, mask = tensor(photo()), torch.ones(80, 120, dtype=torch.bool)
    mask[10:40, :50] = False
    image = image.where(mask, torch.nan).requires_grad_()
    soft = af.AFGraph(preset).embed(image, mask=mask, features=2 * image).soft(4)
    score(soft).backward()
    torch.testing.assert_close(soft.sum(0), mask.float())
    assert image.grad.isfinite().all()
    assert image.grad[:, mask].any()
    assert not image.grad[:, ~mask].any()


def test_a_hard_cut_saves_nothing_for_backward():
    image, saved = tensor(photo()).requires_grad_(), []
    model = af.AFGraph(learnable=True)
    embedding = model.embed(image)
    embedding.cut(2)  # its first use fuses the graph, for `soft` too
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x):
        model(image, 3)
        embedding.cut(3)
        assert not saved
        embedding.soft(3)
        assert saved
