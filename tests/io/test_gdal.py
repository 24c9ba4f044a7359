"""Geographic rasters, held against GDAL itself."""

import logging
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.images.checked import load_image
from afgraph_torch.io.decoding import read_raster
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.io.labels import write_labels

from ..samples import photo

PHOTO = photo(size=(96, 64)).clip(1)
Y, X = np.mgrid[:64, :96]
OVAL = np.hypot((Y - 32) / 28, (X - 48) / 36) < 1
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
LAYOUTS = {
    "strips": {},
    "tiles": {"tiled": True, "blockxsize": 16, "blockysize": 32, "bigtiff": "yes"},
    "planes": {"interleave": "band", "endianness": "big"},
}

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(pixels, then=None, name="a.tif", driver="GTiff", **options):
    height, width, count = (pixels := np.atleast_3d(pixels)).shape
    shape = {"width": width, "height": height, "count": count, "dtype": pixels.dtype}
    with rasterio.open(name, "w", driver, **shape, **PLACE | options) as file:
        file.write(pixels.transpose(2, 0, 1))
        if then:
            then(file)
    return name


def kept_as_by_gdal(path):
    mask = load_image(path).mask
    with rasterio.open(path) as file:
        assert np.array_equal(mask, file.dataset_mask() > 0)
        if file.driver == "GTiff":
            expected = np.moveaxis(file.read(), 0, -1)
            assert np.array_equal(read_raster(path, stored=True).pixels, expected, equal_nan=True)
    return mask.numpy()


def labels_of(path):
    write_labels(Path("labels.tif"), np.zeros((64, 96), int), load_image(path).origin)
    return "labels.tif"


@pytest.mark.slow
@pytest.mark.parametrize(
    "compress", ["none", "lzw", "deflate", "zstd", "lzma", "packbits", "lerc_zstd", "jpeg", "webp"]
)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("marking", ["nodata", "inner mask", "mask beside"])
def test_compressions_layouts_and_masks(compress, layout, marking):
    options = {"compress": compress, **LAYOUTS["strips" if compress == "webp" else layout]}
    if marking == "nodata":
        write(PHOTO * OVAL[..., None], nodata=0, **options)
    else:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=marking == "inner mask"):
            write(PHOTO, lambda file: file.write_mask(OVAL), **options)
    assert (kept_as_by_gdal("a.tif") == OVAL).mean() > 0.6


def test_a_mask_behind_the_overviews_or_in_a_cog_and_with_no_georeference():
    write(PHOTO, lambda file: file.build_overviews([2, 4]), crs=None, transform=None, nodata=1)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("a.tif", "r+") as file:
        file.write_mask(OVAL)
    rasterio.shutil.copy("a.tif", "cog.tif", driver="COG", compress="jpeg", blocksize=32)
    for path in ("a.tif", "cog.tif"):
        assert np.array_equal(kept_as_by_gdal(path), OVAL)
        assert not load_image(path).origin.unread_frames


def test_tiles_that_were_never_written():
    pixels = np.where((X < 48)[..., None], PHOTO.astype("i2"), -9999).astype("i2")
    write(pixels, nodata=-9999, sparse_ok=True, **LAYOUTS["tiles"])
    with tifffile.TiffFile("a.tif") as tiff:
        assert 0 in tiff.pages.first.databytecounts
    assert np.array_equal(kept_as_by_gdal("a.tif"), X < 48)


@pytest.mark.parametrize(
    "options", [{}, {"compress": "lerc", "nodata": np.nan}, {"nodata": 0}, None]
)
def test_nan_in_a_file_is_masked(options):
    heights = np.where(OVAL, PHOTO[..., 1] * 3.0, np.nan).astype("f4")
    tifffile.imwrite("a.tif", heights) if options is None else write(heights, **options)
    assert np.array_equal(af.segment("a.tif", 3, preset="parallel") >= 0, OVAL)


@pytest.mark.parametrize(
    ("name", "world"),
    [("a.png", "a.pgw"), ("a.jpeg", "a.jgw"), ("a.tif", "a.TFW"), ("a.bmp", "a.wld")],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_world_files(name, world, encoding):
    exif = Image.Exif()
    exif[274] = 6  # which GDAL ignores
    Image.fromarray(PHOTO).save(name, exif=exif)
    Path(world).write_text("10\r\n0\r\n0\r\n-10\r\n500005\r\n3999995\r\n", encoding)
    assert load_image(name).size == (64, 96)
    with rasterio.open(labels_of(name)) as labels:
        assert labels.transform == PLACE["transform"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.tif", {"profile": "baseline"}),
        ("a.png", {"driver": "PNG"}),
        ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
    ],
)
def test_nodata_and_the_crs_in_an_aux_xml(name, options):
    write(PHOTO[..., 1] * OVAL, name=name, nodata=0, **options)
    assert Path(f"{name}.aux.xml").exists()
    assert np.array_equal(kept_as_by_gdal(name), OVAL)
    with rasterio.open(labels_of(name)) as labels:
        assert (labels.crs.to_epsg(), labels.transform) == (32633, PLACE["transform"])


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_crs_whose_name_has_accents(encoding):
    wkt = CRS.from_proj4("+proj=tmerc +lon_0=7.3 +ellps=GRS80").to_wkt()
    write(PHOTO, crs=CRS.from_wkt(wkt.replace("unknown", "R##seau", 1)))
    name = "R\u00e9seau".encode(encoding).ljust(7, b"x")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().replace(b"R##seau", name))
    assert main(["segment", "a.tif", "-o", "out", "--format", "tif", "--classes", "2"]) == 0
    for kind in ("labels", "classes"):
        with rasterio.open(f"out/{kind}/a.tif") as file:
            assert (file.crs.to_dict()["lon_0"], file.transform) == (7.3, PLACE["transform"])
            assert np.array_equal(file.read(1), read_label_maps(Path(f"out/{kind}/a.tif"))[0])
    assert np.array_equal(tifffile.imread("out/classes/a.tif"), Image.open("out/classes/a.png"))


