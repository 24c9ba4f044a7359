import pytest
import torch
from torch.nn.functional import interpolate, normalize

from afgraph_torch.features.pooling import Groups, token_means
from afgraph_torch.images.tiles import whole


def by_definition(maps, labels, count):
    enlarged = interpolate(normalize(maps, dim=0)[None], labels.shape, mode="bilinear")[0]
    return torch.stack([enlarged[:, labels == n].mean(1) for n in range(count)])


def test_token_means_are_those_of_bilinear_unit_tokens(generator, device):
    """They are exact where a pixel is a quarter of a patch, and near where it is smaller."""
    maps = [torch.randn(5, *grid, generator=generator) for grid in ((3, 4), (6, 2), (1, 1))]
    for zoom, tolerance in ((2, 1e-6), (14, 0.03)):
        rows = [torch.arange(zoom * x.shape[1])[:, None] for x in maps]
        labels = [
            (y + torch.arange(zoom * x.shape[2])) // zoom % 2
            for y, x in zip(rows, maps, strict=True)
        ]
        groups = Groups.of_segments([x.to(device) for x in labels], [2] * 3)
        found = token_means([x.to(device) for x in maps], list(map(whole, groups.shapes)), groups)
        expected = torch.cat(list(map(by_definition, maps, labels, [2] * 3)))
        torch.testing.assert_close(found[1:].cpu(), expected, atol=tolerance, rtol=0)


def test_a_map_may_cover_more_or_less_than_the_labels():
    maps = torch.eye(4).view(4, 1, 4)
    labels = torch.tensor([[0] * 4 + [1] * 4])
    groups = Groups.of_segments([labels], [2])
    inside = token_means([maps], [(slice(0, 1), slice(-4, 12))], groups)
    assert inside[1:].argmax(1).tolist() == [1, 2]
    narrow = Groups.of_segments([torch.tensor([[-1] * 4 + [0, 1, 2, 3]])], [4])
    assert token_means([maps], [(slice(0, 1), slice(4, 8))], narrow)[1:].argmax(1).tolist() == [
        0,
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("value", [float("nan"), 1e9])
def test_a_token_of_masked_pixels_counts_for_nothing(value):
    maps = torch.tensor([[[3.0, 3.0, value]], [[4.0, 4.0, value]]])
    groups = Groups.of_segments([torch.tensor([[0] * 8 + [-1] * 4])], [1])
    found = token_means([maps], [whole((1, 12))], groups)
    torch.testing.assert_close(found[1], torch.tensor([0.6, 0.8]))
