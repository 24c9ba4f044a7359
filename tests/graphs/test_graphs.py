import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.metrics import pairwise

import afgraph_torch as af
from afgraph_torch.graphs import Nodes, fusion, kernels, selection
from afgraph_torch.graphs.adjacency import GaussianAdjacency, ReconstructionAdjacency
from afgraph_torch.graphs.features import cell_colours, describe_nodes
from afgraph_torch.graphs.ksc import KSCGraph
from afgraph_torch.graphs.l1 import lasso_code
from afgraph_torch.graphs.l2 import ridge_code
from afgraph_torch.graphs.low_rank import low_rank_code
from afgraph_torch.graphs.registry import GRAPHS
from afgraph_torch.graphs.stage import ImageBatch
from afgraph_torch.graphs.texture import roughness
from afgraph_torch.images.checked import CheckedImage
from afgraph_torch.images.working import find_crop
from afgraph_torch.linalg.batches import size_mask, squared_distances, unit_rows
from afgraph_torch.linalg.simplex_qp import SimplexQP
from afgraph_torch.superpixels.batch import CellBatch

from ..samples import blocks, photo, tensor

ALL_GRAPHS = {
    **GRAPHS,
    "linear": KSCGraph(kernels.LinearKernel(), 1e-3, 1e-4),
    "projected gradient": KSCGraph(kernels.LinearKernel(), 1e-1, 1e-2, newton=False),
    "polynomial": KSCGraph(kernels.PolynomialKernel(1, 2), 1e-3, 1e-4),
    "gaussian": KSCGraph(kernels.GaussianKernel(1), 1e-3, 1e-4),
}


def nodes_of(points, sizes=None):
    sizes = tuple(sizes or [points.shape[1]] * len(points))
    mask = size_mask(sizes, points.shape[1], points.device)
    ids = torch.arange(mask.numel(), device=points.device).view_as(mask)
    points = points * mask[..., None]
    return Nodes(points, points, (ids + 1).to(points) * mask, mask, sizes, ids, 0)


