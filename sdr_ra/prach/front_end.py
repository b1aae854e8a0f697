"""The front end: from an occasion's samples to its block, by a DFT of the PRACH's subcarriers only.

    X[k] = Σ_n x[n] w^(kn) / √N,    w = exp(-j2π / N),  N = period_len

With n = 16 q + p, the sum over q is an FFT of N / 16 points in each of sixteen lanes p, which lie side by side in
memory. Its leaves are finished for the wanted subcarriers alone, and the lanes are then summed:

    X[k] = Σ_p w^(kp) FFT_p[k mod N/16] / √N
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Array, Complex, Ints, Real, Samples, aligned_zeros, as_complex
from sdr_ra.dsp.clipping import count_clipped
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.radix8 import RADIX
from sdr_ra.dsp.simd import WIDTH, ComplexLanes
from sdr_ra.prach.lane_fft import Work, butterfly, leaf_factors, leaf_starts, passes, twiddle_table
from sdr_ra.prach.layout import Layout

_GROUP = 8  # Subcarriers whose lanes are summed together.
_TILE = 64  # Samples of each antenna that are transposed at a time.


class PrachUplink(NamedTuple):
    """One occasion, cut down to what the detector needs."""

    block: Complex
    """(antenna, repetition, subcarrier) complex64, by a unitary DFT."""
    clipped: Ints
    """(antenna,): the samples at the converter's rail."""


