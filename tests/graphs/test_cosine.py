"""The preset `semantic`, on features that the tests make."""

import numpy as np
import pytest
import torch
from torch import nn

import afgraph_torch as af

from ..samples import agreement, blocks, photo, shapes, tensor


def stripes(kinds, generator, channels=24):
    """A grey image in squares, features that show upright stripes of `kinds`, and their labels."""
    truth = torch.tensor(kinds).repeat_interleave(96 // len(kinds)).expand(48, -1)
    codes = torch.eye(channels)[truth[::4, ::4]].permute(2, 0, 1)
    features = codes + 0.03 * torch.randn(codes.shape, generator=generator)
    return features, af.Superpixels.from_labels(blocks(48, 96, 2, 4)), truth


def test_the_affinity_graph_joins_distant_regions_that_look_alike(generator):
    features, superpixels, truth = stripes([0, 1, 0, 1], generator)
    given = {"preset": "semantic", "features": features, "superpixels": superpixels}
    assert agreement(af.segment(torch.zeros(48, 96), 2, **given), truth) > 0.99
    assert agreement(af.segment(torch.zeros(48, 96), 2, graph=None, **given), truth) < 0.5


@pytest.mark.parametrize("kinds", [[0, 1], [0, 1, 2, 0], [0, 1, 2, 3]], ids=str)
def test_the_automatic_k_follows_the_image(kinds, generator):
    features, _, truth = stripes(kinds, generator)
    superpixels = af.Superpixels.from_labels(blocks(48, 96, 4, 8))
    labels = af.AFGraph("semantic")(torch.zeros(48, 96), features=features, superpixels=superpixels)
    assert labels.max() == max(kinds)
    assert agreement(labels, truth) > 0.99


def test_the_length_of_a_feature_does_not_matter(generator):
    features, superpixels, _ = stripes([0, 1, 2], generator)
    model, lengths = af.AFGraph("semantic"), 0.1 + 9 * torch.rand(12, 24, generator=generator)
    one, other = (
        model.embed(torch.zeros(48, 96), superpixels, features=x).eigenvalues
        for x in (features, features * lengths)
    )
    torch.testing.assert_close(one, other, atol=1e-4, rtol=0)


def test_every_kind_of_cut_works(tiny_encoder):
    image, truth = shapes()
    embedding = af.AFGraph("semantic", encoder=tiny_encoder).embed(image)
    markers = np.zeros_like(truth)
    markers[2, 2], markers[2, 60], markers[45, 30], markers[17, 19] = 1, 2, 3, 4
    coarse = nn.functional.avg_pool2d(torch.eye(4)[truth].permute(2, 0, 1), 4)
    cuts = [embedding.cut(4), embedding.soft(4).argmax(0), embedding.hierarchy().cut(4)]
    for labels in [*cuts, embedding.cut(markers=markers), embedding.refine(coarse).argmax(0)]:
        assert agreement(labels, truth) > 0.95


@pytest.mark.slow
def test_gradcheck_through_an_encoder(generator):
    image = 0.1 + 0.8 * tensor(photo(size=(36, 30)), torch.float64)
    weight = torch.randn(8, 3, 6, 6, generator=generator, dtype=torch.float64)
    superpixels = af.Superpixels.from_labels(blocks(30, 36, 3, 5))

    def function(image, weight):
        def encoder(rgb):
            return nn.functional.conv2d(rgb - 0.5, weight, stride=6)

        embedding = af.AFGraph("semantic", encoder=encoder).embed(image, superpixels)
        return embedding.soft(4, 1.0), embedding.eigenvalues

    inputs = image.requires_grad_(), weight.requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, eps=1e-6, fast_mode=True)


def test_gradients_are_finite_on_degenerate_images_and_reach_both_kernels(tiny_encoder):
    images = [torch.zeros(3, 20, 30), torch.ones(3, 9, 5), torch.zeros(3, 1, 1), tensor(photo())]
    images = [image.requires_grad_() for image in images]
    model = af.AFGraph("semantic", encoder=tiny_encoder, learnable=True, batch_size=4)
    sum(soft[0].square().sum() for soft in model.embed(images).soft(3)).backward()
    assert all(image.grad.isfinite().all() for image in images)
    assert [bool(x.grad.isfinite() and x.grad != 0) for x in model.parameters()] == [True, True]


def test_batch_mates_do_not_matter(tiny_encoder):
    images = [photo(), photo("astronaut", (70, 90)), np.zeros((3, 2), np.uint8)]
    model = af.AFGraph("semantic", encoder=tiny_encoder, batch_size=4)
    for image, labels, streamed in zip(images, model(images), model.stream(images), strict=True):
        assert agreement(labels, model(image)) > 0.99
        assert agreement(labels, streamed) > 0.99
