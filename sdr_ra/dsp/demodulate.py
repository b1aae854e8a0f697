"""Prefix removal and a DFT of the wanted subcarriers only.

    X[k] = Σ_n x[n] w^(kn) / √F,    w = exp(-j2π / F),  F = fft_size

With n = a F/8 + b, the sum over a is an 8-point DFT that all subcarriers share, and the rest is a dot product:

    folded[r, b] = Σ_a x[a F/8 + b] exp(-j2π r a / 8)
    X[k] = Σ_b folded[k mod 8, b] w^(kb) / √F
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdr_ra.dsp import register, simd
from sdr_ra.dsp.arrays import Array, Complex, Ints, RaBlock, Samples, aligned_zeros
from sdr_ra.dsp.clipping import count_clipped
from sdr_ra.dsp.jit import Index, inline, kernel
from sdr_ra.dsp.radix8 import RADIX, dft4, join_halves
from sdr_ra.dsp.register import WIDTH
from sdr_ra.dsp.simd import ComplexLanes, Lanes

_TILE = 4  # Values of b that the interleaved kernel folds before it sums them.


class Tables(NamedTuple):
    """What `along_time` works from. The subcarriers are in groups with at most one for each k mod 8."""

    fft_size: int
    cp_len: int
    twiddles: Array
    """w^(kb) / √F, planar, as (group, chunk of b, k mod 8)."""
    members: Ints
    """(group, k mod 8): the subcarrier's index, with the extra ones after the block's, or -1."""
    block_groups: int
    halves: Array
    """Scratch: planar (chunk of b, r) for the 4-point DFTs over the even a, and then for those over the odd a."""


class Demodulator:
    """Takes chosen subcarriers from consecutive OFDM symbols. One thread may use it at a time."""

    def __init__(self, fft_size: int, cp_len: int, subcarriers: Sequence[int], extra: Sequence[int] = ()) -> None:
        """The extra subcarriers are wanted for the leading symbols only."""
        self._symbol_len, self._counts = fft_size + cp_len, (len(subcarriers), len(extra))
        bins = np.array([*subcarriers, *extra])
        turns = np.outer(bins, np.arange(fft_size // RADIX)) / fft_size
        twiddles = (np.exp(-2j * np.pi * turns) / np.sqrt(fft_size)).astype(np.complex64)
        self._by_subcarrier: tuple[Complex, Ints] = twiddles, bins % RADIX
        groups = _groups(subcarriers, 0)
        members = np.array(groups + _groups(extra, len(subcarriers)))
        grouped = twiddles[members].reshape(len(members), RADIX, -1, WIDTH).swapaxes(1, 2)
        planar = simd.planar(grouped.reshape(*grouped.shape[:2], -1), WIDTH)
        halves = aligned_zeros((fft_size // 4 // WIDTH, 4, 2, WIDTH), np.float32)
        self.tables = Tables(fft_size, cp_len, planar, members, len(groups), halves)

    def __call__(
        self, samples: Samples, block: RaBlock, extra: Complex, clipped: Ints, first: int = 0, stop: int | None = None
    ) -> None:
        """Demodulate the block's symbols from `first` up to `stop`, in whatever order the samples lie in memory.

        The samples start with symbol `first`. block and extra are (antenna, symbol, subcarrier), and extra may have
        fewer symbols. clipped, (antenna,), is raised by the number of clipped samples.
        """
        antennas, symbols, subcarriers = block.shape
        stop = symbols if stop is None else stop
        length = (stop - first) * self._symbol_len
        fits = len(samples) == len(extra) == len(clipped) == antennas and samples.shape[1] >= length
        if not fits or not 0 <= first <= stop <= symbols or (subcarriers, extra.shape[2]) != self._counts:
            raise ValueError(f"samples {samples.shape}, block {block.shape} and extra {extra.shape} do not match")
        pair, item = 2 * samples.itemsize, samples.itemsize
        if samples.strides[1:] == (pair, item):
            along_time(samples, self.tables, first, stop, block, extra, clipped)
        elif samples.strides[::2] == (pair, item) and antennas >= WIDTH:
            _along_antennas(samples, self.tables, *self._by_subcarrier, first, stop, block, extra, clipped)
        else:
            along_time(_gather(samples, length), self.tables, first, stop, block, extra, clipped)


def _groups(subcarriers: Sequence[int], first: int) -> list[list[int]]:
    """The subcarriers' indices, counted from `first`, in groups with at most one for each k mod 8, or else -1."""
    by_residue = [[index for index, k in enumerate(subcarriers, first) if k % RADIX == r] for r in range(RADIX)]
    return [list(group) for group in itertools.zip_longest(*by_residue, fillvalue=-1)]


