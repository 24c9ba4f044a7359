"""`measure_regions` against scikit-image, and `measure_tracks` against paths that are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage.measure import regionprops_table

import afgraph_torch as af
from afgraph_torch.regions.measure import sums

EVERY = [
    "label", "area", "equivalent_diameter_area", "axis_major_length", "axis_minor_length",
    "centroid", "bbox", "intensity_mean", "intensity_std", "perimeter", "eccentricity", "solidity",
    "feret_diameter_max",
]  # fmt: skip


def scene(seed):
    """Segments from speckle to blobs, with holes and in pieces, and single pixels and lines."""
    random = np.random.default_rng(seed)
    noise = gaussian_filter(random.normal(size=(7, 41, 53)), seed % 4, axes=(1, 2))
    labels = noise.argmax(0) * 3
    labels[5, 7], labels[9, 3:20], labels[np.arange(12, 30), np.arange(20, 38)] = 30, 31, 32
    labels[[0, 40], [0, 52]] = 33
    return labels, 1e6 + random.normal(size=(41, 53, 2))


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [None, (0.3, 0.3), (0.5, 1.25)])
@pytest.mark.parametrize("seed", range(8))
def test_every_property_is_that_of_regionprops(seed, spacing, monkeypatch):
    monkeypatch.setattr(sums, "_WINDOW", 16 if seed % 2 else 1024)
    labels, image = scene(seed)
    is_square = spacing is None or spacing[0] == spacing[1]  # or scikit-image has no perimeter
    names = [name for name in EVERY if is_square or name != "perimeter"]
    expected = pd.DataFrame(regionprops_table(labels, image, names, spacing=spacing))
    found = af.measure_regions(labels, image, properties=names, spacing=spacing, background=0)
    assert list(found) == list(expected)
    np.testing.assert_allclose(pd.DataFrame(found), expected, rtol=1e-8, atol=1e-6)


def test_the_perimeter_follows_pixels_that_are_not_square():
    labels = np.pad(np.ones((11, 31), int), 2)
    (length,) = af.measure_regions(labels, properties=["perimeter"], spacing=(2, 5), background=0)[
        "perimeter"
    ]
    assert length == 2 * (10 * 2 + 30 * 5)


def test_label_0_is_a_segment_and_a_negative_or_huge_one_is_no_trouble():
    labels = np.array([[0, 0, -1, 2_000_000_000]])
    found = af.measure_regions(labels)
    assert (found["label"].tolist(), found["area"].tolist()) == ([0, 2_000_000_000], [2, 1])
    assert af.measure_regions(labels * 0 - 1, labels, properties=EVERY)["solidity"].shape == (0,)


def test_images_of_every_kind_give_their_stored_values(tmp_path):
    labels, pixels = scene(3)[0], (np.arange(41 * 53).reshape(41, 53) * 7).astype(np.uint16)
    Image.fromarray(pixels).save(path := tmp_path / "a.png")
    expected = [pixels[labels == each].mean() for each in np.unique(labels)]
    tensor = torch.from_numpy(pixels.astype(float))
    for image in (pixels, path, Image.open(path), path.read_bytes(), tensor, tensor[None]):
        found = af.measure_regions(torch.from_numpy(labels)[None].float(), image)
        np.testing.assert_allclose(found["intensity_mean"], expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"properties": ["perimiter"]}, "did you mean 'perimeter'"),
        ({"properties": ["intensity_std"]}, "needs the image"),
        ({"image": np.zeros((3, 41, 53))}, r"\(H, W, C\) array"),
        ({"spacing": (1, 2, 3)}, "one number, or 2"),
        ({"labels": np.zeros((2, 4, 4), int)}, "one label map"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        af.measure_regions(**{"labels": scene(0)[0]} | arguments)


def test_tracks_have_paths_times_and_parents():
    frames = np.zeros((4, 40, 60), int)
    for time in range(4):
        frames[time, 5:13, 5 + 2 * time : 13 + 2 * time] = 7
    frames[:2, 22:34, 20:36], frames[2:, 22:34, 17:25], frames[2:, 22:34, 31:39] = 1, 2, 3
    linked = af.link_labels(frames, background=True)
    table = pd.DataFrame(af.measure_tracks(linked, spacing=(1, 0.5), interval=10)).set_index(
        "label"
    )
    assert table.loc[7, ["path_length", "end_time", "mean_speed"]].tolist() == [3, 30, 0.1]
    assert table["parent"].to_dict() == {1: -1, 7: -1, 8: 1, 9: 1}
    assert table["first_frame"].tolist() == [0, 0, 2, 2]


def test_volumes_along_z_and_in_time():
    volume = np.zeros((3, 8, 8), int)
    volume[1:, 2:6, 2:6] = 1
    along_z = af.link_labels(volume, background=True, along="z")
    assert af.measure_tracks(along_z, spacing=(3, 0.5, 0.5))["volume"].tolist() == [24]
    found = af.measure_tracks([volume, volume[::-1]], background=0, spacing=(3, 1, 1))
    assert (found["path_length"].tolist(), found["volume"].tolist()) == ([3], [96])
