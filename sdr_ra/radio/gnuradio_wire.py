"""The header that GNU Radio's ZeroMQ sinks put before the items when they pass tags."""

import struct
from typing import Any, NamedTuple

from sdr_ra.files import MAX_NESTING

_HEADER = struct.Struct("<HBQQ")
_MAGIC = struct.pack("<HB", 0x5FF0, 1)
_SCALARS = {0x03: ">i", 0x04: ">d", 0x05: ">dd", 0x0B: ">Q", 0x0D: ">q"}
_VECTOR_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


class Header(NamedTuple):
    offset: int
    """Of the message's first item, since the flowgraph started."""
    times: list[tuple[int, int, float]]
    """Each rx_time tag: its item's offset, whole seconds and fractional seconds."""
    size: int


def has_header(message: bytes) -> bool:
    return message.startswith(_MAGIC)


def parse_header(message: bytes) -> Header:
    """Raises ValueError if it is damaged."""
    try:
        magic, version, offset, count = _HEADER.unpack_from(message)
        if not has_header(message):
            raise ValueError(f"magic {magic:#x}, version {version}")
        at, times = _HEADER.size, []
        for _ in range(count):
            (item,) = struct.unpack_from("<Q", message, at)
            key, at = _pmt(message, at + 8, 0)
            value, at = _pmt(message, at, 0)
            _, at = _pmt(message, at, 0)
            if key == b"rx_time":
                whole, fraction = value
                if abs(fraction) < 1e9:
                    times.append((item, int(whole), float(fraction)))
    except (struct.error, IndexError, TypeError, OverflowError) as error:
        raise ValueError(str(error)) from None
    if at > len(message):
        raise ValueError("a tag runs past the message's end")
    return Header(offset, sorted(times), at)


def _pmt(data: bytes, at: int, depth: int) -> tuple[Any, int]:
    """One serialised PMT and where it ends. Only symbols, numbers and tuples give a value."""
    if depth > MAX_NESTING:
        raise ValueError("a tag nests too deeply")
    while data[at] in (0x07, 0x09):  # A pair or a dictionary: the head, and then the rest of the list.
        at = _pmt(data, at + 1, depth + 1)[1]
    kind, at = data[at], at + 1
    if kind in (0x00, 0x01, 0x06):  # True, false, null.
        return None, at
    if kind in _SCALARS:
        return struct.unpack_from(_SCALARS[kind], data, at)[0], at + struct.calcsize(_SCALARS[kind])
    if kind == 0x02:  # A symbol.
        (length,) = struct.unpack_from(">H", data, at)
        return data[at + 2 : at + 2 + length], at + 2 + length
    if kind == 0x0A:  # A uniform vector.
        item, length, padding = struct.unpack_from(">BIB", data, at)
        return None, at + 6 + padding + length * _VECTOR_ITEM_BYTES[item]
    if kind in (0x08, 0x0C):  # A vector or a tuple.
        (length,), at, items = struct.unpack_from(">I", data, at), at + 4, []
        for _ in range(length):
            value, at = _pmt(data, at, depth + 1)
            items.append(value)
        return items, at
    raise ValueError(f"a tag has the unknown type {kind:#x}")
