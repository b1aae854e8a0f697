"""The matched filter: each root's power delay profile, summed over the array.

    P[f, u, τ] = Σ_m | Σ_r Σ_k Y[r, m, k] X_u*[k] exp(j2π (k τ / L - r ε_f)) |² / (L R)

Repetitions r add coherently, once for each trial CFO ε_f. On noise of power 1, P has mean M.
The lanes are 16 antennas, and the sum over k is a zero-padded FFT.
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Array, Complex, Real, aligned_zeros
from sdr_ra.dsp.jit import inline
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.radix8 import RADIX, dft4
from sdr_ra.dsp.simd import WIDTH, ComplexLanes
from sdr_ra.prach.formats import LONG, SHORT
from sdr_ra.prach.lane_fft import Work, butterfly, leaf_starts, passes, twiddle_table
from sdr_ra.prach.rows import Rows, combine, to_lane

_LEAF = 4
_POINTS = {LONG: _LEAF * RADIX**3, SHORT: _LEAF * RADIX**2}


class Correlator:
    """One thread may use it at a time."""

    def __init__(self, spectra: Complex, repetitions: int, cfos: Real) -> None:
        """spectra is (root, subcarrier), and the trial CFOs are in subcarriers."""
        length = spectra.shape[1]
        self.points = _POINTS[length]
        self._conjugates = (spectra.conj() / np.sqrt(length * repetitions)).astype(np.complex64)
        self._steps = np.exp(-2j * np.pi * np.outer(cfos, np.arange(repetitions))).astype(np.complex64)
        self._twiddles = twiddle_table(self.points)
        bins = -np.arange(self.points) % self.points  # The sum over k is an inverse DFT.
        self._order = leaf_starts(self.points, bins) + bins * _LEAF // self.points
        self._lanes, self._work = (aligned_zeros((self.points, 2, WIDTH), np.float32) for _ in range(2))

    def __call__(self, rows: Rows) -> Real:
        """From rows by repetition and antenna to P at its best CFO, as (root, point). Point i is lag i L / points."""
        (trials, repetitions), chunks = self._steps.shape, rows.shape[1]
        if repetitions > 1:
            rows = combine(self._steps, rows.reshape(repetitions, -1, 2, WIDTH))
        profiles = np.zeros((trials, len(self._conjugates), self.points), np.float32)
        for trial, profile in zip(rows.reshape(trials, -1, chunks, 2, WIDTH), profiles, strict=True):
            _add_profiles(trial, self._conjugates, self._twiddles, self._lanes, self._work, profile)
        return np.asarray((profiles.max(axis=0) if trials > 1 else profiles[0]).take(self._order, axis=1))


@inline
def _despread(lanes: Array, conjugates: Complex, root: int, k: int) -> ComplexLanes:
    if k >= conjugates.shape[1]:
        return simd.splat_complex(0)
    return simd.multiply(simd.load_complex(lanes, (k,)), simd.load_splat(conjugates, (root, k)))


@inline
def _leaf_powers(work: Work, n: int) -> simd.Lanes:
    """The powers of the 4-point DFT of the leaf at n, each with its lanes summed down to four."""
    x0, x1 = simd.load_complex(work, (n,)), simd.load_complex(work, (n + 1,))
    x2, x3 = simd.load_complex(work, (n + 2,)), simd.load_complex(work, (n + 3,))
    y0, y1, y2, y3 = dft4(x0, x1, x2, x3)
    low = simd.pair_sums(simd.power(y0), simd.power(y1))
    return simd.pair_sums(low, simd.pair_sums(simd.power(y2), simd.power(y3)))


@lean
def _add_profiles(rows: Rows, conjugates: Complex, twiddles: Complex, lanes: Array, work: Work, profiles: Real) -> None:
    """Add each row's power to the (root, point) profiles, whose points are in the order that the passes leave them."""
    stride, zero = len(twiddles), simd.splat_complex(0)
    for first in range(0, len(rows), WIDTH):
        if first + WIDTH > len(rows):
            for k in range(conjugates.shape[1]):
                simd.store(lanes, (k,), zero)
        for row in range(first, min(first + WIDTH, len(rows))):
            to_lane(rows, row, lanes, row - first)
        for root in range(len(conjugates)):
            for b in range(stride):  # The sequence fills less than five eighths of the points.
                x0, x1 = _despread(lanes, conjugates, root, b), _despread(lanes, conjugates, root, b + stride)
                x2 = _despread(lanes, conjugates, root, b + 2 * stride)
                x3 = _despread(lanes, conjugates, root, b + 3 * stride)
                x4 = _despread(lanes, conjugates, root, b + 4 * stride)
                butterfly((x0, x1, x2, x3, x4, zero, zero, zero), twiddles, b, work, b, stride)
            for r in range(RADIX):
                passes(work, twiddles, r * stride, stride)
                for n in range(r * stride, (r + 1) * stride, WIDTH):
                    low = simd.pair_sums(_leaf_powers(work, n), _leaf_powers(work, n + _LEAF))
                    high = simd.pair_sums(_leaf_powers(work, n + 2 * _LEAF), _leaf_powers(work, n + 3 * _LEAF))
                    simd.store(profiles, (root, n), simd.load(profiles, (root, n)) + simd.pair_sums(low, high))
