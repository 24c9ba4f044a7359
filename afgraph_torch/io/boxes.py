"""The crop of an AVIF, which Pillow leaves undone. It is in the boxes of ISO/IEC 23008-12."""

import struct
from collections.abc import Iterator


def clean_aperture(data: bytes, width: int, height: int) -> tuple[int, int, int, int] | None:
    """Left, top, right and bottom of the main image's `clap`, before any turn."""
    meta = dict(_boxes(dict(_boxes(memoryview(data))).get(b"meta", memoryview(b""))[4:]))
    if b"pitm" not in meta or b"iprp" not in meta:
        return None
    lists = dict(_boxes(meta[b"iprp"]))
    properties = list(_boxes(lists[b"ipco"]))
    for number in _properties_of(int.from_bytes(meta[b"pitm"][4:]), lists[b"ipma"]):
        kind, content = properties[number - 1]
        if kind == b"clap":
            numbers = struct.unpack(">4IiIiI", content[:32])
            wide, high, right, down = (numbers[n] / numbers[n + 1] for n in range(0, 8, 2))
            left, top = int((width - wide) / 2 + right), int((height - high) / 2 + down)
            if min(left, top, wide - 1, high - 1) < 0 or left + wide > width or top + high > height:
                raise ValueError("its crop box does not lie within the image")
            return left, top, left + round(wide), top + round(high)
    return None


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    while len(data) >= 8:
        (size, kind), header = struct.unpack(">I4s", data[:8]), 8
        if size == 1:
            size, header = int.from_bytes(data[8:16]), 16
        size = max(size or len(data), header)
        yield kind, data[header:size]
        data = data[size:]


def _properties_of(item: int, table: memoryview) -> list[int]:
    """Their places in the list of all properties, counted from 1."""
    name_bytes, place_bytes, rest = 4 if table[0] else 2, 1 + table[3] % 2, table[8:]
    while rest:
        name, count = int.from_bytes(rest[:name_bytes]), rest[name_bytes]
        entries, rest = rest[name_bytes + 1 :], rest[name_bytes + 1 + count * place_bytes :]
        if name == item:
            starts = range(0, count * place_bytes, place_bytes)
            flagged = (int.from_bytes(entries[n : n + place_bytes]) for n in starts)
            places = (each % 2 ** (8 * place_bytes - 1) for each in flagged)
            return [place for place in places if place]
    return []
