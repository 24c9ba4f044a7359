"""An `Embedding` as an object: indexed, stacked, stored, collated, and read as a graph."""

import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import afgraph_torch as af

from ..samples import agreement, photo, shapes, tensor

NAMES = ("coffee", "astronaut", "chelsea")
STACK = torch.stack([tensor(photo(name, (72, 48))) for name in NAMES])
SCORES = torch.rand(3, 4, 6, 9, generator=torch.Generator().manual_seed(0)).softmax(1)
PRESETS = pytest.mark.parametrize("preset", ["paper", "parallel", "deep", "objects", "semantic"])


@pytest.fixture
def model(preset, tiny_encoder):
    return af.AFGraph(preset, batch_size=2, encoder=tiny_encoder if preset == "semantic" else None)


def assert_same_results(found, expected, scores):
    for cut in (lambda x: x.cut(), lambda x: x.cut(4), lambda x: x.hierarchy().cut(5)):
        assert agreement(cut(found), cut(expected)) > 0.999
    for function in (lambda x: x.refine(scores), lambda x: x.cut_loss(scores)):
        torch.testing.assert_close(function(found), function(expected), atol=1e-4, rtol=0)
    torch.testing.assert_close(found.soft(3, 1.0), expected.soft(3, 1.0), atol=0.01, rtol=0)


@pytest.mark.slow
@PRESETS
def test_shuffled_and_stored_graphs_give_each_images_own_results(model, tmp_path):
    whole, order = model.embed(STACK), [2, 0, 1]
    assert [len(whole), len(whole[0]), len(whole[1:]), len(list(whole))] == [3, 1, 2, 3]
    for number, each in enumerate(whole):
        each.save(tmp_path / f"{number}.npz")
    loaded = [af.Embedding.load(tmp_path / f"{number}.npz") for number in order]
    stacked = af.Embedding.stack(loaded)
    assert len(stacked._parts) == 1
    assert_same_results(stacked, model.embed(STACK[order]), SCORES)
    assert_same_results(stacked[-1], model.embed(STACK[1]), SCORES[1])
    assert whole[torch.tensor(order)].cut(4).equal(stacked.cut(4))
    assert pickle.loads(pickle.dumps(stacked)).cut(4).equal(stacked.cut(4))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["parallel", "deep"])
def test_a_file_is_small_and_exact(preset, tmp_path):
    embedding = af.AFGraph(preset).embed(photo("astronaut", (481, 321)))
    embedding.save(path := tmp_path / "graph")
    assert path.stat().st_size < 400_000
    assert af.Embedding.load(path).cut().equal(embedding.cut())


@pytest.mark.slow
def test_mixed_sizes_masks_and_proposals(tmp_path):
    images = [photo(size=(60, 40)), photo("astronaut", (35, 50)), photo(size=(9, 9))]
    masks = [np.tri(40, 60, 20, bool), np.ones((50, 35), bool), np.zeros((9, 9), bool)]
    with pytest.warns(UserWarning, match="every pixel"):
        embedding = af.AFGraph("objects").embed(images, mask=masks)
    stacked = af.Embedding.stack([embedding[1], embedding[0], embedding[2:]])
    assert stacked.proposals(5)[1].boxes.equal(embedding.proposals(5)[0].boxes)
    stacked.save(tmp_path / "graphs.npz")
    loaded, expected = af.Embedding.load(tmp_path / "graphs.npz"), embedding.cut()
    assert all(x.equal(expected[n]) for x, n in zip(loaded.cut(), (1, 0, 2), strict=True))
    with pytest.raises(ValueError, match="loaded from a file"):
        loaded.proposals()


