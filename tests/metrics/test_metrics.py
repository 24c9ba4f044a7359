import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt, maximum_filter, minimum_filter
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from skimage.metrics import variation_of_information
from skimage.morphology import thin
from sklearn.metrics import rand_score

import afgraph_torch as af
from afgraph_torch.apps.evaluation.protocols import (
    cut_at_every_k,
    summarise,
    sweep_cuts,
    sweep_maps,
)

from ..samples import photo


def voronoi(seed, count):
    sites = np.random.default_rng(seed).random((count, 2, 1, 1)) * 40
    return np.linalg.norm(np.indices((30, 40)) - sites, axis=1).argmin(0)


@pytest.mark.parametrize("seed", range(4))
def test_scores_match_independent_definitions(seed):
    labels, truth = voronoi(seed, 7), voronoi(seed + 9, 4)
    ours, theirs = ([x == k for k in np.unique(x)] for x in (labels, truth))
    lines = [np.hypot(*np.gradient(x)) > 0 for x in (labels, truth)]

    def refinement(these, those):
        return sum((a & b).sum() * (a & ~b).sum() / a.sum() for a in these for b in those) / 1200

    expected = {
        "pri": rand_score(truth.ravel(), labels.ravel()),
        "voi": variation_of_information(truth, labels).sum(),
        "gce": min(refinement(ours, theirs), refinement(theirs, ours)),
        "bde": np.mean([distance_transform_edt(~a)[b].mean() for a, b in (lines, lines[::-1])]),
        "covering": sum(
            t.mean() * max((t & s).sum() / (t | s).sum() for s in ours) for t in theirs
        ),
    }
    assert af.metrics.evaluate(labels * 10**9, truth) == pytest.approx(expected)
    perfect = {"pri": 1, "voi": 0, "gce": 0, "bde": 0, "covering": 1}
    halfway = {name: (expected[name] + perfect[name]) / 2 for name in perfect}
    assert af.metrics.evaluate(labels, [truth, labels]) == pytest.approx(halfway)


def test_one_segment_has_the_frame_as_its_boundary():
    halves = np.repeat([[0, 0, 1, 1]], 3, 0)
    assert af.metrics.evaluate(0 * halves, halves)["bde"] == pytest.approx((6 / 10 + 2 / 6) / 2)


def test_void_is_ignored():
    labels, truth = np.array([[0, 0, 2, 1, 1]]), np.array([[5, 5, -1, 7, 7]])
    scores = af.metrics.evaluate(labels, truth)
    assert (scores["pri"], scores["voi"], scores["covering"]) == (1, 0, 1)


@pytest.mark.parametrize(
    ("labels", "truths", "cause"),
    [
        (np.zeros((2, 2)), np.zeros((2, 3)), "labels are"),
        (np.zeros((2, 2)), [], "no ground truth"),
        (np.full((2, 2), 0.5), np.zeros((2, 2)), "whole numbers"),
        (np.zeros((1, 2, 2)), np.zeros((2, 2)), "one image a call"),
    ],
)
def test_errors(labels, truths, cause):
    with pytest.raises(ValueError, match=cause):
        af.metrics.evaluate(labels, truths)


def test_a_sweep_on_cells_equals_scoring_each_cut():
    embedding, truths = af.AFGraph().embed(photo(size=(40, 30))), [voronoi(0, 4), voronoi(1, 6)]
    sweep = sweep_cuts(cut_at_every_k(embedding._parts[0], 6)[0], truths)
    plain = [af.metrics.evaluate(embedding.cut(k), truths) | {"k": k} for k in range(1, 7)]
    assert sweep.best == pytest.approx(max(plain, key=lambda scores: scores["pri"]))
    assert [level["voi"] for level in sweep.levels] == pytest.approx([x["voi"] for x in plain])


def test_ods_shares_one_level_and_covering_counts_annotators():
    one, other = np.array([[0, 0, 0, 0]]), np.array([[0, 0, 1, 1]])
    summary = summarise([sweep_maps([one, other], truths) for truths in ([one], [other] * 3)])
    assert summary["ois"] == pytest.approx({"pri": 1, "voi": 0, "covering": 1})
    assert summary["ods"] == pytest.approx({"pri": 2 / 3, "voi": 0.5, "covering": 3.5 / 4})


@pytest.mark.parametrize("seed", range(4))
def test_overlaps_are_those_of_a_plain_search(seed):
    random = np.random.default_rng(seed)
    labels, objects = (random.integers(-1, 6, (6, 7)).repeat(3, 0).repeat(4, 1) * 9 for _ in "ab")
    labels, known = np.roll(labels, 1, 1), objects >= 0
    best = [
        max(
            ((labels == n) & instance).sum() / ((labels == n) & known | instance).sum()
            for n in range(99)
        )
        for value in np.unique(objects[objects > 0])
        if (instance := objects == value).sum() >= 60
    ]
    expected = {
        "overlap": np.mean(best),
        "found": np.mean(np.array(best) >= 0.5),
        "objects": len(best),
    }
    assert af.metrics.evaluate_objects(labels, objects, 60) == pytest.approx(expected)
    assert af.metrics.evaluate_objects(objects, objects, 1)["found"] == 1


@pytest.mark.parametrize("seed", range(3))
def test_boundary_scores_are_those_of_another_thinning_and_a_dense_assignment(seed):
    random, grid = np.random.default_rng(seed), np.mgrid[:150, :260].reshape(2, -1).T
    sites = random.uniform(0, (150, 260), (9, 2))
    maps = [
        cdist(grid, sites[:count] + random.normal(0, 2, (count, 2))).argmin(1).reshape(150, 260)
        for count in (7, 9)
    ]
    lines = [thin(minimum_filter(x, 2, origin=-1) != maximum_filter(x, 2, origin=-1)) for x in maps]
    distances = cdist(*map(np.argwhere, lines))
    near = distances <= 0.0075 * np.hypot(150, 260)
    matched = near[linear_sum_assignment(np.where(near, distances, 1e4))].sum()
    found = af.metrics.evaluate_boundaries(maps[0], [maps[1]])
    assert (found["precision"], found["recall"]) == pytest.approx(matched / np.sum(lines, (1, 2)))
    assert 0.2 < found["f"] < 0.95
