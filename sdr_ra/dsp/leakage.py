"""Inter-carrier interference (ICI). Under a CFO, the DFT hears subcarrier k on subcarrier n with the weight

sin(π g) / (F sin(π g / F)) · exp(jπ g (F - 1) / F),    g = k - n + cfo,  F = fft_size

The phase that all subcarriers share is left out. Against it, the weight is near sin(π cfo) / (π g) for g ≪ F.
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Complex
from sdr_ra.dsp.carrier import phasor
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.rows import HALF, times_j
from sdr_ra.dsp.simd import WIDTH


def make_columns(subcarriers: int) -> Complex:
    """Scratch for `with_ici`: what is sent and what is heard, as (subcarrier, symbol). The lanes are symbols."""
    return np.zeros((2, subcarriers, WIDTH), np.complex64)


@lean
def with_ici(burst: Complex, symbols: int, cfo: float, fft_size: int, columns: Complex) -> None:
    """Replace a complex64 vector of up to 16 symbols, one after another, by what the DFT hears of it."""
    if abs(cfo) < 1e-9:
        return
    subcarriers = columns.shape[1]
    for n in range(subcarriers):
        simd.store(columns, (1, n), simd.splat_complex(0))
        for q in range(symbols):
            columns[0, n, q] = burst[q * subcarriers + n]
    step, phase = phasor(-np.pi / fft_size), phasor(np.pi * (subcarriers - 1) / fft_size) * np.sin(np.pi * cfo)
    for gap in range(1 - subcarriers, subcarriers):
        angle = np.pi * (gap + cfo) / fft_size
        re, im = simd.split(simd.splat_complex(phase * (1 / (fft_size * angle * (1 - angle * angle / 6)))))
        for n in range(max(-gap, 0), min(subcarriers - gap, subcarriers)):
            for q in range(0, WIDTH, HALF):
                sent = simd.load(columns, (0, n + gap, q))
                simd.store(columns, (1, n, q), simd.load(columns, (1, n, q)) + sent * re + times_j(sent) * im)
        phase *= step
    for n in range(subcarriers):
        for q in range(symbols):
            burst[q * subcarriers + n] = columns[1, n, q]


@kernel
def add_ici(block: Complex, cfo: float, fft_size: int) -> None:
    """Add the ICI to a contiguous (symbol, subcarrier) block, in place."""
    with_ici(block.reshape(-1), len(block), cfo, fft_size, np.zeros((2, block.shape[1], WIDTH), np.complex64))
