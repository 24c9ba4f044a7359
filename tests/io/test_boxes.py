"""AVIF and HEIC files with crop and turn boxes, which no encoder here writes by request."""

import io
import struct

import numpy as np
import pytest
from PIL import Image

from afgraph_torch.io.decoding import read_raster

from ..samples import photo

PHOTO = photo(size=(96, 64))


def box(kind, content):
    return struct.pack(">I4s", 8 + len(content), kind) + content


def children(data):
    while data:
        size, kind = struct.unpack(">I4s", data[:8])
        yield kind, data[8:size]
        data = data[size:]


def with_properties(data, added):
    """Give the file's one item more properties, and move its pixels along to make room."""
    top = dict(children(data))
    meta = dict(children(top[b"meta"][4:]))
    lists = dict(children(meta[b"iprp"]))
    first, table = len(list(children(lists[b"ipco"]))) + 1, bytearray(lists[b"ipma"])
    table[10] += len(added)
    table += bytes(0x80 | first + n for n in range(len(added)))
    meta[b"iprp"] = box(b"ipco", lists[b"ipco"] + b"".join(added)) + box(b"ipma", bytes(table))
    start, growth = data.index(top[b"mdat"]), sum(map(len, added)) + len(added)
    meta[b"iloc"] = meta[b"iloc"].replace(
        struct.pack(">I", start), struct.pack(">I", start + growth)
    )
    top[b"meta"] = top[b"meta"][:4] + b"".join(box(*each) for each in meta.items())
    return b"".join(box(*each) for each in top.items())


@pytest.mark.parametrize("kind", ["avif", "heic"])
@pytest.mark.parametrize(("turns", "mirror"), [(0, None), (1, None), (2, 0), (3, 1), (1, 0)])
def test_the_image_is_cropped_then_turned_then_mirrored(kind, turns, mirror, tmp_path):
    file = io.BytesIO()
    if kind == "avif":
        Image.fromarray(PHOTO).save(file, "AVIF", quality=100, subsampling="4:4:4")
    else:
        heif = pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(PHOTO))
        heif.save(file, quality=-1, chroma=444)
    added = [
        box(b"clap", struct.pack(">4IiIiI", 60, 1, 40, 1, -8, 1, 8, 2)),
        box(b"irot", bytes([turns])),
    ]
    expected = np.rot90(PHOTO[16:56, 10:70], turns)
    if mirror is not None:
        added.append(box(b"imir", bytes([mirror])))
        expected = np.flip(expected, mirror)
    (tmp_path / "a").write_bytes(with_properties(file.getvalue(), added))
    found = read_raster(tmp_path / "a").pixels
    assert found.shape == expected.shape
    assert np.abs(found - expected.astype(int)).mean() < 2