class PrachFrontEnd:
    """One thread may use it at a time."""

    def __init__(self, layout: Layout) -> None:
        self._layout, size = layout, layout.period_len
        self._bins = (layout.first_subcarrier + np.arange(layout.length)) % size
        self._tables = _tables(size, self._bins) if size % (RADIX * WIDTH) == 0 else None
        self._parts = 1 if self._tables is None else RADIX
        """Of a period, each with a peak of its own. Only the loudest are searched for a converter's rail."""
        self._buffers = (
            aligned_zeros((size // WIDTH, 2, WIDTH), np.float32),
            aligned_zeros((RADIX, WIDTH), np.float32),
            aligned_zeros((_GROUP,), np.complex64),
        )

    def __call__(self, samples: Samples) -> PrachUplink:
        """samples is (antenna, sample, 2), int16 or float32, in any order in memory, and starts with the prefix."""
        layout = self._layout
        if samples.shape[1] < layout.occasion_len:
            raise ValueError(f"samples {samples.shape} do not hold an occasion of {layout.occasion_len}")
        periods = samples[:, layout.prefix_len : layout.occasion_len]
        block = np.empty((len(samples), layout.repetitions, layout.length), np.complex64)
        clipped = np.zeros(len(samples), np.int64)
        in_rows = periods.strides[1:] == (2 * samples.itemsize, samples.itemsize) and self._tables is not None
        step = len(samples) if in_rows else WIDTH
        for first in range(0, len(samples), step):
            some = slice(first, first + step)
            rows = _read_only(periods[some] if in_rows else self._as_rows(periods[some]))
            peaks = np.empty((layout.repetitions * self._parts, len(rows)), np.float32)
            if self._tables is None:  # The rare rate whose period is no multiple of 128 samples.
                signal = as_complex(rows).reshape(len(rows), layout.repetitions, -1)
                block[some] = fft.fft(signal, norm="ortho")[..., self._bins]
                peaks[:] = abs(signal.view(np.float32)).max(axis=2).T
            else:
                _demodulate(rows, *self._tables, *self._buffers, block[some], peaks)
            count_clipped(rows, peaks, layout.period_len // self._parts, 0, clipped[some])
        return PrachUplink(block, clipped)

    def _as_rows(self, samples: Samples) -> Samples:
        """A copy with one row per antenna."""
        if samples.strides[2] != samples.itemsize or self._tables is None:
            return np.ascontiguousarray(samples)
        return _transposed(_read_only(samples.view(f"i{2 * samples.itemsize}"))).view(samples.dtype)


def _tables(size: int, bins: Ints) -> tuple[Complex, Ints, Ints, Complex, Array]:
    """The passes' twiddles, then by (k mod 8, member): subcarrier, leaf's start, its DFT's factors, and w^(kp) / √N.

    Members are padded to whole groups by repeating some.
    """
    points, members = size // WIDTH, -(-len(bins) // (RADIX * _GROUP)) * _GROUP
    subcarriers = np.array([np.resize(np.flatnonzero(bins % RADIX == r), members) for r in range(RADIX)])
    k = bins[subcarriers]
    along_leaf = leaf_factors(points, k)
    across_lanes = np.exp(-2j * np.pi * k[..., None] * np.arange(WIDTH) / size) / np.sqrt(size)
    return twiddle_table(points), subcarriers, leaf_starts(points, k), along_leaf, simd.planar(across_lanes)


def _read_only(rows: Samples) -> Samples:
    """So that files and radios share one compiled kernel."""
    view = rows.view()
    view.flags.writeable = False
    return view


@kernel
def _transposed(words: Array) -> Array:
    antennas, count, _ = words.shape
    rows = np.empty((antennas, count, 1), words.dtype)
    for tile in range(count // _TILE):
        for antenna in range(antennas):
            for offset in range(_TILE):
                n = np.uint64(tile * _TILE + offset)
                rows[antenna, n, 0] = words[antenna, n, 0]
    return rows


@inline
def _first_pass(samples: Samples, antenna: int, start: int, twiddles: Complex, work: Work, tracked: Real) -> None:
    """From the period at `start` into work. tracked gets the peak of each eighth of it."""
    stride = len(twiddles) * WIDTH
    for a in range(RADIX):
        simd.store(tracked, (a,), simd.splat(0))
    for b in range(len(twiddles)):
        n = start + b * WIDTH
        # fmt: off
        x = (
            simd.load_iq(samples, (antenna, n)),              simd.load_iq(samples, (antenna, n + stride)),
            simd.load_iq(samples, (antenna, n + 2 * stride)), simd.load_iq(samples, (antenna, n + 3 * stride)),
            simd.load_iq(samples, (antenna, n + 4 * stride)), simd.load_iq(samples, (antenna, n + 5 * stride)),
            simd.load_iq(samples, (antenna, n + 6 * stride)), simd.load_iq(samples, (antenna, n + 7 * stride)),
        )
        # fmt: on
        for a in range(RADIX):
            simd.store(tracked, (a,), simd.track_peak(samples, (antenna, n + a * stride), simd.load(tracked, (a,))))
        butterfly(x, twiddles, b, work, b, len(twiddles))


@inline
def _finish(work: Work, starts: Ints, along_leaf: Complex, across_lanes: Array, r: int, member: int) -> ComplexLanes:
    """One subcarrier, but for the sum over its lanes."""
    start = starts[r, member]
    total = simd.load_complex(work, (start,))
    for i in range(1, along_leaf.shape[2]):
        twiddle = simd.load_splat(along_leaf, (r, member, i))
        total = simd.multiply_add(simd.load_complex(work, (start + i,)), twiddle, total)
    return simd.multiply(total, simd.load_complex(across_lanes, (r, member)))


@lean
def _demodulate(
    samples: Samples,
    twiddles: Complex,
    subcarriers: Ints,
    starts: Ints,
    along_leaf: Complex,
    across_lanes: Array,
    work: Work,
    scratch: Real,
    results: Complex,
    block: Complex,
    peaks: Real,
) -> None:
    antennas, repetitions, _ = block.shape
    size, members = len(work) * WIDTH, subcarriers.shape[1]
    lines = -(-len(work) // (RADIX * members // 2))
    for antenna in range(antennas):
        for repetition in range(repetitions):
            _first_pass(samples, antenna, repetition * size, twiddles, work, scratch)
            for a in range(RADIX):
                sizes = simd.peak_sizes(samples, simd.load(scratch, (a,)))
                peaks[repetition * RADIX + a, antenna] = simd.peak_size(sizes)
            row, ahead = (antenna, (repetition + 1) * size) if repetition + 1 < repetitions else (antenna + 1, 0)
            for r in range(RADIX):
                passes(work, twiddles, r * len(twiddles), len(twiddles))
                for first in range(0, members, _GROUP):
                    for pair in range(_GROUP // 2):
                        for _ in range(lines):  # The next period comes from memory while there is arithmetic to do.
                            simd.prefetch(samples, (row, ahead))
                            ahead += WIDTH
                        even = _finish(work, starts, along_leaf, across_lanes, r, first + 2 * pair)
                        odd = _finish(work, starts, along_leaf, across_lanes, r, first + 2 * pair + 1)
                        simd.store(scratch, (pair,), simd.pair_sums(even, odd))
                    low = simd.pair_sums(simd.load(scratch, (0,)), simd.load(scratch, (1,)))
                    high = simd.pair_sums(simd.load(scratch, (2,)), simd.load(scratch, (3,)))
                    simd.store(results, (0,), simd.pair_sums(low, high))
                    for j in range(_GROUP):
                        block[antenna, repetition, np.uint64(subcarriers[r, first + j])] = results[j]
