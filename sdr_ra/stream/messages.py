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
from sdr_ra.dsp.jit import kernel

MAGIC, VERSION = b"SDRA", 1
MAX_HEADER_BYTES = 4096

_COMPLEX, _REAL, _INT = np.dtype("<c8"), np.dtype("<f8"), np.dtype("<i8")
_NO_POWERS = np.zeros(0)
Layout = tuple[tuple[np.dtype[Any], tuple[int, ...]], ...]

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

    def arrays(self) -> Layout:
        """The type and shape of each array that follows."""
        return ()


class Hello(_Header, frozen=True, kw_only=True):
    """A front end's heartbeat, which also tells the BS where to send its downlink."""

    settings: dict[str, Any]
    """What both ends must agree on, by dotted key."""
    first_frame: _Time
    thermal_noise: Annotated[float, Meta(gt=0, le=1e30)] | None


class Blocks(_Header, frozen=True, kw_only=True):
    """An uplink slot: the RA block, then each antenna's noise power and clip count."""

    time: _Time
    symbols: _Size
    subcarriers: _Size
    digest: int
    """Of the sender's Hello.settings."""
    heard_ns: _Time
    """When the last sample came in, on the front end's monotonic clock."""

    def arrays(self) -> Layout:
        return (
            (_COMPLEX, (self.antennas, self.symbols, self.subcarriers)),
            (_REAL, (self.antennas,)),
            (_INT, (self.antennas,)),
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

    def arrays(self) -> Layout:
        return (_COMPLEX, (self.antennas, self.symbols, self.subcarriers)), (_INT, (self.antennas, self.symbols))


Header = Hello | Blocks | Transmit

_PREFIX = MAGIC + bytes([VERSION])
_ENCODER, _DECODER = msgspec.msgpack.Encoder(), msgspec.msgpack.Decoder(Header)


def pack(header: Header, *arrays: Array) -> list[Any]:
    """The frames of a message."""
    frames = [_PREFIX + _ENCODER.encode(header)]
    for array, (dtype, _) in zip(arrays, header.arrays(), strict=True):
        frames.append(array.astype(dtype, copy=False).tobytes())
    return frames


def unpack(frames: Sequence[bytes | memoryview], max_bytes: int) -> tuple[Header, list[Array]]:
    """The header and the arrays in frames from anywhere. Raises MessageError, and nothing else."""
    size = sum(map(len, frames))
    if size > max_bytes or (frames and len(frames[0]) > MAX_HEADER_BYTES):
        raise MessageError("oversized", f"a message of {size} bytes is larger than any that these settings make")
    if not frames or len(frames[0]) <= len(MAGIC) or frames[0][: len(MAGIC)] != MAGIC:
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
    if list(map(len, frames[1:])) != [dtype.itemsize * math.prod(shape) for dtype, shape in layout]:
        raise MessageError("malformed", "a message's arrays do not have the sizes that its header gives")
    # The copies are aligned and writable, as kernels want them.
    arrays = [np.ndarray(shape, dtype, frame).copy() for frame, (dtype, shape) in zip(frames[1:], layout, strict=True)]
    if arrays and not _in_range(arrays[0], arrays[1] if isinstance(header, Blocks) else _NO_POWERS):
        raise MessageError("malformed", "a message holds values that are not finite")
    return header, arrays


@kernel
def _in_range(values: Array, powers: Array) -> bool:
    zero = np.float32(0)
    for part in values.reshape(-1).view(np.float32):
        zero += part * np.float32(0)  # NaN, for NaN or infinity.
    return bool(zero == 0 and ((powers >= 0) & (powers < 1e100)).all())


def load_kernels() -> None:
    """So that the first message does not wait for them."""
    _in_range(np.zeros((1, 1, 1), _COMPLEX), _NO_POWERS)
