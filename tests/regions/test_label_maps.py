"""The functions on label arrays that a run's exports are built on."""

import numpy as np
import pytest
import rasterio
import shapely
from pycocotools import mask as coco_mask
from rasterio.features import rasterize
from skimage.measure import label as connected_pieces

import afgraph_torch as af

from ..samples import agreement


def patches(seed):
    return np.random.default_rng(seed).integers(-1, 5, (6, 7)).repeat(3, 0).repeat(2, 1)


@pytest.mark.parametrize("seed", range(4))
def test_polygons_and_coco_annotations_give_the_labels_back(seed):
    labels = patches(seed)
    polygons = af.region_polygons(labels)
    assert shapely.is_valid(list(polygons.values())).all()
    shapes = [(polygon, label) for label, polygon in polygons.items()]
    assert np.array_equal(rasterize(shapes, labels.shape, -1, dtype="int32"), labels)
    annotations = af.coco_annotations(labels, background=0)
    decoded = sum(each["label"] * coco_mask.decode(each["segmentation"]) for each in annotations)
    assert np.array_equal(decoded, labels.clip(0))


@pytest.mark.parametrize("seed", range(4))
def test_cleaning(seed):
    labels = patches(seed).clip(0)
    pieces = connected_pieces(labels, connectivity=1)
    assert agreement(af.clean_labels(labels, connected=True, background=0), pieces) == 1
    image = np.uint8(50 * labels)
    cleaned = af.clean_labels(labels, image, min_size=13).numpy()
    assert np.bincount(connected_pieces(cleaned + 1, connectivity=1).ravel())[1:].min() >= 13


def test_an_overlay_of_mean_colours():
    image = np.uint8([[0, 100, 200, 200]]).repeat(2, 0)
    drawn = af.draw_overlay(np.array([[0, 0, 1, 1]] * 2), image, "mean")
    assert np.asarray(drawn)[0, :, 0].tolist() == [50, 50, 200, 200]


def test_labels_keep_the_georeference_of_their_image(tmp_path):
    transform = rasterio.Affine(10, 0, 500_000, 0, -10, 0)
    profile = {"width": 14, "height": 18, "count": 1, "dtype": "uint8", "crs": "EPSG:32633"}
    with rasterio.open(tmp_path / "a.tif", "w", transform=transform, **profile) as file:
        file.write(np.zeros((1, 18, 14), np.uint8))
    af.write_labels(path := tmp_path / "labels.tif", patches(0), like=tmp_path / "a.tif")
    assert np.array_equal(af.read_labels(path), patches(0))
    place = af.read_georeference(path)
    assert (place.crs.to_epsg(), place.transform) == (32633, transform)
    west, _, _, north = af.region_polygons(np.ones((18, 14), int), georeference=place)[1].bounds
    assert (west, north) == pytest.approx((15, 0), abs=1e-6)
