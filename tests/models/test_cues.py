import kornia
import numpy as np
import pytest
import torch
from skimage.color import rgb2lab

import afgraph_torch as af
from afgraph_torch.images.canvas import Canvas, share_canvases
from afgraph_torch.intensity.colour import pixels_to_lab, rgb_to_lab
from afgraph_torch.models.contour import cues

from ..samples import photo, tensor


@pytest.mark.parametrize("convert", [rgb_to_lab, pixels_to_lab])
def test_lab_matches_kornia_and_scikit_image(convert, generator):
    rgb = torch.rand(2, 3, 20, 30, generator=generator, dtype=torch.float64) ** 3  # many are dark
    ours = convert(rgb)
    torch.testing.assert_close(ours, kornia.color.rgb_to_lab(rgb), atol=1e-3, rtol=0)
    np.testing.assert_allclose(ours, rgb2lab(rgb.numpy(), channel_axis=1), atol=1e-3)


def test_the_filters_give_true_derivatives():
    y, x = torch.meshgrid(torch.arange(9.0), torch.arange(9.0), indexing="ij")
    surface = (2 * x**2 + 3 * x * y - 5 * y**2)[None, None]
    first = cues._slopes(surface)
    assert [each[0, 0, 3, 3] for each in first] == [28, -28]
    assert [each[0, 0, 2, 2] for slope in first for each in cues._slopes(slope)] == [4, 3, 3, -10]


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "seed"), [("contour", 0), ("contour", 1), ("deep", 2)])
def test_the_network_sees_on_a_shared_canvas_what_it_sees_alone(preset, seed):
    sizes = [(1, 1), *map(tuple, np.random.default_rng(seed).integers(2, 60, (5, 2)).tolist())]
    images = [tensor(photo(size=size[::-1])) for size in sizes]
    net, canvas = af.AFGraph(preset).adjacency.edges, Canvas(sizes, torch.device("cpu"))
    together = net.maps(canvas.lay(images), canvas)
    for index, size in enumerate(sizes):
        alone = net.maps(images[index][None], Canvas([size], canvas.device))
        for shared, own in zip(together, alone, strict=True):
            torch.testing.assert_close(
                shared[index, :, : own.shape[2], : own.shape[3]], own[0], atol=2e-4, rtol=0
            )


def test_canvases_are_shared_only_where_padding_is_cheap():
    sizes = [(321, 481), (1, 200_000), (481, 321), (200_000, 1), (321, 481)]
    assert share_canvases(sizes, True) == [[1], [0, 4], [2], [3]]
    assert share_canvases([(32, 48), (48, 32), (30, 50)], True) == [[2, 0, 1]]
    assert share_canvases(sizes, False) == [[1], [0, 4], [2], [3]]
