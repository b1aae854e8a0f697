"""What the beacon and the grant share: the band, its mapping to the antennas, and differential QPSK.

The middle three quarters of the band is cut into tiles of 8 subcarriers, and one antenna sends each tile. A UE
therefore hears every antenna's channel somewhere, needs no calibration, and finds ‖h‖² / M as the mean power.
Bits ride on the phase step from one symbol to the next, so that no channel estimate is needed either.
"""

import functools
import hashlib
from typing import NamedTuple

import numpy as np

from sdr_ra.air.identity import word_symbols
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.dsp import convolutional, crc, simd
from sdr_ra.dsp.arrays import Complex, Ints
from sdr_ra.dsp.jit import kernel

TILE = 8
_load_tile = simd.load_iq.at_width(TILE)


class Downlink(NamedTuple):
    """What each antenna sends in a slot, as the modulator takes it."""

    values: Complex
    """(antenna, symbol, subcarrier)."""
    first_subcarrier: Ints
    """(antenna, symbol): where the values start."""


@functools.cache
def band(air: Air) -> Ints:
    """The subcarriers of the beacon and the grant."""
    return np.arange(-3 * air.fft_size // 8, 3 * air.fft_size // 8)


@functools.cache
def pilots(width: int) -> Complex:
    """Four known QPSK rows, (row, subcarrier). A hash makes them, so that they never change with a library."""
    quarter_turns = np.frombuffer(hashlib.shake_128(b"sdr-ra pilots").digest(4 * width), np.uint8) % 4
    return np.asarray(1j ** quarter_turns.reshape(4, width), np.complex64)


def blank_grid(air: Air, pilot_rows: tuple[int, ...]) -> Complex:
    """A slot's (symbol, subcarrier) grid that starts with these rows of pilots. `encode` fills in the rest."""
    known = pilots(3 * air.fft_size // 4)
    grid = np.empty((SYMBOLS_PER_SLOT, known.shape[1]), np.complex64)
    for symbol, row in enumerate(pilot_rows):
        grid[symbol] = known[row]
    return grid


def encode(payload: bytes, grid: Complex, first: int, stop: int) -> None:
    """Put the payload and a CRC on a grid's symbols from `first` up to `stop`. The one before is their reference."""
    _differential(payload, grid, first, _scatter((stop - first) * grid.shape[1]))


@kernel
def _differential(payload: bytes, grid: Complex, first: int, order: Ints) -> None:
    bits, width = np.empty(8 * len(payload), np.uint8), grid.shape[1]
    for m in range(len(bits)):
        bits[m] = payload[m // 8] >> (7 - m % 8) & 1
    word = crc.with_crc(bits)
    steps = word_symbols(word, min(len(order), 3 * len(word) // 2))  # The rest would only repeat these.
    period, inverse = np.uint32(len(steps)), np.float32(1 / len(steps))
    chosen = np.empty(width, np.uint32)
    for symbol in range(first, first + len(order) // width):
        places, row = order[(symbol - first) * width :], grid[symbol]
        for k in range(width):
            repeats = np.int32((np.float32(places[k]) + np.float32(0.5)) * inverse)  # Cheaper than a division.
            chosen[k] = places[k] - repeats * period
        for k in range(width):
            row[k] = steps[chosen[k]]
        for k in range(0, width, TILE):
            simd.store_iq(row, (k,), simd.multiply(_load_tile(grid, (symbol - 1, k)), _load_tile(row, (k,))))


def decode(grid: Complex, size: int) -> bytes | None:
    """The `size` bytes in a received grid whose first symbol is the reference, or None if their CRC fails."""
    steps = (grid[1:] * grid[:-1].conj()).ravel()
    soft = np.empty(len(steps), np.complex64)
    soft[_scatter(len(steps))] = steps
    word = convolutional.decode(soft.view(np.float32), 8 * size + crc.CRC_BITS)
    return None if crc.remainder(word) else np.packbits(word[: 8 * size]).tobytes()


@functools.cache
def _scatter(count: int) -> Ints:
    """A fixed random order, so that neighbouring and repeated code symbols come from different antennas."""
    keys = np.frombuffer(hashlib.shake_128(b"sdr-ra order").digest(4 * count), "<u4")
    return np.argsort(keys, kind="stable").astype(np.uint16)


class SubbandMap(NamedTuple):
    """Which run of tiles each antenna sends in each symbol."""

    starts: Ints
    """(antenna, symbol): where its run starts in the flattened grid."""
    first_subcarrier: Ints
    """(antenna, symbol): the same, as a subcarrier."""
    gains: Complex
    """(antenna, symbol, subcarrier): 0 past the end of a run that is shorter than the longest."""

    def spread(self, grid: Complex) -> Downlink:
        """Share a (symbol, subcarrier) grid among the antennas."""
        values = np.empty(self.gains.shape, np.complex64)
        _gather(np.ascontiguousarray(grid, np.complex64).ravel(), self.starts, self.gains, values)
        return Downlink(values, self.first_subcarrier)


def subband_map(air: Air, live: tuple[bool, ...], shifts: tuple[int, ...]) -> SubbandMap:
    """Share the band among the live antennas. Symbols with the same shift are shared alike."""
    subcarriers, senders = band(air), np.flatnonzero(live)
    tiles = len(subcarriers) // TILE
    runs = min(len(senders), tiles)
    edges = np.arange(runs + 1) * tiles // runs * TILE
    step, symbols = runs if runs < len(senders) else 1, np.arange(SYMBOLS_PER_SLOT)
    antenna = senders[(np.arange(runs)[:, None] + step * np.array(shifts)) % len(senders)]  # (run, symbol)
    offsets, widths = np.zeros((2, len(live), SYMBOLS_PER_SLOT), np.int64)
    offsets[antenna, symbols], widths[antenna, symbols] = edges[:-1, None], np.diff(edges)[:, None]
    gains = (np.arange(widths.max()) < widths[..., None]).astype(np.complex64)
    return SubbandMap(symbols * len(subcarriers) + offsets, subcarriers[offsets], gains)


@kernel
def _gather(grid: Complex, starts: Ints, gains: Complex, values: Complex) -> None:
    antennas, symbols, width = gains.shape
    for antenna in range(antennas):
        for symbol in range(symbols):
            for k in range(0, width, TILE):
                # Past the end, gains are 0.
                tile = _load_tile(grid, (min(starts[antenna, symbol] + k, len(grid) - TILE),))
                simd.store_iq(
                    values, (antenna, symbol, k), simd.multiply(tile, _load_tile(gains, (antenna, symbol, k)))
                )
