import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from afgraph_torch.linalg import simplex_qp
from afgraph_torch.linalg.batches import size_mask, squared_distances
from afgraph_torch.linalg.newton_systems import newton_system
from afgraph_torch.linalg.simplex_qp import SimplexQP

SIZES = [30, 17]
KERNELS = ["factor", "linear", "wide gaussian", "narrow gaussian"]


def problem(generator, device="cpu"):
    mask = size_mask(SIZES, 30, "cpu")
    points = torch.randn(2, 30, 3, generator=generator, dtype=torch.float64) / 4 * mask[..., None]
    cost = 1e-6 * torch.rand(2, 30, 30, generator=generator, dtype=torch.float64)
    return points.to(device), cost.to(device), mask.to(device)


def kernel_of(name, points, mask):
    if name in ("factor", "linear"):
        return points @ points.mT
    width = 1000 if name == "wide gaussian" else 0.3
    return torch.exp(-squared_distances(points) / width) * (mask[:, None] & mask[..., None])


def solve(name, points, cost, mask, alpha, dtype=torch.float64):
    given = points.to(dtype) if name == "factor" else kernel_of(name, points, mask)
    solution = SimplexQP(given, mask, alpha, dtype, name == "factor").solve(cost.to(dtype))
    assert solution.converged
    return solution.weights


@pytest.mark.parametrize("name", KERNELS)
def test_meets_the_optimality_conditions(name, device, generator):
    points, cost, mask = problem(generator, device)
    z, kernel = solve(name, points, cost, mask, 1e-5), kernel_of(name, points, mask)
    slope = 2 * (z @ kernel - kernel + 1e-5 * z) + cost
    excess = (slope * z).sum(-1) - slope.masked_fill(~mask[:, None], torch.inf).amin(-1)
    assert z.min() >= 0
    torch.testing.assert_close(z.sum(-1), mask.double())
    assert excess[mask].max() < 1e-8
    rough = solve(name, points, cost, mask, 1e-5, torch.float32)
    assert (rough - z).norm(dim=-1).max() < 1e-2


@pytest.mark.parametrize("name", KERNELS)
def test_matches_a_general_solver(name, generator):
    points, cost, mask = problem(generator)
    z = solve(name, points, cost, mask, 1e-3)[1, :17, :17].numpy()
    hessian = kernel_of(name, points, mask)[1, :17, :17].numpy() + 1e-3 * np.eye(17)
    linear = cost[1, :17, :17].numpy() - 2 * (hessian - 1e-3 * np.eye(17))
    for row in (0, 5, 11):
        found = minimize(
            lambda x, c: (1e3 * (x @ hessian @ x + c @ x), 1e3 * (2 * hessian @ x + c)),
            np.full(17, 1 / 17),
            args=(linear[row],),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * 17,
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
            options={"ftol": 1e-13, "maxiter": 1000},
        )
        np.testing.assert_allclose(z[row], found.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_projected_gradient_alone_matches_the_default(name, device, generator, monkeypatch):
    points, cost, mask = problem(generator, device)
    expected = solve(name, points, cost, mask, 1e-5)
    monkeypatch.setattr(simplex_qp, "dual_newton", None)
    given = points if name == "factor" else kernel_of(name, points, mask)
    alone = SimplexQP(given, mask, 1e-5, torch.float32, name == "factor", newton=False)
    found = alone.solve(cost)
    assert found.converged
    assert found.steps > 0
    assert (found.weights - expected).norm(dim=-1).max() < 1e-2
    assert alone.solve(cost).steps == 0  # it starts from its last solution


def test_projected_gradient_reports_its_step_limit(generator, monkeypatch):
    points, cost, mask = problem(generator)
    monkeypatch.setattr(simplex_qp, "_STEPS_ALONE", 2)
    assert not SimplexQP(points, mask, 1e-5, torch.float32, True, False).solve(cost).converged


def test_identical_points_share_their_weight():
    points, mask = torch.ones(1, 5, 3) / 2, torch.ones(1, 5, dtype=torch.bool)
    z = solve("factor", points, torch.zeros(1, 5, 5), mask, 1e-5, torch.float32)
    torch.testing.assert_close(z, torch.full((1, 5, 5), 0.2))


@pytest.mark.parametrize("name", KERNELS)
def test_gradcheck(name, device, generator):
    points, cost, mask = problem(generator, device)

    def function(points, cost):
        return solve(name, points * mask[..., None], 1e-6 * cost, mask, 1e-3)

    inputs = points.requires_grad_(), (1e6 * cost + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("rank", [4, 17])
def test_many_newton_systems_at_once_match_lapack(rank, generator):
    atoms, rhs = torch.randn(2, 3, 120, rank, generator=generator, dtype=torch.float64)
    support = (torch.rand(3, 120, 120, generator=generator) < 0.1).double()
    rhs[:, ::7], ridge = 0, torch.full((rank,), 1e-3, dtype=torch.float64)
    matrices = torch.einsum("bnj,bjr,bjs->bnrs", support, atoms, atoms) + ridge.diag()
    expected = torch.linalg.solve(matrices, rhs[..., None])[..., 0]
    torch.testing.assert_close(newton_system(atoms, ridge)(support, rhs), expected)
