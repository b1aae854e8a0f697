"""The messages between front ends and the BS: a versioned header frame, then one raw frame for each array.

The header is the magic, a version byte, and one of the structs below in MessagePack. Times count samples.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct

from sdr_ra.dsp.arrays import Array

MAGIC, VERSION = b"SDRA", 1
MAX_HEADER_BYTES = 4096

_Time = Annotated[int, Meta(ge=0, le=2**62)]
_Size = Annotated[int, Meta(ge=0, le=65535)]


class MessageError(Exception):
    """A message that must be refused. `kind` is what it is counted as. The user is told once for each topic."""

    def __init__(self, kind: str, cause: str, topic: str | None = None) -> None:
        super().__init__(cause)
        self.kind, self.topic = kind, topic or kind


class _Header(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag=True):
    first_antenna: _Size
    antennas: _Size

    def arrays(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """The type and shape of each array that follows."""
        return ()


class Hello(_Header, frozen=True, kw_only=True):
    """A front end's heartbeat, which also tells the BS where to send its downlink."""

    settings: dict[str, Any]
    """What both ends must agree on, by dotted key."""
    first_frame: _Time
    thermal_noise: Annotated[float, Meta(gt=0, le=1e30)] | None
    transmits: bool


class Blocks(_Header, frozen=True, kw_only=True):
    """An uplink slot: the RA block, then each antenna's noise power and clip count."""

    time: _Time
    symbols: _Size
    subcarriers: _Size
    digest: int
    """Of the sender's Hello.settings."""
    heard_ns: _Time
    """When the last sample came in, on the front end's monotonic clock."""

    def arrays(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        return (
            ("<c8", (self.antennas, self.symbols, self.subcarriers)),
            ("<f8", (self.antennas,)),
            ("<i8", (self.antennas,)),
        )


class Transmit(_Header, frozen=True, kw_only=True):
    """A downlink slot: values in DAC units, then the subcarrier at which each antenna's symbols start."""

    time: _Time
    symbols: Annotated[int, Meta(ge=0, le=14)]
    """0 for nothing to send."""
    subcarriers: Annotated[int, Meta(ge=0, le=4096)]
    answers: _Time | None = None
    """The time of the uplink slot that this one answers."""
    stages_ns: dict[str, int] = {}
    """What the BS spent on it."""
    listen: _Time | None = None
    """In lockstep, the uplink slot that the front end may now go on to."""

    def arrays(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        return ("<c8", (self.antennas, self.symbols, self.subcarriers)), ("<i8", (self.antennas, self.symbols))


Header = Hello | Blocks | Transmit

_PREFIX = MAGIC + bytes([VERSION])
_ENCODER, _DECODER = msgspec.msgpack.Encoder(), msgspec.msgpack.Decoder(Header)


def pack(header: Header, *arrays: Array) -> list[Any]:
    """The frames of a message."""
    typed = (np.ascontiguousarray(array, dtype) for array, (dtype, _) in zip(arrays, header.arrays(), strict=True))
    return [_PREFIX + _ENCODER.encode(header), *(array.tobytes() for array in typed)]


def unpack(frames: Sequence[bytes], max_bytes: int) -> tuple[Header, list[Array]]:
    """The header and the read-only arrays in frames from anywhere. Raises MessageError, and nothing else."""
    size = sum(map(len, frames))
    if size > max_bytes or (frames and len(frames[0]) > MAX_HEADER_BYTES):
        raise MessageError("oversized", f"a message of {size} bytes is larger than any that these settings make")
    if not frames or len(frames[0]) <= len(MAGIC) or not frames[0].startswith(MAGIC):
        raise MessageError(
            "malformed", "a message does not start as sdr-ra's do: is another program using this address?"
        )
    if (version := frames[0][len(MAGIC)]) != VERSION:
        raise MessageError(
            "other_version", f"a peer speaks message version {version}, not {VERSION}: install one release on all hosts"
        )
    try:
        header: Header = _DECODER.decode(frames[0][len(_PREFIX) :])
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise MessageError("malformed", f"a message's header does not parse: {str(error)[:100]!r}") from None
    layout = header.arrays()
    if [len(frame) for frame in frames[1:]] != [np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in layout]:
        raise MessageError("malformed", "a message's arrays do not have the sizes that its header gives")
    arrays = [
        np.frombuffer(frame, dtype).reshape(shape) for frame, (dtype, shape) in zip(frames[1:], layout, strict=True)
    ]
    finite = not arrays or np.isfinite(arrays[0].view(np.float32)).all()
    if not finite or (isinstance(header, Blocks) and not ((arrays[1] >= 0) & (arrays[1] < 1e100)).all()):
        raise MessageError("malformed", "a message holds values that are not finite")
    return header, arrays
