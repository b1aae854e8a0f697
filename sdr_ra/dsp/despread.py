"""Time-domain despreading, and the covariance of its result across subcarriers."""

import numpy as np

from sdr_ra.dsp.arrays import Complex, RaBlock, Real
from sdr_ra.dsp.jit import kernel

Despread = Real
"""(code, subcarrier, 2, antenna) float64: real and imaginary parts apart and antennas last, for vector loops."""


@kernel
def despread(block: RaBlock, codes: Real) -> Despread:
    """Correlate each antenna with each time code: z = Y t* / ‖t‖ (eq. 16).

    block is (antenna, symbol, subcarrier), and codes is (code, symbol) of ±1. Later symbols are ignored.
    """
    antennas, _, subcarriers = block.shape
    count, symbols = codes.shape
    z = np.zeros((count, subcarriers, 2, antennas))
    column = np.empty((2, antennas))
    for q in range(symbols):
        for n in range(subcarriers):
            for m in range(antennas):
                column[0, m], column[1, m] = block[m, q, n].real, block[m, q, n].imag
            for code in range(count):
                weight = codes[code, q] / np.sqrt(symbols)
                for part in range(2):
                    for m in range(antennas):
                        z[code, n, part, m] += weight * column[part, m]
    return z


@kernel
def covariance(z: Despread) -> Complex:
    """R = Σ_m z_m z_mᴴ / M for each time code (eq. 18), as (code, subcarrier, subcarrier)."""
    count, subcarriers, _, antennas = z.shape
    result = np.empty((count, subcarriers, subcarriers), np.complex128)
    for code in range(count):
        for i in range(subcarriers):
            for j in range(i + 1):
                a, b = z[code, i], z[code, j]
                re = im = 0.0
                for m in range(antennas):
                    re += a[0, m] * b[0, m] + a[1, m] * b[1, m]
                    im += a[1, m] * b[0, m] - a[0, m] * b[1, m]
                result[code, i, j] = complex(re / antennas, im / antennas if i != j else 0.0)
                result[code, j, i] = np.conj(result[code, i, j])
    return result
