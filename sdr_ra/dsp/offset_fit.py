"""Maximum-likelihood offsets and their number, for any count of antennas, in noise of power 1.

With P the projector away from the effective codes found so far, a further UE at ε would explain

    T(ε) = c(ε)ᴴ P R P c(ε) / c(ε)ᴴ P c(ε)

of the covariance R. On noise alone T has mean 1. An offset is kept only while its T exceeds a threshold.

A fit can hold tones as well. A tone f subcarriers above the block's first has the position f / N, and in place of a
code it has its spectrum, d[n] = sin(π f) (cot(π (f - n) / F) - j) / F, with F the FFT's size.
"""

from typing import NamedTuple

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.carrier import phasor
from sdr_ra.dsp.eigen import power, scaled
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.least_squares import pseudo_inverse, solve_hermitian, steering

_OVERSAMPLING = 16
_NEW_DIRECTION = 0.01  # The least share of c(ε) that must lie outside the codes already found.
_MAX_STEP, CLOSE = 0.15, 0.7  # Of the distance between frequency codes.
_NUDGE = 1e-6  # For the slope of a tone's spectrum.


class Fit(NamedTuple):
    """The sources on one time code."""

    positions: Real
    """Those of the tones, and then the UEs' offsets."""
    tones: int
    fft_size: int


@inline
def moved(fit: Fit, positions: Real) -> Fit:
    return Fit(positions, fit.tones, fit.fft_size)


@kernel
def without(fit: Fit, index: int) -> Fit:
    """The fit less one of its UEs."""
    positions = fit.positions[:-1].copy()
    if index < len(positions):
        positions[index] = fit.positions[-1]
    return moved(fit, positions)


@inline
def code_distance(a: float, b: float, size: int) -> float:
    """How far apart two offsets are, in frequency codes."""
    return abs((a - b + 0.5) % 1 - 0.5) * size


@lean
def _tone(position: float, n: int, size: int, fft_size: int) -> complex:
    """d[n], which is finite for a tone right on a subcarrier."""
    distance = np.pi * (position * size - n) + 1e-12
    return scaled(complex(1 / np.tan(distance / fft_size), -1), np.sin(distance) * (1 - 2 * (n % 2)) / fft_size)


@kernel
def shapes(fit: Fit, size: int) -> Complex:
    """Cᵀ: each source across the block, as (source, subcarrier)."""
    rows = steering(fit.positions, size)
    for j in range(fit.tones):
        for n in range(size):
            rows[j, n] = _tone(fit.positions[j], n, size, fit.fft_size)
    return rows


@kernel
def _product(a: Complex, b: Complex) -> Complex:
    result = np.zeros((len(a), b.shape[1]), np.complex128)
    for i in range(len(a)):
        for k in range(len(b)):
            for j in range(b.shape[1]):
                result[i, j] += a[i, k] * b[k, j]
    return result


@kernel
def projection(fit: Fit, size: int) -> tuple[Complex, Complex, Complex]:
    """Cᵀ, the least-squares weights W = C⁺, and P = I - C W."""
    codes = shapes(fit, size)
    weights = pseudo_inverse(codes)
    away = np.zeros((size, size), np.complex128)
    for i in range(size):
        away[i, i] = 1
        for j in range(len(codes)):
            for n in range(size):
                away[i, n] -= codes[j, i] * weights[j, n]
    return codes, weights, away


@kernel
def strongest_offset(covariance: Complex, fit: Fit) -> tuple[float, float]:
    """The grid point where T is largest, and T there."""
    size = len(covariance)
    away = projection(fit, size)[2]
    left = _product(_product(away, covariance), away)
    # Both quadratic forms are trigonometric polynomials whose coefficients are sums along diagonals.
    lags = np.zeros((2, size), np.complex128)
    for i in range(size):
        for j in range(i, size):
            lags[0, j - i] += left[i, j] * (2 if j > i else 1)
            lags[1, j - i] += away[i, j] * (2 if j > i else 1)
    points = _OVERSAMPLING * size
    best, best_level = 0.0, 0.0
    step, rotation = phasor(2 * np.pi / points), 1 + 0j
    for point in range(points):
        explained = outside = 0j
        for lag in range(size - 1, -1, -1):
            explained, outside = explained * rotation + lags[0, lag], outside * rotation + lags[1, lag]
        if outside.real > _NEW_DIRECTION * size and explained.real > best_level * outside.real:
            best, best_level = point / points, explained.real / outside.real
        rotation *= step
    return best, best_level


