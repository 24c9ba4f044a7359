"""Which files are meant as pictures."""

from pathlib import Path

READABLE = frozenset({
    ".apng", ".avif", ".bmp", ".btf", ".gif", ".gtiff", ".heic", ".heif", ".hif", ".j2c", ".j2k",
    ".jfif", ".jp2", ".jpe", ".jpeg", ".jpf", ".jpg", ".jpx", ".lsm", ".mpo", ".pbm", ".pgm",
    ".png", ".pnm", ".ppm", ".stk", ".svs", ".tf8", ".tif", ".tiff", ".webp",
})  # fmt: skip
CAMERA_RAW = frozenset({
    ".3fr", ".arw", ".cr2", ".cr3", ".dng", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw",
})  # fmt: skip
UNREADABLE = CAMERA_RAW | {
    ".czi", ".dcm", ".dds", ".ecw", ".eps", ".exr", ".fit", ".fits", ".ico", ".jxl", ".jxr", ".lif",
    ".nd2", ".pcx", ".pfm", ".psd", ".qoi", ".sid", ".svg", ".tga", ".xcf",
}  # fmt: skip

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COMMON_MAGIC = (*TIFF_MAGIC, b"\xff\xd8\xff", b"\x89PNG", b"GIF8")


def is_picture_name(path: Path) -> bool:
    """Whether a file is named as a picture that can be read: not hidden, not a sidecar."""
    return path.suffix.lower() in READABLE and not path.name.startswith(".")


def is_meant_as_picture(path: Path) -> bool:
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
