import numpy as np
import pytest
import torch
from sklearn.linear_model import orthogonal_mp

from afgraph_torch.linalg import pursuit
from afgraph_torch.linalg.batches import take_rows, unit_rows
from afgraph_torch.linalg.pursuit import (
    least_squares,
    orthogonal_matching_pursuit,
    subspace_pursuit,
)


@pytest.mark.parametrize("pursuit", [subspace_pursuit, orthogonal_matching_pursuit])
def test_stays_within_planted_subspaces(pursuit, device, generator):
    bases = torch.randn(4, 3, 40, generator=generator)
    points = unit_rows((torch.randn(4, 25, 3, generator=generator) @ bases).reshape(1, 100, 40))
    points = torch.nn.functional.pad(points, (0, 0, 0, 9)).to(device)
    support, coefficients = pursuit(points)
    own = torch.arange(109, device=device)[:, None]
    assert (support != own).all()
    assert ((support // 25 == own // 25) | (coefficients.abs() < 1e-4)).all()
    rebuilt = (coefficients[..., None] * take_rows(points, support)).sum(2)
    torch.testing.assert_close(rebuilt, points, atol=1e-4, rtol=0)


def test_subspace_pursuit_replaces_a_misleading_first_choice(generator):
    atoms = unit_rows(torch.randn(30, 20, generator=generator))
    target = unit_rows(atoms[:3].sum(0, keepdim=True))
    decoy = unit_rows(target + 0.1 * torch.randn(1, 20, generator=generator))
    support, _ = subspace_pursuit(torch.cat([atoms, decoy, target])[None])
    assert sorted(support[0, -1].tolist()) == [0, 1, 2]


def test_omp_matches_scikit_learn(generator):
    points = unit_rows(torch.randn(1, 30, 8, generator=generator, dtype=torch.float64))
    support, coefficients = orthogonal_matching_pursuit(points)
    expected = orthogonal_mp(points[0, 1:].T.numpy(), points[0, 0].numpy(), n_nonzero_coefs=3)
    np.testing.assert_allclose(expected[support[0, 0] - 1], coefficients[0, 0], atol=1e-8)


def test_least_squares_with_dependent_fragments_is_the_shortest_solution(device):
    points = torch.tensor([[[1.0, 0], [1, 0], [0, 1]]], device=device)
    support = torch.tensor([[[0, 1, 2]]], device=device)
    coefficients, _ = least_squares(points, support, points.new_tensor([[[2, 3]]]))
    assert coefficients.flatten().tolist() == pytest.approx([1, 1, 3], abs=1e-3)


def test_pursuit_by_products_is_pursuit_by_coordinates(generator, monkeypatch):
    points = unit_rows(torch.randn(2, 50, 40, generator=generator, dtype=torch.float64))
    points[1, 30:] = 0
    by_products = subspace_pursuit(points)
    monkeypatch.setattr(pursuit, "_MANY_DIMENSIONS", 40)
    for ours, theirs in zip(by_products, subspace_pursuit(points), strict=True):
        torch.testing.assert_close(ours[:, :30], theirs[:, :30])
