"""A user's own stages in the pipeline."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.graphs.registry import GRAPHS
from afgraph_torch.graphs.selection import SELECTORS
from afgraph_torch.models.registry import MODELS
from afgraph_torch.pipeline import registry
from afgraph_torch.presets import CHOICES, LEARNED

from ..samples import agreement, photo, tensor


class Line(nn.Module):
    """It ignores the image, and predicts one upright boundary."""

    def __init__(self, share):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(share))

    def forward(self, rgb):
        x = (torch.arange(rgb.shape[3], device=rgb.device) + 0.5) / rgb.shape[3]
        return torch.exp(-(((x - self.share) * 40) ** 2)).expand(len(rgb), 1, *rgb.shape[2:])


@pytest.mark.parametrize("share", [0.3, 0.6])
@pytest.mark.parametrize("partition", ["kmeans", "hierarchy"])
def test_a_boundary_model_of_ones_own_decides_the_cut(partition, share, device):
    model = af.AFGraph("objects", adjacency=Line(share), partition=partition, device=device)
    for labels in model([photo(), photo(size=(90, 70))], 2):
        right = torch.arange(labels.shape[1]) >= share * labels.shape[1]
        assert agreement(labels, right.expand(labels.shape)) > 0.95


def test_it_is_a_submodule_and_gets_gradients():
    model = af.AFGraph("parallel", adjacency=(line := Line(0.5)))
    assert [each is line.share for each in model.parameters()] == [True]
    (model.embed(tensor(photo())).soft(2)[0] * torch.arange(120)).sum().backward()
    assert 0 < line.share.grad.abs() < torch.inf


@pytest.mark.parametrize(
    ("detector", "message"),
    [(lambda rgb: rgb, r"shape \(1, 1, h, w\)"), (lambda rgb: rgb[:, :1] - 1, "apply a sigmoid")],
)
def test_a_wrong_result_is_named(detector, message):
    with pytest.raises(ValueError, match=message):
        af.segment(photo(), adjacency=detector)


def test_boundary_models_do_not_share_a_cache_entry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo()).save("a.png")
    for name in ("objects", "contour", "deep", "objects"):
        flags = f"--preset objects --set adjacency={name} --cache cache --overwrite -k 9"
        assert main(f"segment a.png -o out --device cpu {flags}".split()) == 0
        expected = af.segment("a.png", 9, preset="objects", adjacency=name)
        assert np.array_equal(Image.open("out/labels/a.png"), expected)
    assert len(list(tmp_path.glob("cache/*/*.npz"))) == 3


def test_every_name_that_an_option_takes_is_a_registered_stage():
    registered = {
        "oversegmenter": registry.OVERSEGMENTERS,
        "adjacency": [*registry.ADJACENCIES, None],
        "partition": registry.PARTITIONERS,
        "selector": SELECTORS,
        "graph": [*GRAPHS, "ksc", "cosine", None],
    }
    assert {x: set(CHOICES[x]) for x in registered} == {x: set(y) for x, y in registered.items()}
    assert set(LEARNED) == set(MODELS)
