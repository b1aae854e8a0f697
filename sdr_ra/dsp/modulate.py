"""An inverse DFT of a few adjacent subcarriers, and the cyclic prefix: the mirror of `demodulate`.

    x[n] = Σ_k X[k] v^(kn) / √F,    v = exp(+j2π / F),  F = fft_size

With n = a F/8 + b, each subcarrier is spread over b, and an 8-point inverse DFT unfolds the result:

    folded[r, b] = Σ_(k mod 8 = r) X[k] v^(kb) / √F
    x[a F/8 + b] = Σ_r folded[r, b] exp(+j2π r a / 8)
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Array, Complex, Ints, Samples, aligned_zeros
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.radix8 import RADIX, dft8
from sdr_ra.dsp.simd import WIDTH


class Modulator:
    """Makes consecutive OFDM symbols for any number of antennas. One thread may use it at a time."""

    def __init__(self, fft_size: int, cp_len: int) -> None:
        self._fft_size, self._cp_len = fft_size, cp_len
        bins = np.arange(fft_size)
        # v^(kb) is the product of a factor for the chunk of 16 that b lies in, and one for its lane.
        chunk_starts = np.arange(0, fft_size // RADIX, WIDTH)
        self._chunk_turns = np.exp(2j * np.pi * np.outer(bins, chunk_starts) / fft_size).astype(np.complex64)
        lane_turns = np.exp(2j * np.pi * np.outer(bins, np.arange(WIDTH)) / fft_size)
        self._lane_turns = simd.planar(lane_turns / np.sqrt(fft_size))
        self._folded = aligned_zeros((RADIX, 2, WIDTH), np.float32)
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
        _synthesise(values, first, self._chunk_turns, self._lane_turns, self._cp_len, self._folded, samples)
        return samples


@kernel
def _synthesise(
    values: Complex, first: Ints, chunk_turns: Complex, lane_turns: Array, cp_len: int, folded: Array, samples: Samples
) -> None:
    antennas, symbols, subcarriers = values.shape
    fft_size, chunks = chunk_turns.shape
    stride = fft_size // RADIX
    for antenna in range(antennas):
        for symbol in range(symbols):
            start = symbol * (fft_size + cp_len) + cp_len
            lowest = first[antenna, symbol] % fft_size
            for chunk in range(chunks):
                for r in range(RADIX):
                    simd.store(folded, (r,), simd.splat_complex(0))
                for offset in range(subcarriers):
                    k = lowest + offset - (fft_size if lowest + offset >= fft_size else 0)
                    weight = simd.splat_complex(values[antenna, symbol, offset] * chunk_turns[k, chunk])
                    so_far = simd.load_complex(folded, (k % RADIX,))
                    simd.store(
                        folded, (k % RADIX,), simd.multiply_add(weight, simd.load_complex(lane_turns, (k,)), so_far)
                    )
                # The inverse DFT is the forward one with its input in reverse order.
                # fmt: off
                unfolded = dft8((
                    simd.load_complex(folded, (0,)), simd.load_complex(folded, (7,)),
                    simd.load_complex(folded, (6,)), simd.load_complex(folded, (5,)),
                    simd.load_complex(folded, (4,)), simd.load_complex(folded, (3,)),
                    simd.load_complex(folded, (2,)), simd.load_complex(folded, (1,)),
                ))
                # fmt: on
                for a in range(RADIX):
                    simd.store_iq(samples, (antenna, start + a * stride + chunk * WIDTH), unfolded[a])
            row = samples[antenna].reshape(-1)
            for n in range(2 * (start - cp_len), 2 * start):
                row[np.uint64(n)] = row[np.uint64(n + 2 * fft_size)]
