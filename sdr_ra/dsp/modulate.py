"""An inverse DFT of a few adjacent subcarriers, and the cyclic prefix: the mirror of `demodulate`.

    x[n] = Σ_k X[k] v^(kn) / √F,    v = exp(+j2π / F),  F = fft_size

With n = a F/8 + b, each subcarrier is spread over b, and an 8-point inverse DFT unfolds the result:

    folded[r, b] = Σ_(k mod 8 = r) X[k] v^(kb) / √F
    x[a F/8 + b] = Σ_r folded[r, b] exp(+j2π r a / 8)
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Array, Complex, Ints, Samples, aligned_zeros
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.radix8 import RADIX, dft8
from sdr_ra.dsp.simd import WIDTH, ComplexLanes


class Modulator:
    """Makes consecutive OFDM symbols for any number of antennas. One thread may use it at a time."""

    def __init__(self, fft_size: int, cp_len: int) -> None:
        self._fft_size, self._cp_len = fft_size, cp_len
        turns = np.exp(2j * np.pi * np.arange(fft_size) / fft_size) / np.sqrt(fft_size)
        k = np.arange(fft_size).reshape(-1, 1, RADIX, 1)
        b = np.arange(fft_size // RADIX).reshape(1, -1, 1, WIDTH)
        twiddles = turns.astype(np.complex64)[k * b % fft_size]
        self._twiddles = simd.planar(twiddles.reshape(*twiddles.shape[:2], -1))  # (k // 8, chunk of b, k mod 8)
        self._buffer = np.empty(0, np.int16)

    def __call__(self, values: Complex, first_subcarrier: int | Ints, samples: Samples | None = None) -> Samples:
        """Put values, (antenna, symbol, subcarrier), on the subcarriers from `first_subcarrier` up.

        first_subcarrier is one number, or one for each (antenna, symbol). The result goes into `samples`, or else
        into an int16 buffer that the next call reuses. int16 is rounded and saturated.
        """
        antennas, symbols, _ = values.shape
        shape = (antennas, symbols * (self._fft_size + self._cp_len), 2)
        if samples is None:
            if len(self._buffer) < (size := 2 * shape[0] * shape[1]):
                self._buffer = aligned_zeros((size,), np.int16)
            samples = self._buffer[:size].reshape(shape)
        if samples.shape != shape or not samples.flags.c_contiguous:
            raise ValueError(f"samples must be contiguous and {shape}, not {samples.shape}")
        first = np.empty((antennas, symbols), np.int64)
        first[:] = first_subcarrier
        values = np.require(values, np.complex64, ["C", "W"])
        _synthesise(values, first, self._twiddles, self._cp_len, samples)
        return samples


@inline
def _term(
    weights: Complex, twiddles: Array, group: int, row: int, chunk: int, r: int, sums: ComplexLanes
) -> ComplexLanes:
    return simd.multiply_add(simd.load_splat(weights, (group, r)), simd.load_complex(twiddles, (row, chunk, r)), sums)


@kernel
def _synthesise(values: Complex, first: Ints, twiddles: Array, cp_len: int, samples: Samples) -> None:
    antennas, symbols, subcarriers = values.shape
    stride, chunks = twiddles.shape[:2]
    fft_size = RADIX * stride
    weights = np.empty((subcarriers // RADIX + 2, RADIX), np.complex64)  # X[k] in groups that start at k mod 8 = 0.
    flat = weights.reshape(-1)
    for antenna in range(antennas):
        for symbol in range(symbols):
            first_row, lead = divmod(first[antenna, symbol] % fft_size, RADIX)
            flat.fill(0)
            groups = 0
            for offset in range(subcarriers):
                if values[antenna, symbol, offset] != 0:
                    flat[lead + offset], groups = values[antenna, symbol, offset], (lead + offset) // RADIX + 1
            start = symbol * (fft_size + cp_len) + cp_len
            for chunk in range(chunks):
                f0 = f1 = f2 = f3 = f4 = f5 = f6 = f7 = simd.splat_complex(0)
                for group in range(groups):
                    row = first_row + group - (stride if first_row + group >= stride else 0)
                    f0 = _term(weights, twiddles, group, row, chunk, 0, f0)
                    f1 = _term(weights, twiddles, group, row, chunk, 1, f1)
                    f2 = _term(weights, twiddles, group, row, chunk, 2, f2)
                    f3 = _term(weights, twiddles, group, row, chunk, 3, f3)
                    f4 = _term(weights, twiddles, group, row, chunk, 4, f4)
                    f5 = _term(weights, twiddles, group, row, chunk, 5, f5)
                    f6 = _term(weights, twiddles, group, row, chunk, 6, f6)
                    f7 = _term(weights, twiddles, group, row, chunk, 7, f7)
                # The inverse DFT is the forward one with its input in reverse order.
                unfolded = dft8((f0, f7, f6, f5, f4, f3, f2, f1))
                for a in range(RADIX):
                    simd.store_iq(samples, (antenna, start + a * stride + chunk * WIDTH), unfolded[a])
            for n in range(start - cp_len, start):
                for part in range(2):
                    samples[antenna, np.uint64(n), part] = samples[antenna, np.uint64(n + fft_size), part]
