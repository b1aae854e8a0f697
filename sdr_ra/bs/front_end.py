"""The front end: from samples to RA blocks, with each antenna's noise and clip count."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sdr_ra.air.numerology import Air
from sdr_ra.bs.settings import Bs
from sdr_ra.dsp.arrays import Bools, Complex, Ints, RaBlock, Real, Samples
from sdr_ra.dsp.demodulate import Demodulator
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.noise_floor import noise_floor
from sdr_ra.dsp.radix8 import RADIX

_BLOCK_GUARD, _DC_GUARD = 8, 12  # Subcarriers that a UE's CFO, or the spur at DC, leaks into.
_REACH = 1 / 7  # Of the band: how far from the block the last noise bins lie.


@dataclass(slots=True)
class Uplink:
    """One uplink slot, demodulated down to what the base station needs."""

    block: RaBlock
    noise: Real
    """(antenna,): the power on an empty subcarrier."""
    clipped: Ints
    """(antenna,): the samples at the converter's rail."""
    present: Bools | None = None
    """(antenna,): False where the front end sent nothing. None means that all are present."""
    noise_bins: Complex | None = None
    """(antenna, symbol, subcarrier): what the noise was measured on, until the front end's next burst."""


def noise_bin_shape(air: Air, bs: Bs) -> tuple[int, int]:
    """The symbols and subcarriers on which noise is measured. Plain MDL needs it only to report SNRs."""
    symbols = min(air.time_codes, 2)
    return (symbols, 64 // symbols) if bs.detector == "robust" else (1, 8)


@functools.lru_cache(maxsize=16)
def noise_bins(air: Air, count: int) -> list[int]:
    """Subcarriers on both sides of the block, clear of it, of DC, and of its image under IQ imbalance.

    Most are near, since a receiver's noise is not flat. A quarter reach further, past the neighbours' traffic. Each
    k mod 8 gets as many as the others, which is what the demodulator does fastest.
    """
    bins, block = np.arange(-air.fft_size // 2, air.fft_size // 2), np.array(air.block_subcarriers)
    from_block, from_image = (np.abs(bins[:, None] - target).min(axis=1) for target in (block, -block))
    in_roll_off = np.abs(bins) > max(3 * air.fft_size // 8, np.abs(block).max())
    crowding = np.sum([from_block <= _BLOCK_GUARD, np.abs(bins) < _DC_GUARD, from_image <= 1, in_roll_off], axis=0)
    distances = np.zeros(count // 2)
    distances[-count // 8 :] = np.linspace(1, 0.6, count // 8) * _REACH * air.fft_size
    chosen: list[int] = []
    for distance in distances:
        for side in (bins > block[-1], bins < block[0]):
            full = np.bincount(np.array(chosen, int) % RADIX, minlength=RADIX)[bins % RADIX] >= count // RADIX
            barred = full | np.isin(bins, chosen) | (from_block == 0)
            chosen.append(int(bins[np.lexsort((np.abs(from_block - distance), ~side, crowding, barred))[0]]))
    return sorted(chosen)


class FrontEnd:
    """Demodulates a burst's RA block from its slot. Threads, if asked for, share the antennas."""

    def __init__(self, air: Air, bs: Bs, antennas: int, threads: int = 1) -> None:
        self.air, self.antennas = air, antennas
        self._noise_bins = np.zeros((antennas, *noise_bin_shape(air, bs)), np.complex64)
        bins = noise_bins(air, self._noise_bins.shape[2])
        threads = min(threads, antennas)
        self._shares = [
            (
                Demodulator(air.fft_size, air.cp_len, air.block_subcarriers, bins),
                slice(antennas * i // threads, antennas * (i + 1) // threads),
            )
            for i in range(threads)
        ]
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None
        self.tables = None if self._pool else self._shares[0][0].tables
        """For a kernel that does the work of `add` itself. None if threads share it."""
        self.not_finite = 0
        """How many antennas held NaN or infinity in the last burst. Their block and noise are 0, as if dead."""

    def demodulate(self, samples: Samples, symbols: int) -> Uplink:
        """samples is (antenna, sample, 2), int16 or float32, and starts with the slot."""
        uplink = self.begin(symbols)
        self.add(uplink, samples, 0, symbols)
        return uplink

    def begin(self, symbols: int) -> Uplink:
        """Room for a burst whose symbols are to be added as they arrive."""
        block = np.empty((self.antennas, symbols, self.air.subcarriers), np.complex64)
        return Uplink(block, np.zeros(self.antennas), np.zeros(self.antennas, np.int64), None, self._noise_bins)

    def add(self, uplink: Uplink, samples: Samples, first: int, stop: int) -> None:
        """Demodulate the symbols from `first` up to `stop`, in samples that start with the first of them."""
        block, clipped = uplink.block, uplink.clipped
        if self._pool is None:
            self._shares[0][0](samples, block, self._noise_bins, clipped, first, stop)
        else:
            jobs = [
                (run, samples[rows], block[rows], self._noise_bins[rows], clipped[rows], first, stop)
                for run, rows in self._shares
            ]
            others = [self._pool.submit(*job) for job in jobs[1:]]
            jobs[0][0](*jobs[0][1:])
            for other in others:
                other.result()
        if first < self._noise_bins.shape[1] <= stop:
            uplink.noise = noise_floor(self._noise_bins)
        if stop == block.shape[1]:
            self.not_finite = 0 if samples.dtype == np.int16 else _silence_not_finite(block, uplink.noise)


@lean
def _silence_not_finite(block: RaBlock, noise: Real) -> int:
    _, symbols, subcarriers = block.shape
    count = 0
    for antenna in range(len(noise)):
        total = noise[antenna]
        for symbol in range(symbols):
            for n in range(subcarriers):
                total += np.float64(block[antenna, symbol, n].real) + np.float64(block[antenna, symbol, n].imag)
        if not np.isfinite(total):
            for symbol in range(symbols):
                for n in range(subcarriers):
                    block[antenna, symbol, n] = 0
            noise[antenna], count = 0, count + 1
    return count
