"""Public objects as each release pickled them, with the results that they gave then."""

import io
import lzma
from pathlib import Path

import numpy as np
import pytest
import torch

import afgraph_torch as af

from ..samples import agreement

HERE = Path(__file__).parent


def unpickled(path):
    return torch.load(io.BytesIO(lzma.decompress(path.read_bytes())), weights_only=False)


@pytest.fixture(scope="module", params=["1.0.0", "1.1.0", "1.2.0"])
def stored(request):
    folder = HERE / request.param
    return unpickled(folder / "pickles.pt.xz") | dict(np.load(folder / "results.npz"))


@pytest.mark.slow
def test_models_and_superpixels(stored):
    for name, model in stored["models"].items():
        assert agreement(model(stored["small"], 4), stored[f"model {name}"]) > 0.95, name
    labels = af.segment(stored["small"], 4, superpixels=stored["superpixels"])
    assert agreement(labels, stored["model paper"]) > 0.95


@pytest.mark.slow
def test_embeddings_and_hierarchies(stored):
    markers = np.zeros((32, 48), int)
    markers[2, 2], markers[16, 24] = 1, 2
    for name, embedding in stored["embeddings"].items():
        assert agreement(embedding.cut(), stored[f"cut {name}"]) > 0.95
        np.testing.assert_allclose(embedding.soft(3), stored[f"soft {name}"], atol=1e-3)
        assert embedding.cut(markers=markers).unique().tolist() == [1, 2]
    np.testing.assert_allclose(stored["hierarchy"].boundaries(), stored["boundaries"], atol=1e-3)


def test_transforms_and_data_sets(stored, monkeypatch):
    sample = {"image": stored["small"]}
    for transform in stored["transforms"]:
        sample = transform(sample)
    assert agreement(sample["segments"], stored["model paper"]) > 0.95
    assert sample["superpixels"].labels().shape[1:] == (32, 48)
    monkeypatch.chdir(HERE / "1.0.0")
    image, truths = stored["dataset"][0]
    assert truths.shape[1:] == image.size[::-1]


def test_classes_and_region_graphs():
    stored, results = unpickled(HERE / "1.1.0/pickles.pt.xz"), np.load(HERE / "1.1.0/results.npz")
    fresh = af.SegmentClasses(3, 5, preset="parallel")
    fresh.load_state_dict(torch.load(HERE / "1.1.0/state_dicts.pt")["classes"])
    for classes in (stored["classes"], fresh):
        assert (classes(results["small"]).numpy() == results["classes"]).mean() > 0.98
    assert stored["region graph"].edge_index.equal(
        af.region_graph(results["model paper"]).edge_index
    )


def test_deep():
    """Its weights were zeroed, to keep the file small."""
    old, new = unpickled(HERE / "1.1.0/deep.pt.xz"), af.AFGraph("deep")
    old.load_state_dict(new.state_dict())
    old.adjacency.edges.backbone.module.load_state_dict(
        new.adjacency.edges.backbone.module.state_dict()
    )
    labels = old(HERE / "1.1.0/images/coffee.png", 5)
    assert agreement(labels, np.load(HERE / "1.1.0/labels.npz")["deep"]) > 0.95
