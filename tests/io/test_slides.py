"""Slides against OpenSlide, and scientific TIFFs against what tifffile was given to write."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io import label_tiffs
from afgraph_torch.io.decoding import read_raster
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.io.labels import write_labels_by_windows
from afgraph_torch.io.pyramids import open_level
from afgraph_torch.io.raster import Origin

from ..samples import agreement, photo, shapes
from . import slides

PHOTO = photo(size=(256, 192))
PLANES = np.moveaxis(PHOTO, -1, 0)
WINDOW = np.s_[37:170, 50:201]
QUICK = "-o out --preset parallel -k 4 --device cpu --format npy"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_openslide(path, level):
    """`(H, W, 4)`, within the bounds of the tissue."""
    with pytest.importorskip("openslide").OpenSlide(path) as slide:
        corner = [int(slide.properties.get(f"openslide.bounds-{axis}", 0)) for axis in "xy"]
        size = [round(side / slide.level_downsamples[level]) for side in PHOTO.shape[1::-1]]
        return np.array(slide.read_region(corner, level, size)).astype(int)


def whole_and_window(path, bands=1):
    """The whole image, after a check that a window is the same."""
    raster = read_raster(path, bands=bands)
    with open_level(path, bands=bands) as level:
        assert level.obstacle is None
        assert np.array_equal(level.read(WINDOW).pixels, raster.pixels[WINDOW])
        assert level.origin == raster.origin
    return raster


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.svs", {}),
        ("a.svs", {"ycbcr": True}),
        ("a.svs", {"empty": [(0, 1), (2, 1)]}),
        ("a.scn", {}),
        ("a.ndpi", {}),
    ],
    ids=str,
)
def test_slides_are_read_as_openslide_reads_them(name, options):
    getattr(slides, name[2:])(Path(name), PHOTO, **options)
    raster = whole_and_window(name)
    assert not raster.origin.unread_frames
    with open_level(name, 1) as level:
        rasters = [raster, level.whole()]
    for number, ours in enumerate(rasters):
        theirs = by_openslide(name, number)
        scanned = np.ones(theirs.shape[:2], bool) if ours.kept is None else ours.kept
        if number and "empty" in options:
            break  # OpenSlide draws such a level anew from the one above
        assert np.array_equal(scanned, theirs[..., 3] > 0)
        assert np.abs(ours.pixels - theirs[..., :3])[scanned].max() <= 2


def test_empty_tiles_are_what_openslide_shows_as_transparent():
    options = {"shape": PHOTO.shape, "dtype": "u1", "tile": (64, 64), "compression": "jpeg"}
    tifffile.imwrite("a.tif", slides.tiles(PHOTO, empty=[(1, 2)]), **options | slides.RGB)
    assert np.array_equal(whole_and_window("a.tif").kept, by_openslide("a.tif", 0)[..., 3] > 0)
    assert read_raster("a.tif", stored=True).kept is None


def test_empty_tiles_are_masked_when_a_smaller_level_is_segmented():
    slides.svs("a.svs", PHOTO, empty=[(0, 1)])
    assert main(f"segment a.svs {QUICK} --set working_pixels=700".split()) == 0
    assert '"read_at_level": 1' in next(Path("out/journal").glob("*.jsonl")).read_text()
    assert np.argwhere(np.load("out/labels/a.npy") < 0).max(0).tolist() == [63, 127]


def test_other_writers_hold_rgb_under_aperios_compression_code():
    tifffile.imwrite("a.ome.tif", PHOTO, compression=33003, tile=(64, 64))
    assert np.array_equal(whole_and_window("a.ome.tif").pixels, tifffile.imread("a.ome.tif"))


@pytest.mark.parametrize(
    ("overview", "main_image", "unread"),
    [
        ({"subfiletype": 1, "metadata": None}, {"metadata": None}, 0),
        ({"metadata": {"Name": "macro image"}}, {"metadata": {"PhysicalSizeX": 0.25}}, 0),
        (
            {"metadata": {"PhysicalSizeX": 9}},
            {"tile": (64, 64), "metadata": {"PhysicalSizeX": 0.25}},
            1,
        ),
    ],
)
def test_a_first_series_that_is_an_overview_is_passed_over(overview, main_image, unread):
    is_ome = overview["metadata"] is not None
    with tifffile.TiffWriter("a.tif", ome=is_ome) as tiff:
        tiff.write(PHOTO[:30, :90], **overview)
        tiff.write(PHOTO, **main_image)
    raster = whole_and_window("a.tif")
    assert np.array_equal(raster.pixels, PHOTO)
    assert raster.origin.unread_frames == unread
    assert raster.origin.pixel_size == ((4, 4, "micron") if is_ome else None)


@pytest.mark.parametrize(("second", "unread"), [(PHOTO[::8, ::8], 0), (PHOTO[:100], 1), (PHOTO, 1)])
def test_a_thumbnail_is_no_further_frame_and_another_page_is(second, unread):
    with tifffile.TiffWriter("a.tif") as tiff:
        for page in (PHOTO, second):
            tiff.write(page, metadata=None)
    assert read_raster("a.tif").origin.unread_frames == unread


def test_slides_are_found_in_a_folder(capsys):
    Path("in").mkdir()
    slides.ndpi(Path("in/a.ndpi"), PHOTO)
    slides.scn("in/b.scn", PHOTO)
    slides.qptiff("in/c.qptiff", PLANES)
    assert np.array_equal(whole_and_window("in/c.qptiff").pixels, PHOTO)
    assert main(f"segment in {QUICK}".split()) == 0
    assert "further frames" not in capsys.readouterr().out
    assert [np.load(f"out/labels/{name}.npy").shape for name in "abc"] == [(192, 256)] * 3


@pytest.mark.slow
@pytest.mark.parametrize("companion", [False, True])
def test_ome_with_a_file_for_each_channel_and_frame(companion, capsys):
    planes = np.stack([PLANES, 255 - PLANES])
    slides.ome_files(Path(), planes, companion)
    for t, c in np.ndindex(2, 3):
        raster = whole_and_window(f"t{t}c{c}.ome.tif")
        assert np.array_equal(raster.pixels, np.moveaxis(planes[t], 0, -1))
        assert not raster.origin.unread_frames
    for change, done in ((None, 0), (None, 1), ("t0c2.ome.tif", 0)):
        if change:
            os.utime(change, (0, 0))
        assert main(f"segment t0c0.ome.tif {QUICK}".split()) == 0
        assert f"{done} already done" in capsys.readouterr().out
    os.remove("t0c1.ome.tif")
    with pytest.raises(ValueError, match="other files, which are missing"):
        read_raster("t0c0.ome.tif")


@pytest.mark.parametrize("byteorder", "<>")
def test_an_imagej_stack_that_lists_one_page(byteorder):
    volume = np.stack([PLANES, 0 * PLANES]).astype(np.uint16) * 200
    options = {"imagej": True, "truncate": True, "metadata": {"axes": "ZCYX"}}
    tifffile.imwrite("a.tif", volume, byteorder=byteorder, **options)
    raster = whole_and_window("a.tif")
    assert np.array_equal(raster.pixels, np.moveaxis(volume[0], 0, -1))
    assert raster.origin.unread_frames == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "shaped", "page by page", "imagej", "nodata"])
def test_plain_pages_are_bands_when_bands_asks_for_them(kind):
    pixels, truth = shapes(192, 256)
    pages = np.stack([0 * truth, *np.moveaxis(pixels, -1, 0), 0 * truth]).astype(np.uint8)
    options = {
        "plain": {"metadata": None},
        "imagej": {"imagej": True, "metadata": {"axes": "ZYX"}},
        "nodata": {"metadata": None, "extratags": [(42113, "s", 0, "255", True)]},
    }.get(kind, {})
    for part in pages if kind == "page by page" else [pages]:
        tifffile.imwrite("a.tif", part, append=kind == "page by page", **options)
    assert read_raster("a.tif").origin.unread_frames == 4
    raster = whole_and_window("a.tif", bands=4)
    assert np.array_equal(raster.pixels[..., 1:], pixels)
    assert not raster.origin.unread_frames
    assert agreement(af.segment("a.tif", 4, preset="parallel", bands=(2, 3, 4)), truth) > 0.95
    with pytest.raises(ValueError, match="band 6, but the image has only 5"):
        af.segment("a.tif", bands=6)


def test_declared_times_are_not_taken_for_bands():
    tifffile.imwrite("a.ome.tif", PLANES, photometric="minisblack", metadata={"axes": "TYX"})
    with pytest.raises(ValueError, match="band 3, but the image has only 1"):
        af.segment("a.ome.tif", bands=3)


@pytest.mark.parametrize("fits_imagej", [True, False])
def test_label_tiffs_are_in_strips_if_imagej_could_hold_them(fits_imagej, monkeypatch):
    labels = np.arange(600 * 700, dtype=np.int32).reshape(600, 700)
    labels[:512, :512] = -1
    monkeypatch.setattr(label_tiffs, "_IMAGEJ_MAX_PIXELS", labels.size - 1 + fits_imagej)
    write_labels_by_windows(Path("a.tif"), labels.shape, labels.__getitem__, Origin())
    with tifffile.TiffFile("a.tif") as tiff:
        assert tiff.pages.first.is_tiled == tiff.is_bigtiff == (not fits_imagej)
    assert np.array_equal(read_label_maps(Path("a.tif"))[0], labels)
