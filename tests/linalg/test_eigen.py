import numpy as np
import pytest
import torch

from afgraph_torch.linalg.conjugate_gradient import conjugate_gradient
from afgraph_torch.linalg.eigen import top_eigenpairs
from afgraph_torch.linalg.sparse import SparseMatrix


def ring_graphs(sizes, generator, pieces=1):
    """Padded lazy-walk matrices of rings with random weights, each broken into `pieces`."""
    matrices = torch.zeros(len(sizes), max(sizes), max(sizes), dtype=torch.float64)
    for matrix, size in zip(matrices, sizes, strict=True):
        nodes, weights = torch.arange(size), torch.zeros(size, size, dtype=torch.float64)
        for hop in (1, 2, 7):
            other = (nodes + hop) % size
            together = nodes * pieces // size == other * pieces // size
            weights[nodes, other] += (0.1 + torch.rand(size, generator=generator)) * together
        weights = weights + weights.T
        scale = weights.sum(1).rsqrt()
        matrix[:size, :size] = (scale[:, None] * weights * scale + torch.eye(size)) / 2
    return matrices


@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-3), (torch.float64, 1e-8)])
def test_matches_dense_eigh(pieces, dtype, error, device, generator):
    sizes = [300, 170, 30]
    matrices = ring_graphs(sizes, generator, pieces)
    on_device = matrices.to(device, dtype)
    found = top_eigenpairs(on_device.bmm, sizes, 9, on_device[..., 0])
    values, vectors = (each.flip(-1)[..., :9] for each in torch.linalg.eigh(matrices))
    assert found.converged
    assert found.steps > 1
    ours = found.vectors.cpu().double()
    torch.testing.assert_close(found.values.cpu().double(), values, atol=error / 100, rtol=0)
    torch.testing.assert_close(ours @ ours.mT, vectors @ vectors.mT, atol=error, rtol=0)


def test_a_problem_smaller_than_the_count_is_padded_with_zeros():
    matrix = torch.tensor([[[0.75, 0.25], [0.25, 0.75]]])
    found = top_eigenpairs(matrix.bmm, [2], 4, matrix[..., 0])
    assert found.values[0].tolist() == pytest.approx([1, 0.5, 0, 0])
    assert not found.vectors[..., 2:].any()


def test_batch_mates_do_not_matter(generator):
    matrices = ring_graphs([400, 150], generator).float()
    both = top_eigenpairs(matrices.bmm, [400, 150], 4, matrices[..., 0], tolerance=1e-2)
    one = matrices[1:, :150, :150]
    alone = top_eigenpairs(one.bmm, [150], 4, one[..., 0], tolerance=1e-2)
    torch.testing.assert_close(both.vectors[1, :150], alone.vectors[0], atol=1e-3, rtol=0)


def test_reports_a_tolerance_that_it_cannot_reach(generator):
    matrices = ring_graphs([60], generator).float()
    assert not top_eigenpairs(matrices.bmm, [60], 2, matrices[..., 0], tolerance=1e-12).converged


def test_gradcheck_with_padding(device, generator):
    sizes = [40, 12]
    matrices = ring_graphs(sizes, generator).to(device)

    def solve(scale):
        scaled = matrices * scale[..., None] * scale[:, None]
        return top_eigenpairs(scaled.bmm, sizes, 3, scale)[:2]

    scale = 0.9 + 0.1 * torch.rand(2, 40, generator=generator, dtype=torch.float64)
    assert torch.autograd.gradcheck(solve, scale.to(device).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("count", [2, 6])
def test_gradients_are_finite_on_repeated_eigenvalues(count, generator):
    matrices = ring_graphs([120, 20], generator, pieces=4).float().requires_grad_()
    vectors = top_eigenpairs(matrices.bmm, [120, 20], count, matrices[..., 0]).vectors
    vectors.backward(torch.randn(vectors.shape, generator=generator))
    assert matrices.grad.isfinite().all()
    assert matrices.grad.any()


def test_sparse_product_adds_repeated_entries(device, generator):
    rows, columns = torch.randint(12, (2, 80), generator=generator).to(device)
    values = torch.rand(80, generator=generator).to(device)
    block = torch.rand(12, 3, generator=generator).to(device)
    dense = block.new_zeros(12, 12).index_put_((rows, columns), values, accumulate=True)
    sparse = SparseMatrix.from_entries(rows, columns, values, 12)
    torch.testing.assert_close(sparse @ block, dense @ block)


def test_an_eigenvalue_at_a_root_of_the_first_filter_is_found():
    root = 0.9 * (1 + np.cos(np.pi / 12)) / 2  # of Chebyshev's 18th polynomial on [0, 0.9]
    values = torch.tensor([*np.linspace(1, 0.89, 17), root, *np.linspace(0.88, 0, 182)]).float()
    pairs = top_eigenpairs(lambda x: values[:, None] * x, [200], 20, values[None], tolerance=1e-4)
    assert torch.allclose(pairs.values[0], values[:20], atol=1e-5)


def test_conjugate_gradients_stay_finite_on_a_system_that_is_not_definite(generator):
    diagonal = torch.cat([torch.tensor([-0.01]), torch.linspace(0.002, 2, 199)])[:, None]
    rhs = torch.randn(200, 50, generator=generator)
    solution = conjugate_gradient(lambda x: diagonal * x, rhs, 0, 1e-3, 1000)
    assert (solution.norm(dim=0) < 1e3 * (rhs / diagonal).norm(dim=0)).all()
