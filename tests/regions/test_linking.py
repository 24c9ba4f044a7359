import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from skimage.draw import disk

import afgraph_torch as af
from afgraph_torch.regions.linking.assignment import best_matching

PLACES = np.array([[30, 30], [35, 90], [40, 150], [95, 45], [100, 105], [110, 160]])
RADII = np.array([8, 12, 10, 14, 9, 11])


def frame(places, radii=RADII, seed=0, size=(200, 240)):
    """Discs under shuffled labels. A radius of 0 leaves one out."""
    labels = np.zeros(size, np.int64)
    values = 1 + np.random.default_rng(seed).permutation(len(places))
    for place, radius, value in zip(places, radii, values, strict=True):
        if radius:
            labels[disk(place, radius, shape=size)] = value
    return labels


def followed(scenes, **options):
    """For each frame, the linked label at the centre of each disc; and the parents."""
    frames = [frame(*scene, seed=seed) for seed, scene in enumerate(scenes)]
    linked = list(links := af.link_labels(frames, **{"background": True} | options))
    for before, after in zip(frames, linked, strict=True):  # only the numbers change
        assert (
            len(np.unique(before * 1000 + after)) == len(np.unique(before)) == len(np.unique(after))
        )
    found = [
        x[*np.array(places).astype(int).T].tolist()
        for x, (places, _) in zip(linked, scenes, strict=True)
    ]
    return found, links.parents


@pytest.mark.parametrize("background", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_labels_survive_motion_and_drift_beyond_any_overlap(background, seed):
    random = np.random.default_rng(seed)
    offsets = np.array([[0, 0], [2, 1], [45, 58], [47, 58], [5, 20], [3, 20]])
    scenes = [(PLACES + each + random.integers(-3, 4, PLACES.shape), RADII) for each in offsets]
    found, parents = followed(scenes, background=background)
    assert (found, parents) == ([found[0]] * 6, {})


def test_a_gap_of_one_frame_is_bridged_and_an_ended_label_is_never_used_again():
    without = RADII * (np.arange(6) != 2)
    found, _ = followed([(PLACES, x) for x in (RADII, without, RADII, without, without, RADII)])
    assert found[2] == found[0]
    assert found[5] == [*found[0][:2], 7, *found[0][3:]]
    found, _ = followed([(PLACES, RADII), (PLACES, 0 * RADII), (PLACES + 40, RADII)])
    assert found[2] == found[0]


def test_a_division_starts_two_labels_with_their_parent():
    after = np.vstack([PLACES[:3], [95, 31], PLACES[4:], [95, 59]]), [8, 12, 10, 10, 9, 11, 10]
    (first, second, third), parents = followed([(PLACES, RADII), after, after])
    assert second == third
    assert sorted([second[3], second[6]]) == [7, 8]
    assert parents == {7: first[3], 8: first[3]}
    found, parents = followed([(PLACES, RADII), after, (PLACES, RADII)])
    assert (found[2], parents) == (found[0], {})  # it was a split in one frame
    assert followed([(PLACES, RADII), after], along="z")[1] == {}


def test_a_newcomer_beside_an_object_is_no_daughter():
    after = np.vstack([PLACES, [95, 72]]), [*RADII, 12]
    (first, second), parents = followed([(PLACES, RADII), after])
    assert (second, parents) == ([*first, 7], {})


@pytest.mark.parametrize("duration", [1, 3])
def test_neighbours_that_were_merged_for_a_while_do_not_divide(duration):
    apart = frame([[50, 50], [50, 70], *PLACES[3:]], [10, 10, 14, 9, 11])
    merged = np.where(apart == apart[50, 70], apart[50, 50], apart)
    links = af.link_labels([apart, *[merged] * duration, apart], background=True)
    last = list(links)[-1]
    assert links.parents == {}
    assert (last == apart).all() == (duration == 1)


def test_slices_of_a_ball_are_one_object_and_volumes_link_too():
    z, y, x = np.indices((12, 40, 60))
    volume = 1 * (np.hypot(np.hypot(2 * z - 10, y - 20), x - 15) < 10.2)
    volume += 2 * (np.hypot(np.hypot(2 * z - 14, y - 20), x - 42) < 7)
    swapped = np.array([0, 2, 1])[volume]
    slices = [(volume, swapped)[n % 2][n] for n in range(12)]
    assert np.array_equal(list(af.link_labels(slices, background=True, along="z")), volume)
    assert np.array_equal(
        list(af.link_labels([volume, np.roll(swapped, 3, 2)]))[1], np.roll(volume, 3, 2)
    )


def test_thousands_of_objects_in_a_regular_pattern():
    y, x = np.indices((720, 720))
    lattice = np.pad((y // 10 * 72 + x // 10 + 1) * (y % 10 < 7) * (x % 10 < 7), 10)
    shuffled = np.append(0, 1 + np.random.default_rng(0).permutation(72 * 72))[lattice]
    _, linked = af.link_labels([lattice, np.roll(shuffled, (2, 3), (0, 1))], background=True)
    assert np.array_equal(linked, np.roll(lattice, (2, 3), (0, 1)))


def test_it_is_lazy_and_keeps_the_kind_of_its_input():
    labels, read = torch.tensor([[-1, 2**40, 2**40, 0, 0]]), itertools.count()
    links = af.link_labels(labels for _ in read)
    assert [next(links).equal(labels) for _ in range(3)] == [True] * 3
    assert next(read) == 3
    assert list(af.link_labels([])) == []
    assert next(af.link_labels([np.full((2, 2), -1)])).tolist() == [[-1, -1]] * 2


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ([np.zeros((4, 5), int), np.zeros((5, 4), int)], r"frame 1 has the size \(5, 4\)"),
        ([np.full((4, 5), 0.5)], "whole numbers"),
        (np.zeros((4, 5), int), "not a single one"),
        (["a.png"], "tensor or an array"),
        ([np.zeros(5, int)], "shape"),
    ],
)
def test_bad_frames_are_refused(frames, message):
    with pytest.raises((ValueError, TypeError), match=message):
        list(af.link_labels(frames))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_the_matching_weighs_as_much_as_scipys(seed):
    random = np.random.default_rng(seed)
    weights = random.random(shape := random.integers(1, 30, 2)) * (random.random(shape) < 0.2)
    edges = csr_array(weights)
    matches = best_matching(edges.indptr, edges.indices, edges.data, shape[1])
    rows = np.flatnonzero(matches >= 0)
    assert len(set(matches[rows])) == len(rows)
    best = weights[linear_sum_assignment(weights, maximize=True)].sum()
    assert weights[rows, matches[rows]].sum() == pytest.approx(best)
