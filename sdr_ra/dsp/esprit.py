"""Effective timing offsets by ESPRIT (eq. 23).

    ε_j = arg(ψ_j) / 2π,    ψ_j the eigenvalues of (V₁ᴴ V₁)⁻¹ V₁ᴴ V₂

V₁ and V₂ are the signal eigenvectors without their last and first row. V has orthonormal columns, so with v its
last row, V₁ᴴ V₁ = I - vᴴ v, and the inverse is I + vᴴ v / (1 - ‖v‖²).
"""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Ints, Real
from sdr_ra.dsp.eigen import eigenvalues, power, scaled
from sdr_ra.dsp.jit import kernel


@kernel
def esprit(signal: Complex) -> Real:
    """One offset in [-1/2, 1/2] for each row of signal: (rank, subcarrier) orthonormal eigenvectors."""
    order, size = signal.shape
    rotation = np.empty((order, order), np.complex128)
    last_row_energy = 0.0
    for i in range(order):
        last_row_energy += power(signal[i, size - 1])
        for j in range(order):
            overlap = 0j
            for n in range(size - 1):
                overlap += np.conj(signal[i, n]) * signal[j, n + 1]
            rotation[i, j] = overlap
    for j in range(order):
        through_last_row = 0j
        for i in range(order):
            through_last_row += signal[i, size - 1] * rotation[i, j]
        through_last_row = scaled(through_last_row, 1 / max(1 - last_row_energy, 1e-12))
        for i in range(order):
            rotation[i, j] += np.conj(signal[i, size - 1]) * through_last_row
    offsets = np.empty(order)
    for j, root in enumerate(eigenvalues(rotation)):
        offsets[j] = np.arctan2(root.imag, root.real) / (2 * np.pi)
    return offsets


@kernel
def esprit_offsets(eigenvectors: Complex, orders: Ints) -> Real:
    """The offsets on every time code, one code after another. eigenvectors is (code, rank, subcarrier)."""
    offsets = np.empty(orders.sum())
    found = 0
    for code in range(len(orders)):
        for offset in esprit(eigenvectors[code, : orders[code]]):
            offsets[found] = offset
            found += 1
    return offsets