@kernel
def gauss_newton(covariance: Complex, fit: Fit) -> tuple[float, Real]:
    """The energy trace(P R) that a fit leaves, and the step in its positions that should lower it most."""
    size, order = len(covariance), len(fit.positions)
    codes, weights, away = projection(fit, size)
    left = 0.0
    for i in range(size):
        for n in range(size):
            left += (away[i, n] * covariance[n, i]).real
    slopes = np.zeros((order, size), np.complex128)  # P dc/dε
    for j in range(order):
        for n in range(size):
            if j < fit.tones:
                slope = scaled(_tone(fit.positions[j] + _NUDGE, n, size, fit.fft_size) - codes[j, n], 1 / _NUDGE)
            else:
                slope = codes[j, n] * (2j * np.pi * n)
            for i in range(size):
                slopes[j, i] += away[i, n] * slope
    seen = _product(weights, covariance)
    system = np.zeros((order, order + 1), np.complex128)
    for i in range(order):
        for j in range(order):
            geometry = sources = 0j
            for n in range(size):
                geometry += np.conj(slopes[i, n]) * slopes[j, n]
                sources += seen[j, n] * np.conj(weights[i, n])
            system[i, j] = (geometry * sources).real * (1.001 if i == j else 1) + 1e-30 * (i == j)
        for n in range(size):
            system[i, order] += (seen[i, n] * slopes[i, n]).real
    solution, step = solve_hermitian(system), np.empty(order)
    for j in range(order):
        step[j] = min(max(solution[j, 0].real, -_MAX_STEP / size), _MAX_STEP / size)
    return left, step


@kernel
def polish(covariance: Complex, fit: Fit) -> Fit:
    """Move the positions downhill together until they settle."""
    if not len(fit.positions):
        return fit
    left, step = gauss_newton(covariance, fit)
    length = 1.0
    for _ in range(12):
        trial = moved(fit, fit.positions.copy())
        for j in range(len(step)):
            trial.positions[j] += length * step[j]
        trial_left, next_step = gauss_newton(covariance, trial)
        if trial_left < left:
            gained, fit, left, step, length = left - trial_left, trial, trial_left, next_step, 1.0
            if gained < 1e-3:
                break
        elif trial_left < left + 1e-3:
            break
        else:
            length /= 3
    return fit


@kernel
def levels(covariance: Complex, fit: Fit, distortion: float) -> Real:
    """T for each source, given the others.

    A strong UE whose code is slightly bent would be fitted as two, with the same channel. So where T is under
    `distortion`, it loses what a close neighbour's channel explains of it.
    """
    size, order = len(covariance), len(fit.positions)
    weights = pseudo_inverse(shapes(fit, size))
    seen, sources, result = _product(weights, covariance), np.zeros((order, order), np.complex128), np.empty(order)
    for i in range(order):
        for j in range(order):
            for n in range(size):
                sources[i, j] += seen[i, n] * np.conj(weights[j, n])
    for j in range(order):
        gain = shared = 0.0
        for n in range(size):
            gain += power(weights[j, n])
        result[j] = sources[j, j].real / gain
        for i in range(fit.tones, order):
            close = code_distance(fit.positions[i], fit.positions[j], size) < CLOSE
            if i != j and j >= fit.tones and close and result[j] < distortion:
                shared = max(shared, power(sources[i, j]) / (sources[i, i].real * sources[j, j].real))
        result[j] *= 1 - shared
    return result


@kernel
def complete(covariance: Complex, fit: Fit, threshold: float, distortion: float) -> Fit:
    """From a first guess, add the offsets that clear the threshold, then drop those that do not.

    distortion is the most that an error in the model of the strongest UE can add to T.
    """
    fit = polish(covariance, fit)
    for order in range(len(fit.positions), len(covariance) - 1):
        positions = np.empty(order + 1)
        positions[order], level = strongest_offset(covariance, fit)
        if level <= threshold:
            break
        for j in range(order):
            positions[j] = fit.positions[j]
        fit = polish(covariance, moved(fit, positions))
    while len(fit.positions) > fit.tones:
        explained, weakest = levels(covariance, fit, distortion), fit.tones
        for j in range(fit.tones, len(explained)):
            if explained[j] < explained[weakest]:
                weakest = j
        if explained[weakest] > threshold:
            break
        fit = polish(covariance, without(fit, weakest))
    return fit


@kernel
def fit_offsets(covariance: Complex, first_guess: Real, threshold: float, distortion: float) -> Real:
    """`complete`, with no tones."""
    return complete(covariance, Fit(first_guess, 0, 0), threshold, distortion).positions
