import numpy as np
import pytest
import torch
from scipy.linalg import eigh

import afgraph_torch as af
from afgraph_torch.graphs.fusion import Edges, fuse, prune, without_chosen
from afgraph_torch.partition import tcut
from afgraph_torch.partition.labelling import paint
from afgraph_torch.partition.tcut import TransferCut
from afgraph_torch.superpixels.batch import CellBatch

from ..samples import blocks


def test_tcut_on_cells_equals_a_plain_tcut_on_pixels(device, generator):
    superpixels = af.Superpixels.from_labels(blocks(200, 210, 30, 41, 64))
    cells = CellBatch(superpixels._cells, device, torch.float64)
    weights = torch.rand(cells.edges.shape[1], generator=generator).double()
    graph = fuse([Edges(cells.edges, weights.to(device))], cells)
    values, vectors = (each[..., :5] for each in TransferCut(graph, cells, 1e-3).spectrum(5))

    within = np.eye(cells.n_nodes[0])
    one, other = cells.edges.cpu().numpy()
    within[one, other] = within[other, one] = weights
    maps = superpixels.labels().flatten(1).numpy()
    b = np.vstack([np.hstack([1e-3 * np.eye(m.max() + 1)[m] for m in maps]), within])
    transfer = b / b.sum(1, keepdims=True)
    wy = b.T @ transfer
    expected_values, expected = (x[..., ::-1][..., :5] for x in eigh(wy, np.diag(wy.sum(1))))
    expected = (transfer @ expected)[: 200 * 210]
    found = paint(vectors.mT, cells, 0)[0].flatten(1).T.cpu().numpy()
    np.testing.assert_allclose(values[0].cpu(), expected_values, atol=1e-7)
    np.testing.assert_allclose(found * np.sign((found * expected).sum(0)), expected, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_images_solved_in_turn_have_the_batchs_spectra(dtype, generator, monkeypatch):
    superpixels = af.Superpixels.from_labels([blocks(90, 99, 7, 16), blocks(60, 70, 6, 13)])
    cells = CellBatch(superpixels._cells, torch.device("cpu"), dtype)
    weights = torch.rand(cells.edges.shape[1], generator=generator).to(dtype)
    graph, spectra = fuse([Edges(cells.edges, weights)], cells), []
    for many_nodes in (10**6, 0):
        monkeypatch.setattr(tcut, "_MANY_NODES", many_nodes)
        spectra.append([each[..., :5] for each in TransferCut(graph, cells, 1e-3).spectrum(5)])
    (values, vectors), (values_in_turn, vectors_in_turn) = spectra
    torch.testing.assert_close(values_in_turn, values, atol=1e-5, rtol=0)
    assert torch.cosine_similarity(vectors_in_turn, vectors, 1).abs().min() > 0.999


def test_tcut_gradcheck(generator):
    superpixels = af.Superpixels.from_labels([blocks(20, 24, 4, 7), blocks(9, 9, 3)])
    cells = CellBatch(superpixels._cells, torch.device("cpu"), torch.float64)
    weights = torch.rand(cells.edges.shape[1], generator=generator).double().requires_grad_()

    def leading(weights):
        tcut = TransferCut(fuse([Edges(cells.edges, weights)], cells), cells, 1e-3)
        return [each[..., :3] for each in tcut.spectrum(3)]

    assert torch.autograd.gradcheck(leading, weights, fast_mode=True)


def test_replacing_and_pruning_edges():
    path = Edges(torch.tensor([[0, 1, 2], [1, 2, 3]]), torch.tensor([0.9, 0.2, 0.5]))
    chosen = torch.tensor([True, True, False, True])
    assert without_chosen(path, chosen).weights.tolist() == pytest.approx([0, 0.2, 0.5])
    assert prune(path, 4).weights.tolist() == pytest.approx([0.9, 0, 0.5])
