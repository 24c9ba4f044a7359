"""Which files are meant as images, and short names that keep them apart."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path, PurePath, PurePosixPath

TIFF_SUFFIXES = frozenset({
    ".btf", ".gtiff", ".lsm", ".ndpi", ".qptiff", ".scn", ".stk", ".svs", ".tf2", ".tf8", ".tif",
    ".tiff",
})  # fmt: skip
READABLE = TIFF_SUFFIXES | {
    ".apng", ".avif", ".bmp", ".gif", ".heic", ".heif", ".hif", ".j2c", ".j2k", ".jfif", ".jp2",
    ".jpe", ".jpeg", ".jpf", ".jpg", ".jpx", ".mpo", ".pbm", ".pgm", ".png", ".pnm", ".ppm",
    ".webp",
}  # fmt: skip
CAMERA_RAW = frozenset({
    ".3fr", ".arw", ".cr2", ".cr3", ".dng", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw",
})  # fmt: skip
MICROSCOPE_FORMATS = {
    ".czi": "Zeiss CZI", ".zvi": "Zeiss ZVI", ".nd2": "Nikon ND2", ".lif": "Leica LIF",
    ".lof": "Leica LOF", ".xlef": "Leica XLEF", ".oib": "Olympus OIB", ".oif": "Olympus OIF",
    ".oir": "Olympus OIR", ".vsi": "Olympus VSI", ".ims": "Imaris IMS", ".dv": "DeltaVision DV",
    ".dm3": "Gatan DM3", ".dm4": "Gatan DM4", ".mrc": "MRC", ".emd": "Velox EMD",
    ".ser": "FEI TIA SER", ".mrxs": "3DHISTECH MRXS", ".isyntax": "Philips iSyntax",
    ".vms": "Hamamatsu VMS", ".sld": "SlideBook SLD", ".ics": "Image Cytometry Standard ICS",
}  # fmt: skip
_MICROSCOPE_MAGIC = {b"ZISRAWFILE": ".czi", b"\xda\xce\xbe\x0a": ".nd2"}
UNREADABLE = CAMERA_RAW | MICROSCOPE_FORMATS.keys() - {".ics", ".ser"} | {
    ".dcm", ".dds", ".ecw", ".eps", ".exr", ".fit", ".fits", ".ico", ".jxl", ".jxr", ".pcx",
    ".pfm", ".psd", ".qoi", ".sid", ".svg", ".tga", ".xcf",
}  # fmt: skip

ROI_SUFFIXES = (".roi", ".zip")  # of ImageJ's regions of interest
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COMMON_MAGIC = (*TIFF_MAGIC, b"\xff\xd8\xff", b"\x89PNG", b"GIF8")


def is_encoded_image(data: bytes) -> bool:
    """Whether bytes begin as an image's file does."""
    containers = data[8:12] in (b"WEBP", b"avif", b"heic", b"mif1") or data[4:8] == b"jP  "
    return (
        containers or data.startswith(_COMMON_MAGIC) or (data[:2] == b"BM" and b"\0" in data[:10])
    )


def refuse_microscope_format(header: bytes, suffix: str) -> None:
    """Name a microscope's own format, by its first bytes or its suffix, and how to convert it."""
    by_magic = (kind for magic, kind in _MICROSCOPE_MAGIC.items() if header.startswith(magic))
    is_misnamed = is_encoded_image(header) and suffix != ".vsi"  # a VSI is a TIFF of previews
    kind = next(by_magic, None if is_misnamed else suffix)
    if kind in MICROSCOPE_FORMATS:
        raise ValueError(
            f"it is a {MICROSCOPE_FORMATS[kind]} file; convert it to OME-TIFF, which keeps its "
            f"scale and axes, with Bio-Formats: bfconvert NAME{kind} NAME.ome.tif, or in Fiji"
        )


def is_image_name(path: PurePath) -> bool:
    """Whether a file is named as an image that can be read: not hidden, not a sidecar."""
    return path.suffix.lower() in READABLE and not path.name.startswith(".")


def is_meant_as_image(path: Path) -> bool:
    """Whether a file in a folder deserves labels, or else an error: readable or not."""
    if path.suffix:
        return path.suffix.lower() in READABLE | UNREADABLE
    try:
        if not path.is_file():
            return False
        with open(path, "rb") as file:
            return file.read(4).startswith(_COMMON_MAGIC)
    except OSError:
        return False


def folded(name: str) -> str:
    """Spell a name as a file system that ignores case and the encoding of accents sees it."""
    return unicodedata.normalize("NFC", name).casefold()


def relative_names(paths: Sequence[PurePath]) -> list[PurePosixPath]:
    """Each absolute path below their common folder. Drives, which have none, become folders."""
    if len({path.anchor.casefold() for path in paths}) > 1:
        return [PurePosixPath(*re.findall(r"[^\\/:?]+", x.anchor), *x.parts[1:]) for x in paths]
    shared = 0
    while paths and all(shared < len(path.parent.parts) for path in paths):
        if len({path.parents[-1 - shared] for path in paths}) > 1:
            break
        shared += 1
    return [PurePosixPath(*path.parts[max(shared, 1) :]) for path in paths]
