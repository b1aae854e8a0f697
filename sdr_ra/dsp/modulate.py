"""An inverse DFT of a few adjacent subcarriers, and the cyclic prefix: the mirror of `demodulate`.

    x[n] = Σ_k X[k] v^(kn) / √F,    v = exp(+j2π / F),  F = fft_size

With n = a F/8 + b, each subcarrier is spread over b, and an 8-point inverse DFT unfolds the result:

    folded[r, b] = Σ_(k mod 8 = r) X[k] v^(kb) / √F
    x[a F/8 + b] = Σ_r folded[r, b] exp(+j2π r a / 8)

The lanes are consecutive values of b, so b = WIDTH chunk + lane, and v^(kb) is a coarse factor v^(WIDTH k chunk) times
a fine one, v^(k lane). Their two tables are a fifth of the size of one for the product, and so stay in the cache.
"""

import functools
from typing import NamedTuple

import numpy as np

from sdr_ra.dsp import register, simd
from sdr_ra.dsp.arrays import Array, Complex, Ints, Samples, aligned_zeros
from sdr_ra.dsp.jit import Index, inline, kernel
from sdr_ra.dsp.radix8 import RADIX, dft4, join_halves
from sdr_ra.dsp.register import WIDTH
from sdr_ra.dsp.simd import ComplexLanes


class Tables(NamedTuple):
    """What `synthesise` works from. The twiddles go round the band twice, so that a run of subcarriers may cross DC."""

    fft_size: int
    cp_len: int
    coarse: Complex
    """(k // 8, chunk, k mod 8)."""
    fine: Array
    """Planar (k,), with the 1 / √F."""
    terms: Array
    """Scratch: planar (k,) for one symbol's X[k] times their fine factors, counted from a k mod 8 of 0."""


class Modulator:
    """Makes consecutive OFDM symbols for any number of antennas. One thread may use it at a time."""

    def __init__(self, fft_size: int, cp_len: int) -> None:
        self._fft_size, self._cp_len = fft_size, cp_len
        (coarse, fine), terms = _twiddles(fft_size), aligned_zeros((fft_size + RADIX, 2, WIDTH), np.float32)
        self.tables = Tables(fft_size, cp_len, coarse, fine, terms)
        self._buffer = np.empty(0, np.int16)
        self._last: Samples = self._buffer

    def __call__(self, values: Complex, first_subcarrier: int | Ints, samples: Samples | None = None) -> Samples:
        """Put values, (antenna, symbol, subcarrier), on the subcarriers from `first_subcarrier` up.

        first_subcarrier is one number, or one for each (antenna, symbol). The result goes into `samples`, or else
        into an int16 buffer that the next call reuses. int16 is rounded and saturated.
        """
        first = np.empty(values.shape[:2], np.int64)
        first[:] = first_subcarrier
        return self.piece(np.require(values, np.complex64, ["C", "W"]), first, 0, values.shape[1], samples)

    def piece(
        self, values: Complex, first_subcarrier: Ints, first: int, stop: int, samples: Samples | None = None
    ) -> Samples:
        """Only the symbols from `first` up to `stop`, for complex64 values and a subcarrier for each of them."""
        antennas, symbols, subcarriers = values.shape
        shape = (antennas, (stop - first) * (self._fft_size + self._cp_len), 2)
        if samples is None:
            if self._last.shape != shape:
                if len(self._buffer) < (size := 2 * shape[0] * shape[1]):
                    self._buffer = aligned_zeros((size,), np.int16)
                self._last = self._buffer[:size].reshape(shape)
            samples = self._last
        elif samples.shape != shape or not samples.flags.c_contiguous:
            raise ValueError(f"samples must be contiguous and {shape}, not {samples.shape}")
        fits = subcarriers <= self._fft_size and first_subcarrier.shape == (antennas, symbols)
        if not fits or not 0 <= first <= stop <= symbols or values.dtype != np.complex64:
            raise ValueError(f"{values.dtype} values {values.shape} do not fit an FFT of {self._fft_size}")
        synthesise(self.tables, values, first_subcarrier, first, stop, samples)
        return samples


