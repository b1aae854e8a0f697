"""A whole three-step trial in the paper's cell, written apart from the package."""

import numpy as np

from tests.twins import coding, steps


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def trial(air, antennas, rng):
    """The number of UEs above 5 dB, and how many of them had their identity decoded."""
    q, n, count = air.time_codes, air.subcarriers, rng.binomial(2500, 0.01)
    distances = np.hypot(*rng.uniform(-250, 250, (2, 2 * count + 10)))
    distances = distances[distances > 25][:count]
    gain = 10 ** ((97.8 - 148.1) / 10) * (distances / 1000) ** -3.7
    h = gaussian(rng, count, antennas) * np.sqrt(gain)[:, None]
    power = 100 * 10 ** (rng.integers(11, size=count) / 10)
    time_code, freq_code, identity = (rng.integers(limit, size=count) for limit in (q, n, 2**40))
    slopes = steps.steering(-np.rint(2 * distances * air.sample_rate / 3e8) / air.fft_size, n).T[:, None]
    own_codes = steps.codes(air, time_code, freq_code / n)

    first = np.tensordot(h.T * np.sqrt(power), own_codes * slopes, 1) + gaussian(rng, antennas, q, n)
    found_time, found_freq, offsets, _, channels = steps.step1(air, first)
    heard = np.tensordot(h, steps.response(air, found_time, found_freq, channels, 1000), 1) + gaussian(rng, count, q, n)
    r2 = np.abs((own_codes.conj() * heard).sum(axis=(1, 2))) ** 2 / (q * n)
    beta = np.mean(np.abs(h) ** 2, axis=1)
    own = power * beta * q
    alpha = np.maximum(antennas * 1000 * q * n * beta * own / r2 - 1, own)
    again = np.flatnonzero(own > alpha / 2)

    bursts = np.array([coding.burst(air, time_code[k], freq_code[k], int(identity[k])) for k in again]).reshape(
        -1, 14, n
    )
    amplitudes = np.sqrt(np.minimum(alpha / (own * q * n * beta), 1000))[again]
    third = np.tensordot(h[again].T * amplitudes, bursts * slopes[again], 1) + gaussian(rng, antennas, 14, n)
    levels, combined = steps.step3_levels(air, found_time, offsets, channels, third)
    passed = (levels > 0.5) & (levels < 1.5)
    flat = combined[passed] * steps.steering(offsets[passed], n).T.conj()[:, None]
    soft = np.ascontiguousarray(flat[:, q:]).reshape(len(flat), (14 - q) * n).view(float)
    words = [bits for bits in coding.viterbi(soft, 64).tolist() if coding.crc24(bits) == 0]
    decoded = [int("".join(map(str, bits[:40])), 2) * 0x4C19BC067F % 2**40 for bits in words]
    strong = identity[power * gain > 10**0.5]
    return len(strong), int(np.isin(strong, decoded).sum())
