import math
import pickle

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import afgraph_torch as af
from afgraph_torch.images import tiles
from afgraph_torch.linalg.logistic import softmax_regression

from ..samples import strokes, terrain, tiny_dinov2

IMAGE, TRUTH = terrain(0)
OTHER, EXPECTED = terrain(1)
NAMES = {1: "water", 2: "grass", 5: "sand"}


@pytest.fixture(scope="module")
def classifier():
    return af.PixelClassifier().fit(IMAGE, strokes(TRUTH), NAMES)


def accuracy(found, expected):
    return (np.asarray(found) == expected).mean()


def test_the_regression_agrees_with_scikit_learn():
    random = np.random.default_rng(0)
    features, weights = random.normal(size=(200, 5)), random.uniform(size=(2, 200))
    classes = (features[:, :3] + random.normal(size=(200, 3))).argmax(1)
    penalties = torch.full((2, 5), 0.05).double()
    ours = softmax_regression(*map(torch.tensor, (features, classes, weights)), 3, penalties)
    for found, own in zip(ours, weights, strict=True):
        theirs = LogisticRegression(C=1 / 0.05, tol=1e-8).fit(features, classes, own / own.sum())
        assert np.allclose(found[:-1].T, theirs.coef_, atol=1e-3)


def test_it_names_the_pixels_of_another_image_by_the_scribbles_values(classifier):
    found, probabilities = classifier(OTHER), classifier.probabilities(OTHER)
    assert accuracy(found, EXPECTED) > 0.97
    assert (classifier.class_values, classifier.class_names) == ((1, 2, 5), (*NAMES.values(),))
    assert torch.equal(torch.tensor([1, 2, 5])[probabilities.argmax(0)], found)
    assert torch.allclose(probabilities.sum(0), torch.ones(1), atol=1e-4)
    assert classifier.held_out_accuracy > 0.97


def test_the_held_out_score_is_low_for_contradictory_strokes_and_missing_for_too_few():
    flat, marks = np.full((64, 96), 100, np.uint8), np.zeros((64, 96), int)
    noise = flat + np.random.default_rng(0).integers(0, 60, flat.shape, np.uint8)
    marks[10:50, 6::12] = [1, 2, 2, 1, 2, 1, 1, 2]
    assert af.PixelClassifier().fit(noise, marks).held_out_accuracy < 0.8
    assert math.isnan(af.PixelClassifier().fit(noise[:, :24], marks[:, :24]).held_out_accuracy)


def test_lists_stacks_streams_and_masks(classifier):
    alone, mask = classifier(OTHER), np.ones(TRUTH.shape, bool)
    assert accuracy(classifier([IMAGE[:50], OTHER])[1], alone.numpy()) > 0.995
    assert accuracy(classifier(np.stack([IMAGE, OTHER]))[1], alone.numpy()) > 0.995
    bad, good = classifier.stream(["missing.png", OTHER], errors="yield")
    assert isinstance(bad, Exception)
    assert torch.equal(good, alone)
    mask[:20, :30] = False
    assert np.array_equal(classifier(OTHER, mask=mask) == -1, ~mask)
    assert not classifier.probabilities(OTHER, mask=mask)[:, :20, :30].any()


def test_a_full_label_map_serves_as_scribbles():
    fitted = af.PixelClassifier().fit([IMAGE, OTHER], [TRUTH, 0 * TRUTH])
    assert accuracy(fitted(OTHER), EXPECTED) > 0.97


def test_it_is_stored_as_a_file_a_state_dict_or_a_pickle(classifier, tmp_path):
    classifier.save(tmp_path / "a.npz")
    (loaded := af.PixelClassifier()).load_state_dict(classifier.state_dict())
    unpickled = pickle.loads(pickle.dumps(classifier))
    for twin in (af.PixelClassifier.load(tmp_path / "a.npz"), loaded, unpickled):
        assert torch.equal(twin(OTHER), classifier(OTHER))
        assert twin.class_names == classifier.class_names
    with pytest.raises(ValueError, match="ObjectFinder"):
        af.ObjectFinder.load(tmp_path / "a.npz")


def test_an_image_of_one_class_is_not_stretched_to_the_full_range():
    def grey(truth):
        noise = np.random.default_rng(0).normal(0, 20, truth.shape)
        return (1000 + 300.0 * truth + noise).astype(np.uint16)

    fitted = af.PixelClassifier().fit(grey(TRUTH), strokes(TRUTH))
    for value in (1, 5):
        assert accuracy(fitted(grey(np.full_like(TRUTH, value))), value) > 0.97


def test_it_reads_a_class_that_only_a_late_band_shows():
    def bands(truth, seed):
        values = np.random.default_rng(seed).normal(1000, 30, (*truth.shape, 8))
        values[..., 6] += 400.0 * (truth == 2)
        return values.astype(np.uint16)

    fitted = af.PixelClassifier().fit(bands(TRUTH, 0), strokes(1 + (TRUTH == 2)))
    assert accuracy(fitted(bands(EXPECTED, 1)), 1 + (EXPECTED == 2)) > 0.95


@pytest.mark.slow
def test_tiles_leave_no_seams(classifier, monkeypatch):
    image, truth = terrain(2, (256, 320))
    whole = classifier(image).numpy()
    monkeypatch.setattr(tiles, "CORE", 64)
    assert tiles.is_worth_tiling(truth.shape)
    tiled = classifier(image).numpy()
    assert accuracy(tiled, whole) > 0.99
    assert (tiled[63:-1:64] != tiled[64::64]).mean() < 0.03


def test_an_encoder_is_used_and_must_be_the_same_later(tmp_path):
    encoder = tiny_dinov2(0)
    fitted = af.PixelClassifier(encoder=encoder).fit(IMAGE, strokes(TRUTH))
    assert accuracy(fitted(OTHER), EXPECTED) > 0.9
    fitted.save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="pass the same encoder"):
        af.PixelClassifier.load(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("scribbles", "names", "message"),
    [
        (strokes(TRUTH) > 0, None, "only one class"),
        (0 * TRUTH, None, "no class"),
        (TRUTH[:50], None, "scribbles"),
        (TRUTH, ["a", "b"], "no name for the value 5"),
    ],
)
def test_bad_scribbles_are_refused(scribbles, names, message):
    with pytest.raises(ValueError, match=message):
        af.PixelClassifier().fit(IMAGE, scribbles, names)


def test_an_unfitted_classifier_says_so():
    with pytest.raises(ValueError, match=r"call fit\(\)"):
        af.PixelClassifier()(IMAGE)
