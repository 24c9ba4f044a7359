"""The physical sizes and the intensities in a run's tables."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from afgraph_torch.io.units import metres, seconds

from .helpers import block, rows_of, save, segment

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def imagej(*lines, resolution=(4, 4), unit="NONE"):
    text = "\n".join(["ImageJ=1.54f", *lines, ""])
    return {"description": text, "metadata": None, "resolution": resolution, "resolutionunit": unit}


def ome(**stated):
    return {"ome": True, "metadata": stated}


def tagged(code, text):
    """An instrument's tag, beside resolution tags that describe its screen."""
    tags = [(code, "s", 0, text, True)]
    return {"extratags": tags, "metadata": None, "resolution": (250, 250), "resolutionunit": "INCH"}


def metamorph(state):
    values = [("state", "bool", state), ("x", "float", 0.65), ("y", "float", 0.65)]
    text = "".join(
        f'<prop id="spatial-calibration-{name}" type="{kind}" value="{value}"/>'
        for name, kind, value in (*values, ("units", "string", "um"))
    )
    text = f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>"
    return {"description": text, "software": "MetaSeries", "metadata": None}


def block_row(path, table="regions.csv", **flags):
    assert not segment(path, table=True, **flags).failures
    return next(row for row in rows_of(f"out/{table}") if row["label"] == "1")


def microns(row):
    return metres(row["unit"]) * 1e6


SCALES = {
    "ImageJ": (imagej(r"unit=\u00B5m"), 0.25**2),
    "ImageJ, y in nm": (imagej("unit=micron", "yunit=nm", resolution=(4, 0.002)), 0.25 * 0.5),
    "Micro-Manager": (imagej("unit=um", resolution=(5000, 5000), unit="CENTIMETER"), 4),
    "OME, by default": (ome(PhysicalSizeX=0.3, PhysicalSizeY=0.6), 0.18),
    "OME, two units": (
        ome(PhysicalSizeX=2, PhysicalSizeXUnit="Å", PhysicalSizeY=3, PhysicalSizeYUnit="pm"),
        6e-10,
    ),
    "OME, points": (ome(PhysicalSizeX=72, PhysicalSizeXUnit="pt"), 25_400**2),
    "FEI": (tagged(34682, "[Scan]\r\nPixelWidth=2e-008\r\nPixelHeight=4e-008\r\n"), 8e-4),
    "Zeiss SEM": (
        tagged(34118, "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 12.5 nm\r\n"),
        0.0125**2,
    ),
    "MetaMorph": (metamorph("on"), 0.65**2),
}


@pytest.mark.parametrize("kind", SCALES)
def test_a_pixel_has_the_area_that_its_file_states(kind):
    options, square_microns = SCALES[kind]
    row = block_row(save("a.tif", block(), **options))
    assert float(row["physical_area"]) * microns(row) ** 2 == pytest.approx(120 * square_microns)


def test_the_scale_of_a_zeiss_lsm_file():
    header = np.ones((), tifffile.TIFF.CZ_LSMINFO)
    header[...] = np.zeros_like(header)
    stated = {"MagicNumber": 0x0400494C, "StructureSize": header.nbytes, "DataType": 1}
    stated |= {f"Dimension{x}": 1 for x in ("Z", "Channels", "Time")}
    stated |= {"DimensionX": 40, "DimensionY": 32, "VoxelSizeX": 2e-7, "VoxelSizeY": 5e-7}
    for name, value in stated.items():
        header[name] = value
    with tifffile.TiffWriter("a.lsm") as file:
        tag = 34412, "B", header.nbytes, header.tobytes(), True
        file.write(block(), metadata=None, extratags=[tag])
        file.write(np.zeros((3, 8, 8), np.uint8), photometric="rgb", subfiletype=1, metadata=None)
    assert float(block_row("a.lsm")["physical_area"]) == pytest.approx(12)


def camera():
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0x829D] = 2.8  # the aperture
    return {"dpi": (300, 300), "exif": exif}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.tif", ome(PhysicalSizeX=2, PhysicalSizeXUnit="reference frame")),
        ("a.tif", ome(PhysicalSizeX=1, PhysicalSizeXUnit="pixel")),
        ("a.tif", metamorph("off")),
        ("a.tif", tagged(34682, "[System]\r\nType=SEM\r\n")),
        ("a.png", {"dpi": (96, 96)}),
        ("a.png", {"dpi": (144, 144)}),
        ("a.bmp", {}),
        ("a.jpg", camera()),
    ],
)
def test_an_unknown_or_made_up_scale_is_none(name, options):
    assert not block_row(save(name, block(), **options)).get("physical_area")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "depth"),
    [
        (["unit=micron", "spacing=3"], 3),
        (["unit=micron"], 1),
        (["unit=um", "zunit=nm", "spacing=80"], 0.08),
    ],
)
def test_the_depth_of_an_imagej_stack(lines, depth):
    path = save("a.tif", [block()] * 5, **imagej("images=5", "slices=5", *lines))
    row = block_row(path, "tracks.csv", stack=True, link=True)
    assert float(row["physical_volume"]) == pytest.approx(600 * 0.25**2 * depth)
    with tifffile.TiffFile("out/labels/a.tif") as labels:
        assert labels.imagej_metadata["spacing"] == pytest.approx(depth)


def test_a_column_has_one_unit():
    save("in/a.tif", block(), **imagej("unit=nm", resolution=(0.004, 0.004)))
    save("in/b.tif", block(), **imagej("unit=micron"))
    save("in/c.tif", block(), **ome(PhysicalSizeX=0.25))
    segment(table=True)
    rows = [row for row in rows_of("out/regions.csv") if row["label"] == "1"]
    assert [(row["unit"], float(row["physical_area"])) for row in rows] == [("um", 7.5)] * 3


def test_tracks_have_times_and_speeds_where_the_file_states_its_interval():
    lines = "images=5", "frames=5", "unit=micron", "finterval=4", "tunit=min"
    path = save("a.tif", [block(8 + 2 * n) for n in range(5)], **imagej(*lines))
    row = block_row(path, "tracks.csv", stack=True, link=True)
    times = [float(row[x]) for x in ("start_time", "end_time", "mean_speed", "physical_mean_speed")]
    assert (times, row["time_unit"]) == ([0, 16, 0.5, 0.125], "min")


@pytest.mark.parametrize(
    ("pixels", "options", "mean"),
    [
        (
            block(),
            imagej() | {"photometric": "palette", "colormap": [np.arange(256)[::-1]] * 3},
            200,
        ),
        (block(), imagej() | {"photometric": "miniswhite"}, 200),
        (block().astype(np.uint16) + 32_000, imagej("cf=0", "c0=-32768", "c1=1"), -568),
    ],
)
def test_means_are_of_the_values_that_imagej_measures(pixels, options, mean):
    assert float(block_row(save("a.tif", pixels, **options))["intensity_mean"]) == mean


def test_units_in_their_many_spellings():
    assert {metres(x) for x in ("µm", "μm", "um", "Microns", "micrometre", r"\u00B5m")} == {1e-6}
    assert (metres("Mm"), metres("mm"), metres("in"), metres("pixel")) == (1e6, 1e-3, 0.0254, None)
    assert (seconds("msec"), seconds("Hours"), seconds("frame")) == (1e-3, 3600, None)
