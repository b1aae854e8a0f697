"""Where to look for the next UE. Each function gives (start, sample) bursts, likeliest first, from the residual."""

import numpy as np

from sdr_ra.bs.one_shot.decoded import Numerology
from sdr_ra.dsp.arrays import Complex, Ints, Real
from sdr_ra.dsp.eigen import hermitian_eigen, power
from sdr_ra.dsp.esprit import esprit
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.least_squares import pseudo_inverse, steering
from sdr_ra.dsp.matrix import Packed, element, inner, times

_RANGE = 1e-3  # Starts further than this below the strongest wait for a later round.


@kernel
def code_covariances(gram: Packed, codes: Real, subcarriers: int, antennas: int) -> Complex:
    """The covariance of eq. 18 for each time code, from the corner of G that the code symbols fill."""
    result = np.zeros((len(codes), subcarriers, subcarriers), np.complex128)
    for code in range(len(codes)):
        for p in range(len(codes)):
            for q in range(len(codes)):
                weight = codes[code, p] * codes[code, q] / (len(codes) * antennas)
                for i in range(subcarriers):
                    for j in range(subcarriers):
                        result[code, i, j] += weight * element(gram, q * subcarriers + j, p * subcarriers + i)
    return result


@kernel
def _through(matrix: Packed, trainers: Complex, time_code: Ints, levels: Real, codes: Real) -> Complex:
    """The bursts that (start, subcarrier) trainers on these time codes bring out of a matrix, strongest first."""
    subcarriers = trainers.shape[1]
    starts = np.empty((len(levels), matrix.shape[1]), np.complex64)
    row = np.empty(len(codes) * subcarriers + 1, np.complex64)
    row[-1] = 0
    for rank in range(len(levels)):
        chosen = np.argmax(levels)
        levels[chosen] = -1
        for q in range(len(codes)):
            for n in range(subcarriers):
                row[q * subcarriers + n] = trainers[chosen, n] * codes[time_code[chosen], q]
        for i, value in enumerate(times(row[: len(row) // 2 * 2], matrix)):
            starts[rank, i] = value
    return starts


@kernel
def _level(covariance: Complex, trainer: Complex) -> float:
    """The power that a trainer picks up, over that of noise."""
    picked = gain = 0.0
    for i in range(len(trainer)):
        gain += power(trainer[i])
        for j in range(len(trainer)):
            picked += (np.conj(trainer[i]) * covariance[i, j] * trainer[j]).real
    return picked / gain


@kernel
def from_step1(matrix: Packed, covariances: Complex, link: Numerology, edge: float) -> Complex:
    """Step 1: ESPRIT on the eigenvalues above the noise's edge, then least squares between the offsets."""
    count, subcarriers, _ = covariances.shape
    values, vectors = hermitian_eigen(covariances)
    trainers = np.empty((count * subcarriers, subcarriers), np.complex128)
    time_code, levels, found = np.empty(len(trainers), np.int64), np.empty(len(trainers)), 0
    for code in range(count):
        order = 0
        while order < subcarriers - 1 and values[code, order] > edge:
            order += 1
        for weights in pseudo_inverse(steering(esprit(vectors[code, :order]), subcarriers)):
            for n in range(subcarriers):
                trainers[found, n] = np.conj(weights[n])
            time_code[found], levels[found] = code, _level(covariances[code], trainers[found])
            found += levels[found] > _RANGE * values.max()
    return _through(matrix, trainers, time_code, levels[:found], link.codes)


@kernel
def from_every_code(matrix: Packed, covariances: Complex, link: Numerology, threshold: float, share: float) -> Complex:
    """A matched filter on every pair of codes that holds more than noise, at this share of the longest delay."""
    count, subcarriers, _ = covariances.shape
    trainers = np.empty((count * subcarriers, subcarriers), np.complex128)
    time_code, levels, found = np.empty(len(trainers), np.int64), np.empty(len(trainers)), 0
    for trainer in steering(np.arange(subcarriers) / subcarriers - share * link.max_offset, subcarriers):
        for code in range(count):
            for n in range(subcarriers):
                trainers[found, n] = trainer[n]
            time_code[found], levels[found] = code, _level(covariances[code], trainer)
            found += levels[found] > threshold
    return _through(matrix, trainers, time_code, levels[:found], link.codes)


@kernel
def from_directions(gram: Packed, samples: Ints, iterations: int) -> tuple[Complex, float]:
    """The residual's strong spatial directions, whatever their codes, by power iteration from single samples.

    Also returns the largest gain of G that was met, which nears its largest eigenvalue.
    """
    starts, largest = np.zeros((len(samples), gram.shape[1]), np.complex64), 0.0
    for index, row in enumerate(starts):
        row[samples[index]] = 1
        for _ in range(iterations):
            heard = times(row, gram)
            gain = np.sqrt(inner(heard, heard)) + 1e-30
            largest = max(largest, gain)
            for i in range(len(row)):
                row[i] = heard[i] * np.float32(1 / gain)
    return starts, largest
