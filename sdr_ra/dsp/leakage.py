"""What a CFO does within one symbol: the DFT hears subcarrier k on subcarrier n with the weight

sin(π g) / (F sin(π g / F)) · exp(jπ g (F - 1) / F),    g = k - n + cfo,  F = fft_size
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Complex
from sdr_ra.dsp.carrier import phasor
from sdr_ra.dsp.jit import kernel


@kernel
def leak(block: Complex, cfo: float, fft_size: int) -> None:
    """Spread a (symbol, subcarrier) block of up to 16 symbols over its subcarriers, in place.

    The phase that all subcarriers share is left out. Against it, the weight is sin(π cfo) / (π g) for g ≪ F.
    """
    symbols, subcarriers = block.shape
    if abs(cfo) < 1e-9:
        return
    weights = np.empty(2 * subcarriers - 1, np.complex64)
    step, turn = phasor(-np.pi / fft_size), phasor(np.pi * (subcarriers - 1) / fft_size)
    for index in range(len(weights)):
        angle = np.pi * (index - (subcarriers - 1) + cfo) / fft_size
        weights[index] = turn * (np.sin(np.pi * cfo) / (fft_size * angle * (1 - angle**2 / 6)))
        turn *= step
    columns = np.zeros((subcarriers + 1, simd.WIDTH), np.complex64)  # The lanes are symbols. The last row is spare.
    for q in range(symbols):
        for n in range(subcarriers):
            columns[n, q] = block[q, n]
    for n in range(subcarriers):
        heard = simd.splat_complex(0)
        for k in range(subcarriers):
            weight = simd.load_splat(weights, (k - n + subcarriers - 1,))
            heard = simd.multiply_add(weight, simd.load_iq(columns, (k,)), heard)
        simd.store_iq(columns, (subcarriers,), heard)
        for q in range(symbols):
            block[q, n] = columns[subcarriers, q]
