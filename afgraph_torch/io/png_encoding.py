"""Grey PNG files, written for label maps in a fraction of Pillow's time."""

import struct
import zlib
from collections.abc import Mapping

import numpy as np

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_UP_FILTER = 2  # a row minus the row above, which is zero wherever no outline runs between them
_LEVEL, _MAX_CHUNK_BYTES = 2, 1 << 30


def encode_grey_png(values: np.ndarray, texts: Mapping[str, str], transparent: int | None) -> bytes:
    """Encode `(H, W)` uint8 or uint16 values, with text chunks and perhaps a transparent value."""
    import imagecodecs

    height, width = values.shape
    rows = np.ascontiguousarray(values, values.dtype.newbyteorder(">")).view(np.uint8)
    filtered = np.empty((height, 1 + rows.shape[1]), np.uint8)
    filtered[:, 0], filtered[0, 1:] = _UP_FILTER, rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    compress = imagecodecs.zlibng_encode if imagecodecs.ZLIBNG.available else zlib.compress
    data = bytes(compress(filtered.tobytes(), _LEVEL))

    chunks = [(b"IHDR", struct.pack(">IIB4x", width, height, 8 * values.itemsize))]
    chunks += [(b"tEXt", f"{key}\0{text}".encode("latin-1")) for key, text in texts.items()]
    if transparent is not None:
        chunks.append((b"tRNS", struct.pack(">H", transparent)))
    starts = range(0, len(data), _MAX_CHUNK_BYTES)
    chunks += [*((b"IDAT", data[n : n + _MAX_CHUNK_BYTES]) for n in starts), (b"IEND", b"")]
    return _SIGNATURE + b"".join(_chunk(*each) for each in chunks)


def _chunk(kind: bytes, content: bytes) -> bytes:
    checked = kind + content
    return struct.pack(">I", len(content)) + checked + struct.pack(">I", zlib.crc32(checked))