def test_control_points():
    points = [GroundControlPoint(y, x, 7 + x / 99, 50 - y / 99) for y, x in np.ndindex(2, 2)]
    with rasterio.open(
        labels_of(write(PHOTO, transform=None, gcps=points, crs="EPSG:4326"))
    ) as file:
        assert [(each.x, each.y) for each in file.gcps[0]] == [(each.x, each.y) for each in points]


@pytest.mark.parametrize(
    ("options", "resolution", "unit"),
    [
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "um"}}, (4, 2), "um"),
        (
            {"ome": True, "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}},
            (4, 2),
            "micron",
        ),
        ({"resolution": (300, 150), "resolutionunit": "centimeter"}, (300, 150), "cm"),
        ({"resolution": (300, 150), "extratags": [(274, "H", 1, 6)]}, (150, 300), "inch"),
    ],
)
def test_labels_keep_the_pixel_size(options, resolution, unit):
    tifffile.imwrite("a.tif", PHOTO[..., 1], **options)
    with tifffile.TiffFile(labels_of("a.tif")) as labels:
        page, named = labels.pages.first, (labels.imagej_metadata or {}).get("unit")
        assert page.resolution == resolution
        assert (named or {2: "inch", 3: "cm"}[page.resolutionunit]) == unit


def test_named_bands_come_without_alpha():
    write(np.dstack([PHOTO, np.where(OVAL, 220, 10).astype("u1")]))  # which GDAL calls alpha
    assert af.segment("a.tif", 5, bands=(1, 2, 3)).equal(af.segment(PHOTO, 5))
    assert np.array_equal(af.segment("a.tif", 5, bands=(1, 2, 3), transparency="mask") >= 0, OVAL)


@pytest.mark.parametrize("trick", ["a.tif.msk", "a.tif.ovr", "a.tif.aux.xml", "tag", "itself"])
def test_no_file_can_send_gdal_elsewhere(trick):
    with socket.create_server(("127.0.0.1", 0)) as server, rasterio.Env(GDAL_HTTP_TIMEOUT=1):
        url = f"/vsicurl/http://127.0.0.1:{server.getsockname()[1]}/b.tif"
        vrt = (
            '<VRTDataset rasterXSize="96" rasterYSize="64"><Metadata>'
            '<MDI key="INTERNAL_MASK_FLAGS_1">'
            '2</MDI></Metadata><VRTRasterBand dataType="Byte" band="1">'
            "<SimpleSource><SourceFilename>"
            f"{url}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
        )
        note = f'<Metadata domain="overviews"><MDI key="overview_file">{url}</MDI></Metadata>'
        write(
            PHOTO,
            lambda file: trick == "tag" and file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=url),
        )
        if trick != "tag":
            text = f"<PAMDataset>{note}</PAMDataset>" if trick.endswith("xml") else vrt
            Path("a.tif" if trick == "itself" else trick).write_text(text)
        if trick == "a.tif.ovr":
            assert load_image("a.tif").mask is None
        else:
            with pytest.raises(ValueError, match="OVERVIEW_FILE|its mask|not an image"):
                load_image("a.tif")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_truncated_raster_is_refused_by_name():
    whole = Path(write(PHOTO, compress="lzw")).read_bytes()
    Path("a.tif").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="cannot read a.tif"):
        load_image("a.tif")


def test_no_library_speaks_and_the_users_own_warnings_stay(caplog, capfd):
    odd = [(42113, "s", 0, "-3.4028234663852886e+38", True)]
    tifffile.imwrite("a.tif", PHOTO[..., 1].astype("i2"), extratags=odd)
    with caplog.at_level(logging.WARNING), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        load_image("a.tif")
        warnings.warn("mine", stacklevel=1)
    assert ([str(each.message) for each in said], caplog.text, capfd.readouterr().err) == (
        ["mine"],
        "",
        "",
    )
    tifffile.imread("a.tif")
    assert "GDAL_NODATA" in caplog.text


def test_plain_files_do_not_import_rasterio():
    tifffile.imwrite("a.tif", PHOTO)
    code = "from afgraph_torch.io.decoding import read_raster; read_raster('a.tif')"
    code += "; import sys; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "tifffile" in modules
    assert "rasterio" not in modules