@inline
def _fold(samples: Samples, antenna: int, n: int, step: int, halves: Array, row: int, peak: Lanes) -> Lanes:
    """halves[row] = the 4-point DFT of the vectors at n, n + step, ...; returns the peak with them folded in."""
    for a in range(4):
        peak = simd.track_peak(samples, (antenna, n + a * step), peak)
    spectrum = dft4(
        register.load_raised(samples, (antenna, n)),
        register.load_raised(samples, (antenna, n + step)),
        register.load_raised(samples, (antenna, n + 2 * step)),
        register.load_raised(samples, (antenna, n + 3 * step)),
    )
    for r in range(4):
        simd.store(halves, (row, r), spectrum[r])
    return peak


@inline
def _half(halves: Array, row: Index) -> tuple[ComplexLanes, ...]:
    first, second = register.load_complex(halves, (row, 0)), register.load_complex(halves, (row, 1))
    return first, second, register.load_complex(halves, (row, 2)), register.load_complex(halves, (row, 3))


@inline
def _dot_products(halves: Array, twiddles: Array, group: int, r: Index) -> tuple[complex, complex]:
    """X[k] for the residues r and r + 4. The 8-point DFT's last stage is done here, where the adders would be idle."""
    chunks = twiddles.shape[1]
    # Four sums apart, so that none waits for another.
    low_by_re = low_by_im = high_by_re = high_by_im = register.splat_complex(0)
    for chunk in range(chunks):
        folded = join_halves(_half(halves, chunk), _half(halves, chunks + chunk))
        re, im = simd.split(register.load_complex(twiddles, (group, chunk, r)))
        low_by_re, low_by_im = low_by_re + folded[r] * re, low_by_im + folded[r] * im
        re, im = simd.split(register.load_complex(twiddles, (group, chunk, r + 4)))
        high_by_re, high_by_im = high_by_re + folded[r + 4] * re, high_by_im + folded[r + 4] * im
    low, high = low_by_re - simd.times_minus_j(low_by_im), high_by_re - simd.times_minus_j(high_by_im)
    return simd.complex_total(low), simd.complex_total(high)


@inline
def _lowered(samples: Samples, value: complex) -> np.complex64:
    """Undo what `load_raised` did."""
    scale = np.float32(2.0**-16 if samples.itemsize == 2 else 1)
    return np.complex64(complex(value.real * scale, value.imag * scale))


