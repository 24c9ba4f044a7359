import pytest
import torch
from torch.nn.functional import interpolate, one_hot

import afgraph_torch as af


@pytest.mark.parametrize("size", [(8, 12), (4, 6), (3, 5)])
def test_hard_and_soft_pooling_match_plain_means(size, device, generator):
    features = torch.rand(2, 5, *size, generator=generator).to(device)
    labels = torch.randint(-1, 3, (2, 8, 12), generator=generator).to(device)
    soft = one_hot(labels + 1, 5)[..., 1:].permute(0, 3, 1, 2).float()
    full = interpolate(features, (8, 12), mode="nearest-exact")
    expected = torch.zeros(2, 4, 5, device=device)
    for b, k in torch.cartesian_prod(torch.arange(2), torch.arange(3)):
        expected[b, k] = full[b][:, labels[b] == k].mean(1)
    torch.testing.assert_close(af.pool_regions(features, labels, 4), expected)
    torch.testing.assert_close(af.pool_regions(features, soft), expected)
    torch.testing.assert_close(af.pool_regions(features[1], labels[1]), expected[1, :3])
    painted = af.paint_regions(expected, labels)
    torch.testing.assert_close(painted, af.paint_regions(expected, soft))
    torch.testing.assert_close(af.pool_regions(painted, labels, 4), expected)


def test_large_regions_do_not_drift_and_masked_pixels_may_be_nan():
    features, labels = torch.full((1, 1500, 1500), 0.3), torch.zeros(1500, 1500).long()
    features[0, 0, 0], labels[0, 0] = torch.nan, -1
    assert af.pool_regions(features, labels).item() == pytest.approx(0.3)


def test_gradcheck(generator):
    features = torch.rand(2, 3, 4, generator=generator).double().requires_grad_()
    soft = torch.rand(3, 6, 8, generator=generator).double().requires_grad_()

    def smooth(features, labels):
        return af.paint_regions(af.pool_regions(features, labels), labels)

    assert torch.autograd.gradcheck(smooth, (features, soft), fast_mode=True)
    assert torch.autograd.gradcheck(smooth, (features, soft.argmax(0)), fast_mode=True)


def test_errors():
    with pytest.raises(ValueError, match="do not go with"):
        af.pool_regions(torch.zeros(2, 3, 4, 4), torch.zeros(4, 4).long())
    with pytest.raises(ValueError, match="found label 2"):
        af.paint_regions(torch.zeros(2, 3), torch.full((4, 4), 2))
