import pytest
import torch

import afgraph_torch as af
from afgraph_torch.images.canvas import Canvas
from afgraph_torch.models import bands


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["objects", "deep"])
@pytest.mark.parametrize("size", [(333, 45), (288, 32), (199, 70)])
@torch.no_grad()
def test_bands_of_rows_give_the_maps_of_the_whole(preset, size, generator, monkeypatch):
    network, rgb = af.AFGraph(preset).adjacency.edges, torch.rand(2, 3, *size, generator=generator)
    canvas, made = Canvas([size] * 2, rgb.device), []
    whole, like = network.maps(rgb, canvas), bands._like
    monkeypatch.setattr(bands, "_BAND_BYTES", 1)
    monkeypatch.setattr(bands, "_like", lambda *given: made.append(1) or like(*given))
    torch.testing.assert_close(network.maps(rgb, canvas), whole, atol=1e-4, rtol=0)
    assert len(made) >= (6 if preset == "objects" else 2)
