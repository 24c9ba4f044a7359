import copy
import math

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.linear_model import LogisticRegression

import afgraph_torch as af
from afgraph_torch.images import tiles as layout
from afgraph_torch.regions.finder.logistic import fit_logistic

from ..samples import finds_exactly, matched, scattered

pytestmark = pytest.mark.usefixtures("short_fits")

IMAGES, DISCS, SQUARES = map(list, zip(*map(scattered, range(5)), strict=True))


@pytest.fixture(scope="module")
def finder():
    return af.ObjectFinder().fit(IMAGES[:3], DISCS[:3])


@pytest.mark.slow
def test_it_finds_the_labelled_kind_and_not_the_other(finder):
    assert all(map(finds_exactly, finder(IMAGES[3:]), DISCS[3:]))
    assert (finder.held_out_f1, finder.class_names) == (1, ("object",))
    assert finds_exactly(af.ObjectFinder().fit(IMAGES[:3], SQUARES[:3])(IMAGES[4]), SQUARES[4])


@pytest.mark.slow
def test_one_labelled_corner_is_enough():
    image, discs, _ = scattered(size=(192, 256), count=36)
    corner = np.full_like(discs, -1)
    corner[:96, :128] = discs[:96, :128]
    assert finds_exactly(af.ObjectFinder().fit(image, corner)(image), discs)


@pytest.mark.slow
def test_the_held_out_f1_shows_labels_that_cannot_be_learned():
    image, discs, _ = scattered(size=(256, 256), count=60)
    chosen = np.random.default_rng(0).random(61) < 0.4
    assert af.ObjectFinder().fit(image, discs * chosen[discs]).held_out_f1 < 0.7


@pytest.mark.slow
def test_classes_have_their_names():
    masks = [one + other for one, other in zip(DISCS, SQUARES, strict=True)]
    names = {value: "square" if value % 3 == 0 else "disc" for value in range(1, 7)}
    finder = af.ObjectFinder().fit(IMAGES[:3], masks[:3], names)
    labels, _, classes = finder.predict(IMAGES[4])
    assert finds_exactly(labels, masks[4])
    found = [finder.class_names[classes[label - 1]] for label in matched(labels, masks[4])]
    assert found == list(names.values())


@pytest.mark.slow
def test_a_higher_threshold_only_drops_the_last_objects(finder):
    low = finder.predict(IMAGES[3], 0.001)
    high = finder.predict(IMAGES[3], float(low.scores[1:3].mean()))
    assert len(low.scores) == low.labels.max() > 4
    assert high.labels.equal(low.labels * (low.labels <= 2))
    assert not finder.predict(IMAGES[3], 1).labels.any()


@pytest.mark.slow
def test_stacks_streams_masks_and_tiles(finder, monkeypatch):
    expected = torch.stack(finder(IMAGES))
    assert finder(torch.tensor(np.array(IMAGES))[:, None]).equal(expected)
    assert not expected.is_inference()
    streamed = list(finder.stream(iter([*IMAGES, "missing.png"]), errors="yield"))
    assert torch.stack(streamed[:5]).equal(expected)
    assert isinstance(streamed[5], Exception)
    kept = np.indices((96, 128))[1] >= 32
    assert (finder(IMAGES[3], mask=kept) >= 0).equal(torch.from_numpy(kept))
    assert finder(np.full((1, 1), 120, np.uint8)).shape == (1, 1)
    monkeypatch.setattr(layout, "CORE", 64)
    image, discs, _ = scattered(7, (288, 320), 30)
    assert finds_exactly(finder(image), discs)


@pytest.mark.slow
def test_it_is_stored_without_pickle_and_with_its_options(tmp_path):
    with torch.inference_mode():
        finder = af.ObjectFinder(value_range=(0, 250)).fit(IMAGES[0], DISCS[0] > 0)
    finder.save(tmp_path / "finder.npz")
    with np.load(tmp_path / "finder.npz", allow_pickle=False) as file:
        arrays = dict(file)
    empty = af.ObjectFinder(value_range=(0, 250))
    empty.load_state_dict(finder.state_dict())
    for other in (af.ObjectFinder.load(tmp_path / "finder.npz"), empty, copy.deepcopy(finder)):
        assert other.predict(IMAGES[3]).scores.equal(finder.predict(IMAGES[3]).scores)
    assert finds_exactly(finder(IMAGES[3]), DISCS[3])
    np.savez(tmp_path / "later.npz", **arrays | {"version": 3})
    with pytest.raises(ValueError, match="upgrade"):
        af.ObjectFinder.load(tmp_path / "later.npz")
    with pytest.raises(ValueError, match="another edge network"):
        af.ObjectFinder.load(tmp_path / "finder.npz", weights="tests/compat/1.2.0/tuned.npz")


@pytest.mark.slow
def test_a_fit_is_repeatable_and_reads_files(finder, tmp_path):
    paths = [tmp_path / f"{n}.png" for n in range(3)]
    for path, mask in zip(paths, DISCS, strict=False):
        Image.fromarray(mask.astype(np.uint8)).save(path)
    state = torch.get_rng_state()
    again = af.ObjectFinder().fit(IMAGES[:3], paths)
    assert again.predict(IMAGES[3]).scores.equal(finder.predict(IMAGES[3]).scores)
    assert state.equal(torch.get_rng_state())


def test_one_example_gives_no_estimate():
    image, discs, _ = scattered(count=1)
    finder = af.ObjectFinder().fit(image, discs)
    assert math.isnan(finder.held_out_f1)
    assert finds_exactly(finder(image), discs)


@pytest.mark.parametrize(
    ("mask", "classes", "message"),
    [
        (DISCS[0] * 0, None, "no object"),
        (np.where(DISCS[0] > 0, DISCS[0], -1), None, "no background"),
        (DISCS[0][1:], None, "has shape"),
        (DISCS[0] / 7, None, "whole numbers"),
        ([DISCS[0]] * 2, None, "masks for 2 of 1"),
        (DISCS[0], {1: "a"}, "no name for the object 2"),
    ],
)
def test_bad_examples_are_refused(mask, classes, message):
    with pytest.raises(ValueError, match=message):
        af.ObjectFinder().fit(IMAGES[0], mask, classes)


def test_it_must_be_fitted_first_and_take_a_score(finder):
    with pytest.raises(ValueError, match=r"call fit\(\)"):
        af.ObjectFinder()(IMAGES[0])
    with pytest.raises(ValueError, match="threshold"):
        finder.predict(IMAGES[0], 40)


def test_logistic_regression_agrees_with_scikit_learn():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 3))
    x = ((x - x.mean(0)) / x.std(0)).astype(np.float32)
    y = x @ [2, -1, 0] + random.normal(size=400) > 0.5
    theirs = LogisticRegression(C=1 / (0.01 * 400)).fit(x, y)
    expected = np.append(theirs.coef_, theirs.intercept_)
    np.testing.assert_allclose(fit_logistic(x, y, np.ones(400), 0.01), expected, atol=0.01)
