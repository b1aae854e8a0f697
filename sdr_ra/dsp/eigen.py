"""Eigenproblems of a dozen rows or so, where a call into LAPACK costs more than the arithmetic.

Both solvers reduce the matrix to Hessenberg form with Householder reflections, then run shifted QR sweeps.
Entries must lie within about 1e±70, as any product of two float32 does.
"""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.jit import inline, kernel

_EPSILON = 1e-13
_MAX_SWEEPS = 60  # For each eigenvalue. Two or three is usual.


@inline
def power(x: complex) -> float:
    """|x|², without the square root."""
    return x.real * x.real + x.imag * x.imag


@inline
def scaled(x: complex, factor: float) -> complex:
    """x times a real number, in two multiplications."""
    return complex(x.real * factor, x.imag * factor)


@kernel
def _to_hessenberg(a: Complex, basis: Complex) -> None:
    """Replace a by Uᴴ a U, which is zero below its subdiagonal, and `basis` by basis U."""
    size = len(a)
    u = np.empty(size, np.complex128)
    for k in range(size - 2):
        below = 0.0
        for i in range(k + 2, size):
            u[i] = a[i, k]
            below += power(u[i])
        if below == 0:
            continue
        head = a[k + 1, k]
        head_size, norm = np.sqrt(power(head)), np.sqrt(power(head) + below)
        u[k + 1] = scaled(head, 1 + norm / head_size) if head_size > 0 else complex(norm)
        weight = 1 / (norm * (norm + head_size))
        for j in range(k, size):
            overlap = 0j
            for i in range(k + 1, size):
                overlap += np.conj(u[i]) * a[i, j]
            overlap = scaled(overlap, weight)
            for i in range(k + 1, size):
                a[i, j] -= overlap * u[i]
        for matrix in (a, basis):
            for i in range(len(matrix)):
                overlap = 0j
                for j in range(k + 1, size):
                    overlap += matrix[i, j] * u[j]
                overlap = scaled(overlap, weight)
                for j in range(k + 1, size):
                    matrix[i, j] -= overlap * np.conj(u[j])


@kernel
def _diagonalise(diagonal: Real, off: Real, rows: Real) -> None:
    """Implicit QR with Wilkinson's shift on a real tridiagonal matrix. Each rotation is applied to `rows` too."""
    for last in range(len(diagonal) - 1, 0, -1):
        for _ in range(_MAX_SWEEPS):
            first = last
            while first and abs(off[first - 1]) > _EPSILON * (abs(diagonal[first - 1]) + abs(diagonal[first])):
                first -= 1
            if first == last:
                break
            half_gap, corner = (diagonal[last - 1] - diagonal[last]) / 2, off[last - 1] ** 2
            shift = diagonal[last] - corner / (half_gap + np.copysign(np.sqrt(half_gap**2 + corner), half_gap))
            x, bulge = diagonal[first] - shift, off[first]
            for k in range(first, last):
                length = np.sqrt(x * x + bulge * bulge)
                cos, sin = (x / length, bulge / length) if length > 0 else (1.0, 0.0)
                if k > first:
                    off[k - 1] = length
                mix = (diagonal[k + 1] - diagonal[k]) * sin + 2 * cos * off[k]
                diagonal[k] += sin * mix
                diagonal[k + 1] -= sin * mix
                x = off[k] = cos * mix - off[k]
                if k + 1 < last:
                    bulge = sin * off[k + 1]
                    off[k + 1] *= cos
                for j in range(rows.shape[1]):
                    upper, lower = rows[k, j], rows[k + 1, j]
                    rows[k, j], rows[k + 1, j] = cos * upper + sin * lower, cos * lower - sin * upper


@kernel
def hermitian_eigen(matrices: Complex) -> tuple[Real, Complex]:
    """Eigenvalues, (matrix, rank), largest first, and eigenvectors, (matrix, rank, element), of Hermitian matrices."""
    count, size, _ = matrices.shape
    values, vectors = np.empty((count, size)), np.empty((count, size, size), np.complex128)
    off = np.zeros(size)
    for index in range(count):
        a, basis = matrices[index].copy(), np.eye(size, dtype=np.complex128)
        _to_hessenberg(a, basis)
        # a is now tridiagonal. A phase on each basis vector makes it real.
        diagonal, rows, phase = values[index], vectors[index], 1 + 0j
        for k in range(size):
            diagonal[k] = a[k, k].real
            for j in range(size):
                rows[k, j] = basis[j, k] * phase
            if k + 1 < size:
                off[k] = np.sqrt(power(a[k + 1, k]))
                phase = scaled(phase * a[k + 1, k], 1 / off[k]) if off[k] > 0 else 1 + 0j
        _diagonalise(diagonal, off, rows.view(np.float64))
        for k in range(size):
            largest = k + np.argmax(diagonal[k:])
            diagonal[k], diagonal[largest] = diagonal[largest], diagonal[k]
            for j in range(size):
                rows[k, j], rows[largest, j] = rows[largest, j], rows[k, j]
    return values, vectors


@inline
def _wilkinson_shift(a: Complex, last: int) -> complex:
    """The eigenvalue of the 2 × 2 corner that is nearer to its last entry."""
    half_gap, cross = scaled(a[last - 1, last - 1] - a[last, last], 0.5), a[last, last - 1] * a[last - 1, last]
    square = half_gap * half_gap + cross
    size = np.sqrt(power(square))
    root = complex(np.sqrt(abs(size + square.real) / 2), np.copysign(np.sqrt(abs(size - square.real) / 2), square.imag))
    far = half_gap + root if (half_gap * np.conj(root)).real >= 0 else half_gap - root
    step = scaled(cross * np.conj(far), 1 / power(far)) if power(far) > 0 else 0j
    return complex(a[last, last] - step)


@kernel
def eigenvalues(a: Complex) -> Complex:
    """The eigenvalues of any square complex128 matrix, in no order. The matrix is overwritten."""
    size = len(a)
    _to_hessenberg(a, np.empty((0, size), np.complex128))
    cosines, sines = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for last in range(size - 1, 0, -1):
        for sweep in range(_MAX_SWEEPS):
            first = last
            while first and power(a[first, first - 1]) > _EPSILON**2 * (
                power(a[first - 1, first - 1]) + power(a[first, first])
            ):
                first -= 1
            if first == last:
                break
            # Now and then an odd shift breaks the cycle that a permutation matrix would stay in.
            shift = _wilkinson_shift(a, last) + (a[last, last - 1] * (0.7 + 0.3j) if sweep % 10 == 9 else 0j)
            for k in range(first, last + 1):
                a[k, k] -= shift
            for k in range(first, last):
                inverse_length = 1 / np.sqrt(power(a[k, k]) + power(a[k + 1, k]))
                cos = cosines[k] = scaled(a[k, k], inverse_length)
                sin = sines[k] = scaled(a[k + 1, k], inverse_length)
                for j in range(k, last + 1):
                    upper, lower = a[k, j], a[k + 1, j]
                    a[k, j], a[k + 1, j] = np.conj(cos) * upper + np.conj(sin) * lower, cos * lower - sin * upper
            for k in range(first, last):
                cos, sin = cosines[k], sines[k]
                for i in range(first, k + 2):
                    left, right = a[i, k], a[i, k + 1]
                    a[i, k], a[i, k + 1] = left * cos + right * sin, right * np.conj(cos) - left * np.conj(sin)
            for k in range(first, last + 1):
                a[k, k] += shift
    return np.diag(a)