def test_bad_input_is_named(tmp_path):
    one, other = (af.AFGraph(preset).embed(STACK[0]) for preset in ("parallel", "fast"))
    with pytest.raises(ValueError, match="differ in their pixel_weight"):
        af.Embedding.stack([one, other])
    with pytest.raises(TypeError, match="got Tensor"):
        af.Embedding.stack([one, STACK])
    with pytest.raises(IndexError, match="out of range"):
        one[1]
    with pytest.raises(ValueError, match="apply a softmax"):
        one.cut_loss(SCORES[0].log())
    one.save(path := tmp_path / "graph.npz")
    arrays = dict(np.load(path, allow_pickle=False))
    for change, message in [
        ({"version": 2}, "upgrade"),
        ({"affinity_edges_0": arrays["affinity_edges_0"] + 10**6}, "do not match"),
        ({"weights_0": arrays["weights_0"][1:]}, "do not match"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=message):
            af.Embedding.load(path)


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_loader_collates_them(workers):
    embedding = af.AFGraph("parallel").embed(STACK)
    samples = [{"graph": each, "number": n} for n, each in enumerate(embedding)]
    expected = embedding.cut(3)
    loader = DataLoader(samples, 2, True, num_workers=workers, collate_fn=af.transforms.collate)
    for batch in loader:
        assert batch["graph"].cut(3).equal(expected[batch["number"]])


def test_graphs_from_inference_mode_serve_for_training():
    with torch.inference_mode():
        cached = list(af.AFGraph("parallel").embed(STACK))
        batch = af.Embedding.stack(cached)
        batch.refine(SCORES), batch.cut_loss(SCORES), batch.cut(2)  # as a validation pass would
    scores = SCORES.clone().requires_grad_()
    (batch.refine(scores).square().mean() + batch.cut_loss(scores).mean()).backward()
    assert scores.grad.any()


def test_gradients_pass_through_indexing_stacking_and_moving():
    images = STACK.clone().requires_grad_()
    embedding = af.AFGraph("parallel").embed(images)
    expected = torch.autograd.grad(embedding.cut_loss(SCORES)[1], images, retain_graph=True)
    with torch.no_grad():
        assert embedding[0].cut(2).max() == 1
    moved = af.Embedding.stack([embedding[1]]).to("cpu")
    torch.testing.assert_close(torch.autograd.grad(moved.cut_loss(SCORES[1:2]), images), expected)


@pytest.mark.slow
@PRESETS
def test_the_public_graph_is_the_one_that_the_loss_and_tcut_use(model):
    embedding, size = model.embed(STACK), STACK.shape[2:]
    scores = torch.nn.functional.interpolate(SCORES, size, mode="nearest")
    graph = embedding.graph(SCORES)
    weights = torch.sparse_coo_tensor(graph.edge_index, graph.edge_weight, check_invariants=True)
    weights = weights.to_dense()
    torch.testing.assert_close(weights, weights.T)
    assert graph.batch[graph.edge_index].diff(dim=0).count_nonzero() == 0
    for image, nodes in enumerate(graph.pixel_nodes):
        own = graph.batch == image
        assert nodes[nodes >= 0].unique().equal(own.nonzero()[:, 0])
        first = nodes[0].flatten()
        assert first.bincount()[first].equal(graph.area[first])
        means = af.pool_regions(scores[image], nodes[0])
        torch.testing.assert_close(graph.x[first], means[first])
        p, matrix = graph.x[own], weights[own][:, own]
        expected = ((p * (matrix @ (1 - p))).sum(0) / (matrix.sum(1) @ p)).sum()
        for each in (SCORES, scores):
            torch.testing.assert_close(embedding.cut_loss(each)[image], expected, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_pytorch_geometric_takes_the_graph_and_gradients_reach_the_images():
    data = pytest.importorskip("torch_geometric.data")
    from torch_geometric.nn import GCNConv

    images = STACK.clone().requires_grad_()
    graph = data.Data(**af.AFGraph("parallel").embed(images).graph(SCORES)._asdict())
    assert graph.validate()
    assert graph.is_undirected()
    GCNConv(4, 2)(graph.x, graph.edge_index, graph.edge_weight).square().sum().backward()
    assert images.grad.flatten(1).any(1).all()


def test_the_loss_is_least_for_the_true_regions_and_passes_gradcheck():
    image, truth = shapes()
    embedding, exact = af.AFGraph("parallel").embed(image), torch.eye(5)[truth].permute(2, 0, 1)
    assert embedding.cut_loss(exact) == pytest.approx(1, abs=0.1)  # one class is absent
    assert embedding.cut_loss(exact.roll(12, 2)) > 1.5
    double = af.AFGraph("parallel").embed(tensor(image, torch.float64))
    scores = SCORES[0].double().requires_grad_()
    assert torch.autograd.gradcheck(double.cut_loss, scores, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["contour", "deep", "objects"])
def test_weights_may_be_a_state_dict(preset):
    tuned = af.AFGraph(preset)
    for parameter in tuned.adjacency.edges.parameters():
        parameter.mul_(0.9)
    expected = tuned.embed(STACK[0]).refine(SCORES[0])
    for state in (tuned.state_dict(), torch.nn.ModuleDict({"inner": tuned}).state_dict()):
        assert af.AFGraph(preset, weights=state).embed(STACK[0]).refine(SCORES[0]).equal(expected)
    assert af.segment(STACK[0], preset=preset, weights=state).equal(tuned(STACK[0]))
    with pytest.raises(ValueError, match="state_dict of one model with this preset"):
        af.AFGraph("deep" if preset != "deep" else "objects", weights=state)
