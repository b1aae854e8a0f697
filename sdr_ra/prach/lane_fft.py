"""Radix-8 passes of an FFT, on sixteen signals at once. They decimate in frequency, in place.

One pass splits the DFT of a block of n points into eight of n / 8 points, one for each k mod 8:

    y_r[b] = exp(-j2π r b / n) Σ_a x[a n/8 + b] exp(-j2π r a / 8),    X[8 q + r] = DFT(y_r)[q]

The passes stop at blocks whose size has no factor 8, the leaves. A caller finishes those as suits it.
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Array, Complex, Ints
from sdr_ra.dsp.jit import inline
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.radix8 import RADIX, dft8
from sdr_ra.dsp.simd import ComplexLanes

Work = Array
"""(point, 2, 16) float32."""


def leaf_size(size: int) -> int:
    while size % RADIX == 0:
        size //= RADIX
    return size


def twiddle_table(size: int) -> Complex:
    """(b, r): the first pass's factors. A later pass takes every 8th row, or 64th, and so on."""
    return np.exp(-2j * np.pi * np.outer(np.arange(size // RADIX), np.arange(RADIX)) / size).astype(np.complex64)


def leaf_starts(size: int, bins: Ints) -> Ints:
    """Where each bin's leaf lies after the passes: at the bin's digits in base 8, reversed."""
    starts = np.zeros_like(bins)
    while size % RADIX == 0:
        size //= RADIX
        starts, bins = starts + bins % RADIX * size, bins // RADIX
    return starts


def leaf_factors(size: int, bins: Ints) -> Complex:
    """(..., point of the leaf): the factors that finish each bin."""
    leaf = leaf_size(size)
    return np.exp(-2j * np.pi * (bins * leaf // size)[..., None] * np.arange(leaf) / leaf).astype(np.complex64)


@inline
def butterfly(x: tuple[ComplexLanes, ...], twiddles: Complex, row: int, work: Work, start: int, stride: int) -> None:
    """One b of a pass: work[start + r stride] = y_r[b], where twiddles[row] holds that b's factors."""
    spectrum = dft8(x)
    simd.store(work, (start,), spectrum[0])
    for r in range(1, RADIX):
        simd.store(work, (start + r * stride,), simd.multiply(spectrum[r], simd.load_splat(twiddles, (row, r))))


@lean
def passes(work: Work, twiddles: Complex, first: int, size: int) -> None:
    """Take the block of `size` points from `first` down to its leaves. An eighth of an FFT stays in the L1 cache."""
    end, step = first + size, len(twiddles) * RADIX // size
    while size % RADIX == 0:
        stride = size // RADIX
        for block in range(first, end, size):
            for b in range(stride):
                n = block + b
                # fmt: off
                x = (
                    simd.load_complex(work, (n,)),              simd.load_complex(work, (n + stride,)),
                    simd.load_complex(work, (n + 2 * stride,)), simd.load_complex(work, (n + 3 * stride,)),
                    simd.load_complex(work, (n + 4 * stride,)), simd.load_complex(work, (n + 5 * stride,)),
                    simd.load_complex(work, (n + 6 * stride,)), simd.load_complex(work, (n + 7 * stride,)),
                )
                # fmt: on
                butterfly(x, twiddles, b * step, work, n, stride)
        size, step = stride, step * RADIX
