"""Small files in the formats of slide scanners."""

import io
import re
import struct

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

TILE = 64
RGB = {"photometric": "rgb", "metadata": None}


def tiles(pixels, encode=lambda tile: tile, empty=()):
    padded = np.pad(pixels, [(0, -side % TILE) for side in pixels.shape[:2]] + [(0, 0)], "edge")
    for y in range(0, pixels.shape[0], TILE):
        for x in range(0, pixels.shape[1], TILE):
            tile = padded[y : y + TILE, x : x + TILE].copy()
            yield None if (y // TILE, x // TILE) in empty else encode(tile)


def _ycbcr_jpeg_2000(tile):
    ycbcr = np.array(Image.fromarray(tile).convert("YCbCr"))
    return imagecodecs.jpeg2k_encode(ycbcr, codecformat="j2k", mct=False)


def svs(path, pixels, ycbcr=False, empty=()):
    """Two levels, a thumbnail and a label. `empty` tiles are masked of level 0."""
    about = RGB | {"description": "Aperio Image Library v12\nslide|AppMag = 20|MPP = 0.5"}
    with tifffile.TiffWriter(path) as tiff:
        for level in (pixels, pixels[::4, ::4]):
            missing = empty if level is pixels else ()
            tiff.write(
                tiles(level, _ycbcr_jpeg_2000) if ycbcr else tiles(level, empty=missing),
                shape=level.shape,
                dtype=np.uint8,
                tile=(TILE, TILE),
                compression=33003 if ycbcr else "zlib",
                **about,
            )
            if level is pixels:
                tiff.write(pixels[::3, ::3], **about)
        label = RGB | {"description": "Aperio Image Library v12\nlabel 40x30"}
        tiff.write(np.zeros((30, 40, 3), np.uint8), subfiletype=1, **label)


def scn(path, pixels):
    """Leica's: a pyramid of the whole glass slide, and then one of the tissue."""
    overview = np.full((256, 128, 3), 200, np.uint8)
    images, pages = "", []
    for levels, size, offset in (
        ([overview, overview[::4, ::4]], (10_000_000, 20_000_000), 0),
        ([pixels, pixels[::4, ::4]], (500 * pixels.shape[1], 500 * pixels.shape[0]), 64_000),
    ):
        dimensions = "".join(
            f'<dimension sizeX="{x.shape[1]}" sizeY="{x.shape[0]}" r="{r}" ifd="{len(pages) + r}"/>'
            for r, x in enumerate(levels)
        )
        images += (
            '<image name="an image">'
            '<creationDate>2020-01-01T00:00:00Z</creationDate><device model="SCN400" version="1"/>'
            f'<pixels>{dimensions}</pixels><view sizeX="{size[0]}" sizeY="{size[1]}" '
            f'offsetX="{offset}" offsetY="{offset}"/><scanSettings>'
            "<objectiveSettings><objective>20</objective></objectiveSettings>"
            "<illuminationSettings><numericalAperture>0.4</numericalAperture>"
            "<illuminationSource>brightfield</illuminationSource>"
            "</illuminationSettings></scanSettings></image>"
        )
        pages += levels
    text = (
        '<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01">'
        f'<collection sizeX="10000000" sizeY="20000000">{images}</collection></scn>'
    )
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for page in pages:
            tiff.write(page, tile=(TILE, TILE), compression="zlib", description=text, **RGB)


def qptiff(path, channels):
    """Akoya's: a page for each channel, a thumbnail, and then a smaller level's channels."""
    about = {"software": "PerkinElmer-QPI", "metadata": None}
    with tifffile.TiffWriter(path) as tiff:
        for channel in channels:
            tiff.write(channel, tile=(TILE, TILE), **about)
        tiff.write(np.zeros((20, 30, 3), np.uint8), **about | RGB)
        for channel in channels:
            tiff.write(channel[::2, ::2], tile=(TILE, TILE), **about)


def ndpi(path, pixels):
    """Hamamatsu's: each level is one JPEG with restart markers, under 64-bit offsets."""
    data, link = bytearray(b"II*\0" + bytes(8)), 4
    macro = np.zeros((40, 96, 3), np.uint8)
    for level, magnification in ((pixels, 20), (pixels[::2, ::2], 10), (macro, -1)):
        options = {"quality": 95, "subsampling": 0, "restart_marker_blocks": 4}
        Image.fromarray(level).save(file := io.BytesIO(), "JPEG", **options)
        jpeg, (height, width, _) = file.getvalue(), level.shape
        scan = jpeg.index(b"\xff\xda") + 14
        starts = [scan, *(scan + x.end() for x in re.finditer(b"\xff[\xd0-\xd7]", jpeg[scan:]))]
        tags = {
            256: ("I", [width]), 257: ("I", [height]), 258: ("H", [8] * 3), 259: ("H", [7]),
            262: ("H", [6]), 271: ("B", b"Hamamatsu\0"), 273: ("I", [len(data)]), 277: ("H", [3]),
            278: ("I", [height]), 279: ("I", [len(jpeg)]), 65420: ("I", [1]),
            65421: ("f", [magnification]), 65424: ("i", [0]), 65426: ("I", starts),
        }  # fmt: skip
        if magnification < 0:
            del tags[65426]
        data += jpeg
        entries = b""
        for code, (kind, values) in tags.items():
            packed = struct.pack(f"<{len(values)}{kind}", *values)
            field = packed.ljust(4, b"\0") if len(packed) <= 4 else struct.pack("<I", len(data))
            data += packed * (len(packed) > 4)
            number = {"B": 2, "H": 3, "I": 4, "i": 9, "f": 11}[kind]
            entries += struct.pack("<HHI", code, number, len(values)) + field
        data[link : link + 8] = struct.pack("<Q", len(data))
        data += struct.pack("<H", len(tags)) + entries
        link = len(data)
        data += bytes(8 + 4 * len(tags))  # the next link, and each value's high bytes
    path.write_bytes(data)


def ome_files(folder, planes, companion=False):
    """`(T, C, H, W)` as a file for each plane, named `t0c0.ome.tif` and so on."""
    frames, channels, height, width = planes.shape
    names = {(t, c): f"t{t}c{c}.ome.tif" for t, c in np.ndindex(frames, channels)}
    parts = "".join(f'<Channel ID="Channel:0:{c}" SamplesPerPixel="1"/>' for c in range(channels))
    parts += "".join(
        f'<TiffData FirstT="{t}" FirstC="{c}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for (t, c), name in names.items()
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" '
        f'SizeX="{width}" SizeY="{height}" SizeC="{channels}" SizeZ="1" SizeT="{frames}">'
        f"{parts}</Pixels></Image>"
    )

    def document(name, content):
        space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{name}">{content}</OME>'

    if companion:
        (folder / "a.companion.ome").write_text(document("companion", image))
        image = '<BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:companion"/>'
    for (t, c), name in names.items():
        layout = {"tile": (32, 32), "compression": "zlib"} if c == 1 else {}
        text = document(name, image)
        tifffile.imwrite(folder / name, planes[t, c], description=text, metadata=None, **layout)
