"""Step 3: which candidates came back at the agreed level (eq. 43 to 48), and who they are."""

import math

import numpy as np

from sdr_ra.air.codes import time_codes
from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.air.numerology import Air
from sdr_ra.bs.detections import Detections
from sdr_ra.bs.identify import Decoder, decoder_for, identify, phase_step_per_cfo
from sdr_ra.bs.settings import Bs
from sdr_ra.dsp import rows
from sdr_ra.dsp.arrays import Complex, Ints, RaBlock, Real
from sdr_ra.dsp.eigen import power, scaled
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.lean import lean, now
from sdr_ra.dsp.least_squares import solve_hermitian, steering
from sdr_ra.dsp.rows import Padded
from sdr_ra.dsp.simd import WIDTH
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch


def step3(
    air: Air,
    bs: Bs,
    candidates: Detections,
    weights: Real,
    block: RaBlock,
    level_db: float = 0.0,
    watch: Stopwatch = IDLE,
    test: bool = True,
) -> Detections:
    """The candidates that pass test (48), or all of them without it, with the identities that decode.

    weights, (antenna,), bring the noise in the block and in the candidates' channels to power 1. level_db is the level
    that the test expects, against eq. 46 in that noise.
    """
    per_cfo, amplitude = phase_step_per_cfo(air), 10 ** (level_db / 20)
    low, high = (bs.delta_low * amplitude, bs.delta_high * amplitude) if test else (-1.0, math.inf)
    decoder, count = decoder_for(air.subcarriers, air.time_codes, bs.max_cfo * per_cfo), len(candidates.offset)
    known = candidates.channel, candidates.time_code, candidates.offset, candidates.snr_db
    heard = np.ascontiguousarray(block, np.complex64), weights, time_codes(air.time_codes)
    passed, identities, cfos = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    limits = bs.repeat_power == "relative", low, high
    count, decoding_s = _test_and_decode(decoder, *known, *heard, *limits, per_cfo, passed, identities, cfos)
    watch.lap("step3", decoding_s)
    detected = candidates[passed[:count]]
    detected.identity, detected.cfo = identities[:count], cfos[:count]
    watch.lap("decoding")
    return detected


@kernel
def _test_and_decode(
    decoder: Decoder,
    channels: Complex,
    time_code: Ints,
    offsets: Real,
    snr_db: Real,
    block: RaBlock,
    weights: Real,
    codes: Real,
    relative: bool,
    low: float,
    high: float,
    step_per_cfo: float,
    passed: Ints,
    identities: Ints,
    cfos: Real,
) -> tuple[int, float]:
    """Fill in the last three for the candidates that pass. Returns their number, and the seconds that decoding took."""
    beams, white, bursts, powers, count = _test(
        channels, weights, block, time_code, offsets, codes, relative, low, high, passed
    )
    tested = now()
    _decode(decoder, beams, white, bursts, powers, passed[:count], time_code, offsets, step_per_cfo, identities, cfos)
    _keep_strongest_of_each_identity(identities, passed[:count], snr_db)
    return count, now() - tested


@kernel
def _test(
    channels: Complex,
    weights: Real,
    block: RaBlock,
    time_code: Ints,
    offsets: Real,
    codes: Real,
    relative: bool,
    low: float,
    high: float,
    passed: Ints,
) -> tuple[Padded, Padded, Padded, Real, int]:
    """Beam at each candidate, and apply test (48) to the level |r| of eq. 44, whose phase is not trusted.

    Returns the unit beams, (UE, antenna); the whitened block, (antenna, sample); each beam's burst, (UE, sample); its
    power on one sample; and how many candidates it has listed in `passed`.
    """
    (count, antennas), (_, symbols, subcarriers) = channels.shape, block.shape
    length, code_len = -(-symbols * subcarriers // WIDTH) * WIDTH, len(codes) * subcarriers
    white, bursts = np.zeros((antennas, length), np.complex64), np.empty((count, length), np.complex64)
    used, given, whitened = 0, block.reshape(antennas, -1).view(np.float32), white.view(np.float32)
    for m in range(antennas):
        used += weights[m] != 0
        for i in range(given.shape[1]):
            whitened[m, i] = given[m, i] * np.float32(weights[m])
    beams, powers = np.zeros((count, -(-antennas // WIDTH) * WIDTH), np.complex64), np.empty(count)
    effective, passing = steering(offsets, subcarriers), 0
    for ue in range(count):
        for m in range(antennas):
            beams[ue, m] = scaled(channels[ue, m], weights[m])
        energy, r = rows.inner(beams[ue], beams[ue]) + 1e-30, 0j
        rows.normalise(beams[ue])
        rows.combine(white, antennas, beams[ue], bursts[ue])
        for q in range(len(codes)):
            for n in range(subcarriers):
                r += scaled(np.conj(effective[ue, n]) * bursts[ue, q * subcarriers + n], codes[time_code[ue], q])
        powers[ue] = power(r) / code_len**2
        # Eq. 46, or its like when UEs set their power against their own first burst.
        expected = energy if relative else used / code_len
        passed[passing] = ue
        passing += low < np.sqrt(powers[ue] / expected) < high
    return beams, white, bursts, powers, passing


@kernel
def _decode(
    decoder: Decoder,
    beams: Padded,
    white: Padded,
    bursts: Padded,
    powers: Real,
    passed: Ints,
    time_code: Ints,
    offsets: Real,
    step_per_cfo: float,
    identities: Ints,
    cfos: Real,
) -> None:
    """Fill in the identity and the CFO of each candidate that passed.

    A small array leaves the other UEs in a beam. So where decoding fails, null them and try again.
    """
    unmixing, combiner = np.empty((0, 0), np.complex64), np.empty(beams.shape[1], np.complex64)
    for row, ue in enumerate(passed):
        identity, step = identify(decoder, bursts[ue], time_code[ue], offsets[ue])
        if identity == NO_IDENTITY and len(beams) > 1:
            if not len(unmixing):
                unmixing = _mmse_unmixing(beams, powers)
            rows.combine(beams, len(beams), unmixing[ue], combiner)
            rows.combine(white, len(white), combiner, bursts[ue])
            identity, step = identify(decoder, bursts[ue], time_code[ue], offsets[ue])
        identities[row], cfos[row] = identity, step / step_per_cfo


@kernel
def _mmse_unmixing(beams: Padded, powers: Real) -> Complex:
    """The conjugate of (B Bᴴ + P⁻¹)⁻¹, for the unit beams B, (UE, antenna), and the power P that comes along each.

    `rows.combine` of a row with B is that UE's MMSE combiner.
    """
    count = len(beams)
    system, unmixing = np.zeros((count, 2 * count), np.complex128), np.empty((count, count), np.complex64)
    for i in range(count):
        rows.correlate(beams, count, beams[i], unmixing[i])
        for j in range(count):
            system[i, j] = unmixing[i, j]
        system[i, i] += 1 / (powers[i] + 1e-6) + 1e-4
        system[i, count + i] = 1
    inverse = solve_hermitian(system)
    for i in range(count):
        for j in range(count):
            unmixing[i, j] = inverse[i, j]
    return unmixing


@lean
def _keep_strongest_of_each_identity(identities: Ints, passed: Ints, snr_db: Real) -> None:
    """An echo can pass for a second UE, and then decodes to the same identity."""
    for i in range(len(passed)):
        for j in range(i):
            if identities[i] == identities[j]:
                identities[i if snr_db[passed[i]] <= snr_db[passed[j]] else j] = NO_IDENTITY
