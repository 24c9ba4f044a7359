"""Small images with the tile size turned down, against the same images done whole."""

import json
import threading
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import torch
from PIL import Image

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.images import tiles as layout
from afgraph_torch.io import raster
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.io.labels import write_labels, write_labels_by_windows
from afgraph_torch.io.pyramids import open_level
from afgraph_torch.partition import tcut
from afgraph_torch.pipeline.tiles import assembly

from ..io.test_gdal import PLACE, write
from ..samples import agreement, discs, photo

Y, X = np.mgrid[:200, :300]
LAKE = np.abs(Y - 96 - 12 * np.sin(X / 30)) < 14
TRUTH = np.where(LAKE, 999, discs(200, 300, 32, 8)[1] * (np.abs(Y - 96) > 32) * (X < 288))
PIXELS = np.uint8(discs(200, 300, radius=0)[0] + np.where(LAKE, 95, 170 * (TRUTH > 0)))
TILED = {"tiled": True, "blockxsize": 32, "blockysize": 32}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def small_tiles(limit=raster.MAX_PIXELS):
    """The seams run through the middle of discs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "CORE", 80)
        patch.setattr(layout, "MARGIN", 32)
        patch.setattr(raster, "MAX_PIXELS", limit)
        yield


def segment(flags="", preset="objects"):
    return main(f"segment a.tif -o out --preset {preset} --device cpu --overwrite {flags}".split())


@pytest.mark.slow
def test_objects_and_a_lake_that_cross_the_seams_are_whole(device):
    model = af.AFGraph("objects", device=device)
    whole = model(PIXELS).cpu()
    with small_tiles():
        small, labels = (each.cpu() for each in model([PIXELS[:60, :60], PIXELS]))
        superpixels = model.oversegment(PIXELS)
        assert model(PIXELS, superpixels=superpixels).cpu().equal(labels)
        embedding = model.embed(PIXELS)
        assert embedding.soft(3).argmax(0).equal(embedding.cut(3))
    assert af.metrics.evaluate_objects(labels, TRUTH)["found"] == 1
    assert (labels.max(), small.shape) == (whole.max(), (60, 60))
    assert agreement(labels, whole) > 0.99


def test_a_photograph_with_a_mask_shows_no_seams():
    pixels, mask = photo(size=(300, 200)), np.hypot(Y - 100, X - 170) < 120
    with small_tiles():
        labels = af.segment(pixels, preset="objects", mask=mask).numpy()
    assert np.array_equal(labels >= 0, mask)
    changes = (labels[:, 1:] != labels[:, :-1]).sum(0)
    assert changes[79::80].mean() < 2 * changes[70:240].mean()


def test_spectral_calls_and_gradients_say_what_is_too_large(monkeypatch):
    monkeypatch.setattr(tcut, "MAX_NODES", 5)
    with pytest.raises(ValueError, match="needs eigenvectors.*working_pixels"):
        af.AFGraph("objects").embed(PIXELS).soft()
    with pytest.raises(ValueError, match="gradients through"):
        af.AFGraph("objects").embed(torch.zeros(3000, 3000, requires_grad=True))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tif", "npy"])
def test_a_raster_by_windows_in_one_range_with_nodata(kind, monkeypatch):
    kept = (X < 230) & (Y > 9)
    write(
        np.where(kept, PIXELS.astype("i2") * 7 + 300, -9999).astype("i2"),
        nodata=-9999,
        sparse_ok=True,
        **TILED,
    )
    solved, real = [], assembly.solve_tiles
    with small_tiles():
        expected = af.segment("a.tif", preset="objects")
    monkeypatch.setattr(assembly, "solve_tiles", lambda *a: solved.extend(a[1]) or real(*a))
    with small_tiles(limit=10_000):
        assert segment(f"--format {kind}") == 0
    (labels,) = read_label_maps(Path(f"out/labels/a.{kind}"))
    assert (len(solved), np.array_equal(labels >= 0, kept)) == (9, True)
    assert agreement(labels, expected) > 0.99
    if kind == "tif":
        with rasterio.open("out/labels/a.tif") as file:
            assert (file.transform, file.nodata) == (PLACE["transform"], -1)
            assert np.array_equal(file.read(1), labels)


@pytest.mark.slow
def test_a_file_read_by_windows_follows_partition_and_gets_overlays():
    write(PIXELS, **TILED)
    with small_tiles():
        expected = af.segment("a.tif", 5, preset="objects", partition="kmeans")
        assert agreement(expected, af.segment("a.tif", 5, preset="objects")) < 0.9
        assert segment("--format tif -k 5 --set partition=kmeans --overlay ucm --overlay mean") == 0
    assert agreement(tifffile.imread("out/labels/a.tif"), expected) > 0.99
    assert {Image.open(f"out/{x}/a.png").size for x in ("mean", "ucm")} == {(300, 200)}


def test_a_file_with_no_data_is_all_masked():
    write(np.full((200, 300), -9999, "i2"), nodata=-9999, **TILED)
    with small_tiles(limit=10_000):
        assert segment("--format tif") == 0
    assert np.array_equal(tifffile.imread("out/labels/a.tif"), np.full((200, 300), -1))


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, 5])
@pytest.mark.parametrize("way", ["whole", "tiles", "windows"])
def test_small_islands_of_a_mask_take_the_nearest_label(way, side):
    pixels = np.where(X < 100, 60, 200).astype(np.uint8)
    mask = (Y < 150) | ((side > Y % 20) & (X % 50 > 9) & (10 + side > X % 50))
    write(pixels * mask, nodata=0, **TILED)
    with nullcontext() if way == "whole" else small_tiles():
        assert segment(f"-k 2 --format {'npy' if way == 'windows' else 'png'}") == 0
    (labels,) = read_label_maps(next(Path("out/labels").iterdir()))
    assert np.array_equal(labels, np.where(mask, X < 100, -1))


@pytest.mark.slow
def test_several_large_images_share_the_threads_and_stop_soon(monkeypatch):
    threads, calls, running, peak = set(), [], [], []

    def solve_tiles(*arguments):
        threads.add(threading.get_ident())
        running.append(1)
        peak.append(len(running))
        time.sleep(0.02)
        running.pop()
        calls.append(1)
        if len(calls) == 16:  # of 4 x 12
            raise KeyboardInterrupt
        return real(*arguments)

    real = assembly.solve_tiles
    monkeypatch.setattr(assembly, "solve_tiles", solve_tiles)
    with small_tiles(), pytest.raises(KeyboardInterrupt):
        af.segment([PIXELS] * 4, preset="objects", workers=3, device="cpu")
    assert len(threads) <= 3
    assert 1 < max(peak) <= 3
    assert len(calls) <= 16 + 4


def test_flat_tiles_are_solved_once(monkeypatch):
    pixels = np.full((150, 900), 30, np.uint8)
    pixels[60:80, 30:50] = 200
    tifffile.imwrite("a.tif", pixels, rowsperstrip=16, compression="zlib")
    solved, real = [], assembly.solve_tiles
    monkeypatch.setattr(assembly, "solve_tiles", lambda *a: solved.extend(a[1]) or real(*a))
    with small_tiles(limit=20_000):
        assert segment("--format tif -k 1,2") == 0
    assert len(solved) == 10  # of 24
    assert agreement(tifffile.imread("out/labels/k2/a.tif"), pixels) > 0.95


@pytest.mark.parametrize(
    ("flags", "preset", "advice"),
    [
        ("", "objects", "use --format tif or npy"),
        ("--format tif --overlay mean --coco", "objects", "leave out --overlay mean and --coco"),
        ("--format tif", "paper", "--preset objects"),
        ("--level 1", "paper", "no level 1; its levels are 0 (300 x 200)"),
    ],
)
def test_what_cannot_be_done_by_windows_is_refused_with_what_can(flags, preset, advice, capsys):
    write(PIXELS, **TILED)
    with small_tiles(limit=10_000):
        assert segment(flags, preset) == 1
    assert advice in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "planarconfig": "separate"},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 7},
        {"compression": "zlib", "tile": (16, 48), "planarconfig": "separate"},
        {"ome": True, "tile": (32, 32), "photometric": "minisblack", "metadata": {"axes": "CYX"}},
    ],
    ids=str,
)
def test_windows_of_every_layout(options):
    pixels = photo(size=(150, 100)).astype(np.uint16) * 257
    first = "planarconfig" in options or "ome" in options
    tifffile.imwrite(
        "a.tif", np.moveaxis(pixels, -1, 0) if first else pixels, **{"photometric": "rgb"} | options
    )
    with open_level("a.tif") as level:
        for box in (np.s_[0:100, 0:150], np.s_[61:99, 47:50]):
            assert np.array_equal(level.read(box).pixels, pixels[box])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cog", "ome", "svs"])
def test_a_level_of_a_pyramid(kind):
    pixels = photo(size=(240, 160))
    if kind == "cog":
        write(pixels, lambda file: file.build_overviews([2, 4]), **TILED)
    else:
        about = {"description": "Aperio Image Library|MPP = 0.25", "metadata": None}
        about = about if kind == "svs" else {"subifds": 2, "metadata": {"PhysicalSizeX": 0.25}}
        with tifffile.TiffWriter("a.tif", ome=kind == "ome") as tiff:
            tiff.write(pixels, tile=(32, 32), **about)
            if kind == "svs":
                tiff.write(pixels[::8, ::8], **about)  # its thumbnail
            for step in (2, 4):
                tiff.write(
                    pixels[::step, ::step],
                    tile=(32, 32),
                    **(about if kind == "svs" else {"subfiletype": 1}),
                )
    assert segment("--format tif --level 1 -k 4 --classes 2", "parallel") == 0
    with tifffile.TiffFile("out/classes/a.tif") as tiff:
        page = tiff.pages.first
        assert page.shape == (80, 120)
        assert (
            page.geotiff_tags["ModelPixelScale"][0] if kind == "cog" else page.resolution[0]
        ) == (20 if kind == "cog" else 2)
    flags = "--format tif -k 4 --set working_pixels=2400"
    assert segment(f"{flags} --level 1", "parallel") == 0
    small = tifffile.imread("out/labels/a.tif")
    with small_tiles(limit=10_000):
        assert segment(flags, "parallel") == 0
    (journal,) = Path("out/journal").glob("*.jsonl")
    assert json.loads(journal.read_text())["read_at_level"] == 1
    enlarged = small.repeat(2, 0).repeat(2, 1)
    assert np.array_equal(tifffile.imread("out/labels/a.tif"), enlarged)
    Path("out").rename("plain")
    assert segment(f"{flags} --overlay boundaries --overlay ucm", "parallel") == 0
    assert np.array_equal(tifffile.imread("out/labels/a.tif"), enlarged)
    assert {Image.open(f"out/{x}/a.png").size for x in ("boundaries", "ucm")} == {(240, 160)}


def test_more_than_65535_segments():
    labels = np.arange(-1, 600 * 700 - 1, dtype=np.int32).reshape(600, 700)
    labels[512:] = -1
    for name in ("a.tif", "a.npy"):
        write_labels_by_windows(Path(name), labels.shape, labels.__getitem__, raster.Origin())
        assert np.array_equal(read_label_maps(Path(name))[0], labels)
    with pytest.raises(ValueError, match="at most 65,536 labels; use --format npy or tif"):
        write_labels(Path("a.png"), labels)
