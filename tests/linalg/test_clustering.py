import numpy as np
import pytest
import torch
from sklearn.cluster import AffinityPropagation, KMeans

from afgraph_torch.linalg.affinity_propagation import affinity_propagation
from afgraph_torch.linalg.batches import size_mask, squared_distances
from afgraph_torch.linalg.kmeans import fill_empty, kmeans
from afgraph_torch.linalg.library_kmeans import library_kmeans

from ..samples import agreement

BACK_ENDS = pytest.mark.parametrize("solver", [kmeans, library_kmeans])


def cost(points, weights, labels):
    means = {k: np.average(points[labels == k], 0, weights[labels == k]) for k in set(labels)}
    return weights @ ((points - np.array([means[k] for k in labels])) ** 2).sum(1)


@BACK_ENDS
def test_weighted_cost_is_near_scikit_learns(solver, device, generator):
    points = torch.rand(1500, 2, generator=generator)
    weights = torch.exp(6 * points[:, 0]).round()
    found = solver(points[None].to(device), weights[None].to(device), [8])
    best = KMeans(8, n_init=5, random_state=0).fit(points, sample_weight=weights).inertia_
    assert found.converged
    assert cost(points.numpy(), weights.numpy(), found.labels[0].cpu().numpy()) < 1.15 * best


@BACK_ENDS
def test_each_problem_has_its_own_k_and_no_more_than_its_distinct_points(solver, device):
    points = torch.eye(4, device=device).repeat(3, 10, 1)
    labels = solver(points, torch.ones(3, 40, device=device), [2, 4, 9]).labels
    assert [len(row.unique()) for row in labels] == [2, 4, 4]


def test_padding_changes_nothing(generator):
    points = torch.rand(1, 900, 3, generator=generator)
    weights = torch.rand(1, 900, generator=generator)
    weights[:, 300:] = 0
    alone = kmeans(points[:, :300], weights[:, :300], [5]).labels
    assert kmeans(points, weights, [5]).labels[:, :300].equal(alone)


def test_an_empty_cluster_takes_the_farthest_point():
    points, centres = torch.tensor([[[0.0], [1], [9]]]), torch.tensor([[[2.0], [50]]])
    labels = fill_empty(points, torch.ones(1, 3), centres, torch.zeros(1, 3).long(), [2])
    assert labels.tolist() == [[0, 0, 1]]


def test_affinity_propagation_matches_scikit_learn(device, generator):
    points = torch.randn(1, 70, 2, generator=generator) + 7 * (torch.arange(70) % 4)[:, None]
    similarity = -squared_distances(points) - 60 * torch.eye(70)
    found = affinity_propagation(similarity.to(device), size_mask([60], 70, device))
    theirs = AffinityPropagation(damping=0.8, preference=-60, random_state=0).fit(points[0, :60])
    assert found.converged
    assert agreement(found.labels[0, :60], theirs.labels_) == 1
