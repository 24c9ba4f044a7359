import numpy as np
import pytest

from afgraph_torch.io.annotation_files import Annotation
from afgraph_torch.regions.corrections import corrected_objects, dropping_objects
from afgraph_torch.regions.doubt import doubt_of_classes, doubt_of_objects, outlier_scores


def corrected(model, marks, complete):
    annotation = Annotation(np.array([marks]), {}, complete)
    return corrected_objects(np.array([model]), annotation, 0, 10)


def test_marks_replace_the_model_only_where_something_is_known():
    result = corrected(
        [1, 1, 0, 2, 2, 0, 3, 3, 3, -1], [7, 7, 0, 0, 0, 5, 5, 0, 0, 5], [[0, 0, 5, 1]]
    )
    assert result.labels.tolist() == [[1, 1, 0, 0, 0, 10, 10, 3, 3, -1]]
    assert (result.label_of, result.unchanged) == ({5: 10, 7: 1}, {1})


@pytest.mark.parametrize("seed", range(20))
def test_a_complete_correction_is_the_result_whatever_the_model_found(seed):
    model, marks = np.random.default_rng(seed).integers(0, 5, (2, 12)).tolist()
    result = corrected(model, marks, [[0, 0, 12, 1]])
    assert result.labels[0].tolist() == [result.label_of.get(each, 0) for each in marks]
    assert len({0, *result.label_of.values()}) == len({0, *marks})


def test_large_objects_and_those_on_the_border_are_dropped():
    labels = np.array([[1, 0, 0, 0, -1], [0, 2, 2, 3, 0], [0, 0, 0, 0, 0]])
    assert set(dropping_objects(labels, 0, 1, False).ravel()) == {-1, 0, 1, 3}
    assert set(dropping_objects(labels, 0, None, True).ravel()) == {-1, 0, 2, 3}


def test_doubt_grows_with_low_scores_near_misses_and_unequal_sizes():
    sure, even = np.array([1.0, 1.0]), np.array([50, 50])
    assert doubt_of_objects(sure, even, 0) == 0
    assert doubt_of_objects(sure / 2, even, 0) == pytest.approx(1 / 3)
    assert doubt_of_objects(sure, even, 1) == pytest.approx(1 / 5)
    assert 0 < doubt_of_objects(sure, np.array([5, 500]), 0) < doubt_of_objects(sure[:0], [], 0)
    assert doubt_of_classes(np.array([1, 0.5]), np.array([3, 1])) == 0.125


def test_only_clear_outliers_of_enough_images_are_unusual():
    scores = outlier_scores(np.array([20, 22, 19, 25, 21, np.nan, 2, 200]))
    assert np.trunc(scores).clip(-1, 1).tolist() == [0, 0, 0, 0, 0, 0, -1, 1]
    assert not outlier_scores(np.array([1, 1, 100])).any()
