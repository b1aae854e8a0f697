"""Maximum-likelihood offsets and their number, for any count of antennas, in noise of power 1.

With P the projector away from the effective codes found so far, a further UE at ε would explain

    T(ε) = c(ε)ᴴ P R P c(ε) / c(ε)ᴴ P c(ε)

of the covariance R. On noise alone T has mean 1. An offset is kept only while its T exceeds a threshold.
"""

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.carrier import phasor
from sdr_ra.dsp.eigen import power
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.least_squares import pseudo_inverse, solve_hermitian, steering

_OVERSAMPLING = 16
_NEW_DIRECTION = 0.01  # The least share of c(ε) that must lie outside the codes already found.
_MAX_STEP, _CLOSE = 0.15, 0.7  # Of the distance between frequency codes.


@kernel
def _product(a: Complex, b: Complex) -> Complex:
    result = np.zeros((len(a), b.shape[1]), np.complex128)
    for i in range(len(a)):
        for k in range(len(b)):
            for j in range(b.shape[1]):
                result[i, j] += a[i, k] * b[k, j]
    return result


@kernel
def _projection(offsets: Real, size: int) -> tuple[Complex, Complex, Complex]:
    """The codes Cᵀ, the least-squares weights W = C⁺, and P = I - C W."""
    codes = steering(offsets, size)
    weights = pseudo_inverse(codes)
    away = np.eye(size, dtype=np.complex128)
    for j in range(len(offsets)):
        for i in range(size):
            for n in range(size):
                away[i, n] -= codes[j, i] * weights[j, n]
    return codes, weights, away


@kernel
def strongest_offset(covariance: Complex, offsets: Real) -> tuple[float, float]:
    """The grid point where T is largest, and T there."""
    size = len(covariance)
    away = _projection(offsets, size)[2]
    left = _product(_product(away, covariance), away)
    # Both quadratic forms are trigonometric polynomials whose coefficients are sums along diagonals.
    lags = np.zeros((2, size), np.complex128)
    for i in range(size):
        for j in range(i, size):
            lags[0, j - i] += left[i, j] * (2 if j > i else 1)
            lags[1, j - i] += away[i, j] * (2 if j > i else 1)
    points = _OVERSAMPLING * size
    best, best_level = 0.0, 0.0
    step, turn = phasor(2 * np.pi / points), 1 + 0j
    for point in range(points):
        explained = outside = 0j
        for lag in range(size - 1, -1, -1):
            explained, outside = explained * turn + lags[0, lag], outside * turn + lags[1, lag]
        if outside.real > _NEW_DIRECTION * size and explained.real > best_level * outside.real:
            best, best_level = point / points, explained.real / outside.real
        turn *= step
    return best, best_level


@kernel
def _gauss_newton(covariance: Complex, offsets: Real) -> tuple[float, Real]:
    """The energy trace(P R) that these offsets leave, and the step that should lower it most."""
    size, order = len(covariance), len(offsets)
    codes, weights, away = _projection(offsets, size)
    left = 0.0
    for i in range(size):
        for n in range(size):
            left += (away[i, n] * covariance[n, i]).real
    slopes = np.zeros((order, size), np.complex128)  # P dc/dε
    for j in range(order):
        for i in range(size):
            for n in range(size):
                slopes[j, i] += away[i, n] * codes[j, n] * (2j * np.pi * n)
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
    step = solve_hermitian(system)[:, 0].real.copy()
    for j in range(order):
        step[j] = min(max(step[j], -_MAX_STEP / size), _MAX_STEP / size)
    return left, step


@kernel
def polish(covariance: Complex, offsets: Real) -> Real:
    """Move the offsets downhill together until they settle."""
    left, step = _gauss_newton(covariance, offsets)
    for _ in range(12):
        trial = offsets.copy()
        for j in range(len(trial)):
            trial[j] += step[j]
        trial_left, next_step = _gauss_newton(covariance, trial)
        if trial_left < left:
            gained, offsets, left, step = left - trial_left, trial, trial_left, next_step
            if gained < 1e-3:
                break
        elif trial_left < left + 1e-3:
            break
        else:
            step /= 3
    return offsets


@kernel
def levels(covariance: Complex, offsets: Real) -> Real:
    """T for each offset, given the others."""
    weights = pseudo_inverse(steering(offsets, len(covariance)))
    seen, result = _product(weights, covariance), np.empty(len(offsets))
    for j in range(len(offsets)):
        explained = gain = 0.0
        for n in range(len(covariance)):
            explained += (seen[j, n] * np.conj(weights[j, n])).real
            gain += power(weights[j, n])
        result[j] = explained / gain
    return result


@kernel
def _own_levels(covariance: Complex, offsets: Real, distortion: float) -> Real:
    """T, less what a close neighbour's channel explains of it, where T is small enough to be that one's distortion.

    A strong UE whose code is slightly bent would otherwise be fitted as two, with the same channel.
    """
    size, result = len(covariance), levels(covariance, offsets)
    weights = pseudo_inverse(steering(offsets, size))
    sources = _product(_product(weights, covariance), np.conj(weights).T.copy())
    for j in range(len(offsets)):
        shared = 0.0
        for i in range(len(offsets)):
            close = abs((offsets[i] - offsets[j] + 0.5) % 1 - 0.5) * size < _CLOSE
            if i != j and close and result[j] < distortion:
                shared = max(shared, power(sources[i, j]) / (sources[i, i].real * sources[j, j].real))
        result[j] *= 1 - shared
    return result


@kernel
def fit_offsets(covariance: Complex, first_guess: Real, threshold: float, distortion: float) -> Real:
    """From a first guess, add the offsets that clear the threshold, then drop those that do not.

    distortion is the most that an error in the model of the strongest UE can add to T.
    """
    offsets = polish(covariance, first_guess)
    while len(offsets) < len(covariance) - 1:
        offset, level = strongest_offset(covariance, offsets)
        if level <= threshold:
            break
        offsets = polish(covariance, np.append(offsets, offset))
    while len(offsets):
        explained = _own_levels(covariance, offsets, distortion)
        weakest = np.argmin(explained)
        if explained[weakest] > threshold:
            break
        offsets[weakest] = offsets[-1]
        offsets = polish(covariance, offsets[:-1])
    return offsets
