"""Least-squares channels for known effective offsets (eq. 28).

ĥ_m = (Cᴴ C)⁻¹ Cᴴ z_m,    C[n, j] = exp(j2π n ε_j)
"""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Ints, Real
from sdr_ra.dsp.despread import Despread
from sdr_ra.dsp.eigen import scaled
from sdr_ra.dsp.jit import kernel

_RIDGE = 1e-10  # Keeps the inverse finite should two offsets coincide.


@kernel
def steering(offsets: Real, subcarriers: int) -> Complex:
    """The effective frequency codes c(ε) of eq. 11, as (offset, subcarrier)."""
    codes = np.empty((len(offsets), subcarriers), np.complex128)
    for j in range(len(offsets)):
        angle = 2 * np.pi * offsets[j]
        step, value = complex(np.cos(angle), np.sin(angle)), 1 + 0j
        for n in range(subcarriers):
            codes[j, n] = value
            value *= step
    return codes


@kernel
def solve_hermitian(system: Complex) -> Complex:
    """A⁻¹ B from [A | B], which is overwritten, by Gauss-Jordan elimination. A is positive definite."""
    order, width = system.shape
    for pivot in range(order):
        inverse = 1 / system[pivot, pivot].real
        for j in range(pivot, width):
            system[pivot, j] = scaled(system[pivot, j], inverse)
        for i in range(order):
            if i != pivot:
                factor = system[i, pivot]
                for j in range(pivot + 1, width):
                    system[i, j] -= factor * system[pivot, j]
    return system[:, order:].copy()


@kernel
def pseudo_inverse(codes: Complex) -> Complex:
    """(Cᴴ C)⁻¹ Cᴴ for C = codesᵀ. Both are (offset, subcarrier)."""
    order, size = codes.shape
    system = np.empty((order, order + size), np.complex128)
    for i in range(order):
        for j in range(i + 1):
            overlap = complex(_RIDGE * (i == j))
            for n in range(size):
                overlap += np.conj(codes[i, n]) * codes[j, n]
            system[j, i], system[i, j] = np.conj(overlap), overlap
        for n in range(size):
            system[i, order + n] = np.conj(codes[i, n])
    return solve_hermitian(system)


@kernel
def least_squares_channels(z: Despread, orders: Ints, offsets: Real) -> Complex:
    """The effective channels h' of eq. 17, as (UE, antenna), for the offsets of one time code after another."""
    _, subcarriers, _, antennas = z.shape
    channels = np.empty((len(offsets), antennas), np.complex64)
    sums = np.empty((2, antennas))
    first = 0
    for code in range(len(orders)):
        weights = pseudo_inverse(steering(offsets[first : first + orders[code]], subcarriers))
        for j in range(orders[code]):
            sums.fill(0)
            for n in range(subcarriers):
                weight, row = weights[j, n], z[code, n]
                for m in range(antennas):
                    sums[0, m] += weight.real * row[0, m] - weight.imag * row[1, m]
                    sums[1, m] += weight.real * row[1, m] + weight.imag * row[0, m]
            for m in range(antennas):
                channels[first + j, m] = complex(sums[0, m], sums[1, m])
        first += orders[code]
    return channels
