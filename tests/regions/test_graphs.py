import numpy as np
import pytest
import torch
from skimage.graph import rag_mean_color
from skimage.measure import regionprops
from skimage.segmentation import slic

import afgraph_torch as af

from ..samples import photo, tensor


def test_it_is_scikit_images_graph(device):
    pixels = photo()
    labels = slic(pixels, 40, start_label=1)
    graph = af.region_graph(torch.tensor(labels, device=device), tensor(pixels))
    theirs, names = rag_mean_color(pixels, labels, connectivity=1), graph.label.tolist()
    assert graph.edge_index.device.type == device.type
    edges = graph.label[graph.edge_index].T.tolist()
    assert edges == sorted([*map(list, theirs.edges), *([b, a] for a, b in theirs.edges)])
    np.testing.assert_allclose(
        graph.x.cpu() * 255, [theirs.nodes[n]["mean color"] for n in names], rtol=1e-5
    )
    assert graph.area.tolist() == [theirs.nodes[n]["pixel count"] for n in names]
    np.testing.assert_allclose(
        graph.pos.cpu(), [x.centroid[::-1] for x in regionprops(labels)], rtol=1e-6
    )


def test_a_list_with_gaps_masked_pixels_and_a_lone_region():
    graph = af.region_graph(
        [np.array([[5, 5, -1, 2], [9, 9, 9, 2]]), -np.ones((2, 2), int), np.zeros((1, 3), int)]
    )
    assert (graph.label.tolist(), graph.batch.tolist()) == ([2, 5, 9, 0], [0, 0, 0, 2])
    assert graph.edge_index.tolist() == [[0, 1, 2, 2], [2, 2, 0, 1]]
    assert graph.border_length.tolist() == [1, 2, 1, 2]
    assert graph.x is None


def test_a_batch_goes_through_a_graph_convolution():
    geometric = pytest.importorskip("torch_geometric")
    images = torch.stack([tensor(photo(name)) for name in ("coffee", "rocket")])
    labels, features = (
        af.segment(images, 6, preset="fast"),
        images[..., ::4, ::4].clone().requires_grad_(),
    )
    data = geometric.data.Data(**af.region_graph(labels, features)._asdict())
    assert data.validate()
    assert (data.is_undirected(), data.is_coalesced(), data.has_self_loops()) == (True, True, False)
    parts = (af.region_graph(*pair) for pair in zip(labels, features, strict=True))
    theirs = geometric.data.Batch.from_data_list(
        [geometric.data.Data(x.x, x.edge_index) for x in parts]
    )
    assert all(data[name].equal(theirs[name]) for name in ("x", "edge_index", "batch"))
    out = geometric.nn.GCNConv(3, 4)(data.x, data.edge_index, data.border_length)
    geometric.nn.global_mean_pool(out, data.batch).square().sum().backward()
    assert features.grad.flatten(1).any(1).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((torch.rand(4, 4),), "integers"),
        ((torch.arange(4),), r"\(H, W\)"),
        ((torch.ones(2, 4, 4).long(), torch.ones(3, 4, 4)), "each of the 2 images"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        af.region_graph(*arguments)
