"""Labels and features as torchvision, kornia and transformers leave them."""

import numpy as np
import pytest
import torch
from torchvision import tv_tensors

import afgraph_torch as af
from afgraph_torch.images.label_maps import labels_of_instances

from ..samples import scattered

IMAGE, DISCS, _ = scattered(0)
LABELS = torch.tensor(np.unique(DISCS, return_inverse=True)[1].reshape(DISCS.shape))
PLANES = torch.arange(1, 5)[:, None, None] == LABELS


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.uint8])
def test_pooling_over_labels_with_a_channel_axis(dtype):
    images, labels = torch.rand(2, 3, 96, 128), torch.stack([LABELS, LABELS.flip(0)])
    assert af.pool_regions(images, labels[:, None].to(dtype)).equal(af.pool_regions(images, labels))


def test_a_transformers_tokens_get_the_fix():
    tokens = torch.rand(1, 196, 384)
    with pytest.raises(ValueError, match="tokens"):
        af.pool_regions(tokens, LABELS)
    with pytest.raises(ValueError, match="tokens"):
        af.segment(IMAGE, features=tokens, preset="parallel")


@pytest.mark.parametrize(
    "masks",
    [
        LABELS[None],
        LABELS[..., None].numpy(),
        LABELS.float(),
        PLANES,
        0.2 + 0.7 * PLANES[:, None],
        {"masks": tv_tensors.Mask(255 * PLANES.byte())},
    ],
)
def test_the_masks_that_fit_takes(masks):
    assert labels_of_instances("masks", masks, DISCS.shape).equal(LABELS)


@pytest.mark.parametrize(
    ("masks", "fix"),
    [(LABELS / 255, "PILToTensor"), (LABELS * 0.7, "nearest"), (10 * PLANES - 5, "logits > 0")],
)
def test_masks_that_fit_refuses(masks, fix):
    with pytest.raises(ValueError, match=fix):
        af.ObjectFinder().fit(IMAGE, masks)


def test_linking_half_precision_masks():
    linked = list(af.link_labels(torch.stack([LABELS, LABELS]).bfloat16()))
    assert linked[0].equal(linked[1])
