"""The grant: a reference symbol, a symbol that counts the entries, and twelve symbols of entries.

An entry is an identity in five bytes and a timing advance in one. The entries form one code word that fills its
symbols however many they are, so that a short grant is repeated many times and reaches far.
"""

import numpy as np

from sdr_ra.air import broadcast
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.dsp import crc
from sdr_ra.dsp.arrays import Bits, Complex, Ints, Real
from sdr_ra.dsp.lean import lean

ANTENNA_SHIFTS = (0,) * SYMBOLS_PER_SLOT
_ENTRY_SYMBOLS = SYMBOLS_PER_SLOT - 2
ENTRY_BYTES = 6
_ZERO_ADVANCE, _ADVANCE_STEPS = 32, 192  # Steps below zero, and steps over the cell's range of delays.


def capacity(air: Air) -> int:
    """The most UEs that a grant carries, which takes its code down to rate 1/2."""
    return (_ENTRY_SYMBOLS * len(broadcast.band(air)) - crc.CRC_BITS) // (8 * ENTRY_BYTES)


def grant_entries(air: Air, identities: Ints, delays_samples: Real, rows: Ints) -> bytes:
    """What a grant says of these rows, at most `capacity` of them."""
    entries = np.empty((len(rows), ENTRY_BYTES), np.uint8)
    _fill_entries(identities, delays_samples, rows, _step(air), entries)
    return entries.tobytes()


@lean
def _fill_entries(identities: Ints, delays_samples: Real, rows: Ints, step: float, entries: Bits) -> None:
    for entry, ue in enumerate(rows):
        entries[entry, 0] = min(max(np.rint(delays_samples[ue] / step) + _ZERO_ADVANCE, 0), 255)
        for byte in range(ENTRY_BYTES - 1):
            entries[entry, 1 + byte] = identities[ue] >> 8 * byte & 255


def grant_grid(air: Air, entries: bytes) -> Complex:
    """The unit-power grant, as (symbol, subcarrier)."""
    grid = broadcast.blank_grid(air, (0,))
    broadcast.encode((len(entries) // ENTRY_BYTES).to_bytes(2, "little"), grid, 1, 2)
    broadcast.encode(entries, grid, 2, SYMBOLS_PER_SLOT)
    return grid


def read_grant(air: Air, grid: Complex) -> dict[int, float]:
    """The timing advance in samples for each identity in a received grid. It is empty if nothing decodes."""
    header = broadcast.decode(grid[:2], 2)
    count = int.from_bytes(header or b"", "little")
    payload = broadcast.decode(grid[1:], count * ENTRY_BYTES) if 0 < count <= capacity(air) else None
    if payload is None:
        return {}
    entries = (payload[start : start + ENTRY_BYTES] for start in range(0, len(payload), ENTRY_BYTES))
    return {int.from_bytes(entry[1:], "little"): (entry[0] - _ZERO_ADVANCE) * _step(air) for entry in entries}


def _step(air: Air) -> float:
    return (air.max_delay + 1) / _ADVANCE_STEPS