@kernel
def along_time(
    samples: Samples, tables: Tables, first: int, stop: int, block: RaBlock, extra: Complex, clipped: Ints
) -> None:
    """For one row of samples per antenna: the lanes are consecutive values of b. Nothing is checked."""
    fft_size, cp_len, twiddles, members, block_groups, halves = tables
    (antennas, _, subcarriers), stride = block.shape, fft_size // RADIX
    peaks = np.empty((stop - first, antennas), np.float32)
    for antenna in range(antennas):
        for symbol in range(first, stop):
            start = (symbol - first) * (fft_size + cp_len) + cp_len
            ahead = (antenna, start + fft_size + cp_len) if symbol + 1 < stop else (antenna + 1, cp_len)
            peak = register.splat(0)
            for chunk in range(2 * stride // WIDTH):
                for n in range(0, 4 * WIDTH, simd.WIDTH):  # The fold's strides are lost on the CPU's prefetcher.
                    simd.prefetch(samples, (ahead[0], ahead[1] + 4 * WIDTH * chunk + n))
                peak = _fold(samples, antenna, start + chunk * WIDTH, 2 * stride, halves, chunk, peak)
            peaks[symbol - first, antenna] = simd.peak_size(simd.peak_sizes(samples, peak))
            for group in range(len(members) if symbol < extra.shape[1] else block_groups):
                # Each residue is a constant, so that only its own part of the DFT is compiled.
                x0, x4 = _dot_products(halves, twiddles, group, np.int64(0))
                x1, x5 = _dot_products(halves, twiddles, group, np.int64(1))
                x2, x6 = _dot_products(halves, twiddles, group, np.int64(2))
                x3, x7 = _dot_products(halves, twiddles, group, np.int64(3))
                for r in range(RADIX):
                    member, value = members[group, r], _lowered(samples, (x0, x1, x2, x3, x4, x5, x6, x7)[r])
                    if member >= subcarriers:
                        extra[antenna, symbol, member - subcarriers] = value
                    elif member >= 0:
                        block[antenna, symbol, member] = value
    count_clipped(samples, peaks, fft_size, cp_len, clipped)


@kernel
def _along_antennas(
    samples: Samples,
    tables: Tables,
    twiddles: Complex,
    residues: Ints,
    first_symbol: int,
    stop: int,
    block: RaBlock,
    extra: Complex,
    clipped: Ints,
) -> None:
    """For antennas interleaved sample by sample: the lanes are antennas, and the last group may overlap."""
    (antennas, _, subcarriers), fft_size, cp_len, halves = block.shape, tables.fft_size, tables.cp_len, tables.halves
    stride, groups = fft_size // RADIX, (antennas + WIDTH - 1) // WIDTH
    sums = np.empty((groups, len(residues), 2, WIDTH), np.float32)
    folded = np.empty((_TILE, RADIX, 2, WIDTH), np.float32)
    tracked, peaks = np.empty((groups, WIDTH), np.float32), np.empty((stop - first_symbol, antennas), np.float32)
    for symbol in range(first_symbol, stop):
        start = (symbol - first_symbol) * (fft_size + cp_len) + cp_len
        wanted = len(residues) if symbol < extra.shape[1] else subcarriers
        sums.fill(0)
        tracked.fill(0)
        for b in range(0, stride, _TILE):
            for group in range(groups):
                first, peak = min(group * WIDTH, antennas - WIDTH), register.load(tracked, (group,))
                for row in range(_TILE):
                    for a in range(RADIX):
                        simd.prefetch(samples, (first, start + b + _TILE + row + a * stride))
                    for half in range(2):
                        peak = _fold(samples, first, start + b + row + half * stride, 2 * stride, halves, half, peak)
                    spectrum = join_halves(_half(halves, np.int64(0)), _half(halves, np.int64(1)))
                    for r in range(RADIX):
                        simd.store(folded, (row, r), spectrum[r])
                simd.store(tracked, (group,), peak)
                for k in range(wanted):
                    partial = register.load_complex(sums, (group, k))
                    for row in range(_TILE):
                        term = register.load_complex(folded, (row, residues[k]))
                        partial = simd.multiply_add(term, register.load_splat(twiddles, (k, b + row)), partial)
                    simd.store(sums, (group, k), partial)
        for antenna in range(antennas):
            group = antenna // WIDTH
            lane = antenna - min(group * WIDTH, antennas - WIDTH)
            for k in range(wanted):
                value = _lowered(samples, complex(sums[group, k, 0, lane], sums[group, k, 1, lane]))
                if k < subcarriers:
                    block[antenna, symbol, k] = value
                else:
                    extra[antenna, symbol, k - subcarriers] = value
        for group in range(groups):
            sizes = simd.peak_sizes(samples, register.load(tracked, (group,)))
            simd.store(peaks, (symbol - first_symbol, min(group * WIDTH, antennas - WIDTH)), sizes)
    count_clipped(samples, peaks, fft_size, cp_len, clipped)


@kernel
def _gather(samples: Samples, length: int) -> Samples:
    """The first `length` samples of any strided view, with one row per antenna."""
    rows = np.empty((len(samples), length, 2), samples.dtype)
    for n in range(length):
        for antenna in range(len(samples)):
            rows[antenna, n, 0], rows[antenna, n, 1] = samples[antenna, n, 0], samples[antenna, n, 1]
    return rows