@functools.cache
def _twiddles(fft_size: int) -> tuple[Complex, Array]:
    k, chunks = np.arange(2 * fft_size), np.arange(fft_size // RADIX // WIDTH)
    coarse = np.exp(2j * np.pi * WIDTH * k.reshape(-1, 1, RADIX) * chunks[:, None] / fft_size)
    fine = np.exp(2j * np.pi * np.outer(k, np.arange(WIDTH)) / fft_size) / np.sqrt(fft_size)
    return coarse.astype(np.complex64), simd.planar(fine.ravel(), WIDTH)


@inline
def _term(coarse: Complex, terms: Array, group: int, chunk: int, r: Index, total: ComplexLanes) -> ComplexLanes:
    factor = register.load_splat(coarse, (group, chunk, r))
    return simd.multiply_add(factor, register.load_complex(terms, (group * RADIX + r,)), total)


@inline
def _half_unfold(coarse: Complex, terms: Array, groups: Index, chunk: int, r: Index) -> tuple[ComplexLanes, ...]:
    """The 4-point DFT of folded[r], folded[r + 2], ... Four sums at a time are as many as the registers hold."""
    a = b = c = d = register.splat_complex(0)
    for group in range(groups):
        a, b = _term(coarse, terms, group, chunk, r, a), _term(coarse, terms, group, chunk, r + 2, b)
        c, d = _term(coarse, terms, group, chunk, r + 4, c), _term(coarse, terms, group, chunk, r + 6, d)
    return dft4(a, b, c, d)


@inline
def _unfold(coarse: Complex, terms: Array, groups: Index, flat: Array, start: int) -> None:
    """One symbol without its prefix, as I, Q, I, Q, ... An inverse DFT is a forward one that is read backwards."""
    stride = 2 * WIDTH * coarse.shape[1]
    for chunk in range(coarse.shape[1]):
        even = _half_unfold(coarse, terms, groups, chunk, np.int64(0))
        x = join_halves(even, _half_unfold(coarse, terms, groups, chunk, np.int64(1)))
        for a in range(RADIX):
            simd.store_iq(flat, (start + 2 * WIDTH * chunk + a * stride,), x[-a % RADIX])
        for n in range(0, RADIX * WIDTH, simd.WIDTH):  # The next symbol: its strides are lost on the CPU's prefetcher.
            simd.prefetch(flat, (start + RADIX * (stride + 2 * WIDTH * chunk) + 2 * n,))


@kernel
def synthesise(
    tables: Tables, values: Complex, first_subcarrier: Ints, first: int, stop: int, samples: Samples
) -> None:
    """Symbols `first` up to `stop`, into the start of each row of contiguous samples. Nothing is checked."""
    (fft_size, cp_len, coarse, fine, terms), (antennas, _, subcarriers) = tables, values.shape
    flat = samples.reshape(-1)
    # For `store_iq`.
    limit = np.float32(2.0**30 * np.sqrt(fft_size) / subcarriers if samples.itemsize == 2 else np.inf)
    for antenna in range(antennas):
        for symbol in range(first, stop):
            row, lead = divmod(first_subcarrier[antenna, symbol] % fft_size, RADIX)
            used = subcarriers
            while used and values[antenna, symbol, used - 1] == 0:
                used -= 1
            groups = (lead + used + RADIX - 1) // RADIX if used else 0
            for k in range(groups * RADIX):
                value = values[antenna, symbol, np.uint64(k - lead)] if lead <= k < lead + used else np.complex64(0)
                value = complex(min(max(value.real, -limit), limit), min(max(value.imag, -limit), limit))
                factor = register.load_complex(fine, (row * RADIX + k,))
                simd.store(terms, (k,), simd.multiply(register.splat_complex(value), factor))

            start = 2 * (antenna * samples.shape[1] + (symbol - first) * (fft_size + cp_len) + cp_len)
            if groups == 1:  # The usual cases on a large array, which the compiler then makes without a loop.
                _unfold(coarse[row:], terms, np.int64(1), flat, start)
            elif groups == 2:
                _unfold(coarse[row:], terms, np.int64(2), flat, start)
            else:
                _unfold(coarse[row:], terms, groups, flat, start)

            prefix = np.uint64(start - 2 * cp_len)
            for n in range(2 * cp_len):
                flat[prefix + np.uint64(n)] = flat[prefix + np.uint64(2 * fft_size + n)]