@pytest.fixture
def points(generator):
    return torch.randn(2, 28, 3, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("name", ALL_GRAPHS)
def test_graphs_are_symmetric_and_blind_to_padding(name, points, device):
    weights = ALL_GRAPHS[name](nodes_of(points.to(device), [28, 15]))
    alone = ALL_GRAPHS[name](nodes_of(points[1:, :15].to(device)))
    assert weights.min() >= 0
    assert alone.max() > 0.01
    torch.testing.assert_close(weights, weights.mT)
    torch.testing.assert_close(weights[1, :15, :15], alone[0], atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL_GRAPHS)
def test_graphs_gradcheck(name, points):
    assert torch.autograd.gradcheck(
        lambda x: ALL_GRAPHS[name](nodes_of(x, [28, 15])), points.requires_grad_(), fast_mode=True
    )


def test_kernels_match_scikit_learn(points):
    nodes, x = nodes_of(points[:1]), points[0].numpy()
    factor = kernels.LinearKernel()(nodes)
    cases = [(factor @ factor.mT, pairwise.linear_kernel(x))]
    for a, b in [(0, 2), (0, 4), (1, 2), (1, 4)]:
        expected = pairwise.polynomial_kernel(x, degree=b, gamma=1, coef0=a)
        cases.append((kernels.PolynomialKernel(a, b)(nodes), expected))
    for t in (0.1, 1, 10, 100):
        expected = pairwise.rbf_kernel(
            x, gamma=1 / (t * pairwise.euclidean_distances(x).max() ** 2)
        )
        cases.append((kernels.GaussianKernel(t)(nodes).detach(), expected))
    for ours, theirs in cases:
        np.testing.assert_allclose(ours[0], theirs / theirs.max(), atol=1e-6)


def test_ksc_is_a_fixed_point_of_algorithm_3(points):
    nodes = nodes_of(points[:1])
    weights = KSCGraph(kernels.LinearKernel(), 1e-5, 2e-5)(nodes)
    modes = torch.linalg.eigh(weights.sum(-1).diag_embed() - weights)[1][..., : selection.N_GROUPS]
    problem = SimplexQP(kernels.LinearKernel()(nodes), nodes.mask, 1e-5, torch.float64, True)
    z = problem.solve(2e-5 / 2 * squared_distances(modes)).weights
    without_term = KSCGraph(kernels.LinearKernel(), 1e-5, 0)(nodes)
    assert ((z + z.mT) / 2 - weights).norm() < 0.1 * (without_term - weights).norm()


def test_ksc_in_float32_stays_near_float64(generator):
    points = unit_rows(torch.randn(4, 200, 3, generator=generator, dtype=torch.float64))
    graph = KSCGraph(kernels.LinearKernel(), 1e-5, 1e-6)
    gap = (graph(nodes_of(points.float())) - graph(nodes_of(points))).norm(dim=-1)
    assert gap.max() < 0.02


def test_lasso_and_ridge_match_scikit_learn(points):
    x = unit_rows(points[:1])
    others, target = x[0, 1:].T.numpy(), x[0, 0].numpy()
    lasso = ElasticNet(0.03 / 3, l1_ratio=2 / 3, fit_intercept=False, tol=1e-12, max_iter=10**6)
    expected = [0, *lasso.fit(others, target).coef_]
    np.testing.assert_allclose(lasso_code(x, 0.02, 0.01)[0, 0], expected, atol=1e-6)
    expected = [0, *Ridge(0.1, fit_intercept=False).fit(others, target).coef_]
    np.testing.assert_allclose(ridge_code(x)[0, 0], expected, atol=1e-9)


def test_low_rank_code_is_a_fixed_point_of_singular_value_shrinkage(points):
    x = points[0] * torch.tensor([1, 0.5, 0.05])
    z = low_rank_code(x[None])[0]
    left, values, right = torch.linalg.svd(z + 0.01 * (x - z @ x) @ x.T)
    torch.testing.assert_close(left * (values - 0.01).relu() @ right, z)
    assert torch.linalg.matrix_rank(z, atol=1e-8) == 2


@pytest.mark.parametrize("name", ["ssc-sp", "ssc-omp"])
def test_sparse_selectors_pick_the_smaller_subspace(name, device, generator):
    bases = torch.randn(2, 3, 20, generator=generator)
    parts = [
        torch.randn(n, 3, generator=generator) @ b for n, b in zip((40, 20), bases, strict=True)
    ]
    chosen = selection.SELECTORS[name](nodes_of(torch.cat(parts)[None].to(device)))
    assert chosen[0].tolist() == [False] * 40 + [True] * 20


@pytest.mark.parametrize("name", ["kmeans", "affinity-propagation"])
def test_clustering_selectors_pick_the_smaller_cluster(name, points, device):
    points[:, :8] += 30
    chosen = selection.SELECTORS[name](nodes_of(points.float().to(device), [28, 20]))
    assert chosen.tolist() == [[True] * 8 + [False] * 20] * 2


def test_area_selects_the_middle_third(points):
    assert selection.medium_area(nodes_of(points[:1], [9])).nonzero()[:, 1].tolist() == [3, 4, 5]


@pytest.mark.parametrize("count", [1, 3])
def test_strongest_edges_match_a_dense_version(count, points):
    nodes = nodes_of(points[:1], [20])
    weights = torch.exp(-squared_distances(points[:1]))
    edges = fusion.strongest_edges(weights, nodes, count)
    found = weights.new_zeros(28, 28).index_put_(tuple(edges.nodes), edges.weights, accumulate=True)
    expected = weights[0, :20, :20].fill_diagonal_(0)
    keep = expected >= expected.topk(count).values[:, -1:]
    torch.testing.assert_close((found + found.T)[:20, :20], expected * (keep | keep.T))
    assert not found[20:].any()


@pytest.fixture
def grid():
    superpixels = af.Superpixels.from_labels(blocks(24, 32, 8))
    cells = CellBatch(superpixels._cells, torch.device("cpu"), torch.float64)
    rgb = tensor(photo(size=(32, 24)), torch.float64)
    colours = cell_colours([CheckedImage(rgb)], cells)
    return ImageBatch(
        [CheckedImage(rgb)],
        [],
        cells,
        colours,
        describe_nodes(cells.mean_into_nodes(colours), cells, 0),
    )


def test_gaussian_adjacency(grid):
    nodes, cells = grid.nodes, grid.cells
    distances = torch.sub(*nodes.features[0][cells.edges]).norm(dim=-1)
    assert len(distances) == 17  # a grid of 3 x 4
    low = distances.min() * 17 / 67
    expected = torch.exp(-20 * (distances - low) / (distances.max() - low)) + 1e-5
    torch.testing.assert_close(GaussianAdjacency(20)(grid).weights, expected, atol=1e-6, rtol=0)


def test_reconstruction_adjacency_follows_equation_7(grid):
    nodes, cells = grid.nodes, grid.cells
    x, edges, errors = unit_rows(nodes.means[0]).numpy(), cells.edges.T.tolist(), {}
    for i in range(12):
        around = [a + b - i for a, b in edges if i in (a, b)]
        fit = Ridge(1e-4, fit_intercept=False).fit(x[around].T, x[i]).coef_
        errors |= {(i, j): ((x[i] - c * x[j]) ** 2).sum() for j, c in zip(around, fit, strict=True)}
    expected = [max(1 - (errors[a, b] + errors[b, a]) / 2, 0) + 1e-5 for a, b in edges]
    np.testing.assert_allclose(ReconstructionAdjacency()(grid).weights, expected, atol=1e-8)


def test_a_users_graph_and_selector_are_used():
    superpixels = af.Superpixels.from_labels(blocks(8, 16, 4))

    def by_parity(nodes):
        return (nodes.ids[:, None] % 2 == nodes.ids[..., None] % 2).float()

    options = {"graph": by_parity, "selector": lambda nodes: nodes.mask, "neighbours": 3}
    labels = af.segment(torch.zeros(8, 16), 2, superpixels=superpixels, **options)
    assert labels[0, ::4].tolist() == [0, 1, 0, 1]
    with pytest.raises(ValueError, match="graph must return a tensor of shape"):
        af.segment(photo(), graph=lambda nodes: nodes.mask)
    with pytest.raises(ValueError, match="NaN"):
        af.segment(photo(), graph=lambda nodes: by_parity(nodes) * torch.nan)


def test_roughness_is_the_step_within_a_superpixel_and_not_across_its_edge():
    columns = torch.arange(40.0)
    row = torch.where(columns < 19, 0.01 * columns, 0.9)
    cells = af.Superpixels.from_labels((columns >= 19).long().expand(30, 40))._cells
    batch = CellBatch(cells, torch.device("cpu"), torch.float32)
    image = CheckedImage(row.expand(1, 30, 40))
    found = roughness(ImageBatch([image], [find_crop(image, None)], batch, None, None))
    across = (
        np.log(1 + (0.01 / 0.005) ** 2) / 2
    )  # at 6 places of a row; 7 go down, and one over the edge
    assert found[:2, 0].tolist() == pytest.approx([across * 6 / 13, 0], abs=1e-5)
