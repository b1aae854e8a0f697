"""Step 3: which candidates came back at the agreed level (eq. 43 to 48), and who they are."""

import numpy as np

from sdr_ra.air.codes import time_codes
from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.air.numerology import Air
from sdr_ra.bs.detections import Detections
from sdr_ra.bs.identify import identify_each, turn_per_cfo
from sdr_ra.bs.settings import Bs
from sdr_ra.dsp.arrays import Complex, Ints, RaBlock, Real, from_db
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.least_squares import solve_hermitian, steering
from sdr_ra.dsp.matrix import adjoint, multiply
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch


def step3(
    air: Air,
    bs: Bs,
    candidates: Detections,
    channels: Complex,
    block: RaBlock,
    watch: Stopwatch = IDLE,
    test: bool = True,
) -> Detections:
    """The candidates that pass test (48), or all of them without it, with the identities that decode.

    channels, (UE, antenna), and block are scaled so that the noise has power 1.
    """
    norms = np.sqrt(np.vecdot(channels, channels).real)
    beams = np.ascontiguousarray(channels / np.maximum(norms, 1e-15)[:, None])
    combined = _combine(beams, block)
    levels = _code_levels(combined, candidates.time_code, candidates.offset, time_codes(air.time_codes))
    # Eq. 46, or its like when UEs set their power against their own first burst.
    expected = (
        np.sqrt(len(block)) if bs.repeat_power == "equalise" else np.sqrt(air.time_codes * air.subcarriers) * norms
    )
    ratio = levels / np.maximum(expected * np.sqrt(from_db(bs.repeat_level_db)), 1e-15)
    passed = np.flatnonzero((bs.delta_low < ratio) & (ratio < bs.delta_high) | (not test))
    detected = candidates[passed]
    watch.lap("step3")

    _decode(air, bs, detected, combined[passed])
    failed = np.flatnonzero(detected.identity == NO_IDENTITY)
    if len(failed) and len(candidates) > 1:
        # A small array leaves the other UEs in the beam. Null them, as far as the noise allows, and try again.
        powers = levels**2 / (air.time_codes * air.subcarriers)
        overlaps = multiply(beams, adjoint(beams)) + np.diag(1 / (powers + 1e-6) + 1e-4)
        weights = solve_hermitian(np.hstack([overlaps, np.eye(len(beams))]))[passed[failed]]
        again = detected[failed]
        _decode(air, bs, again, _combine(multiply(weights.astype(np.complex64), beams), block))
        detected.identity[failed], detected.cfo[failed] = again.identity, again.cfo
    _keep_strongest_of_each_identity(detected.identity, detected.snr_db)
    watch.lap("decoding")
    return detected


def _combine(beams: Complex, block: RaBlock) -> Complex:
    """wᴴ Y for each (UE, antenna) beam, as (UE, symbol, subcarrier)."""
    return multiply(beams.conj(), block.reshape(len(block), -1)).reshape(len(beams), *block.shape[1:])


def _decode(air: Air, bs: Bs, found: Detections, combined: Complex) -> None:
    """Fill in the identities and CFOs that decode from each UE's combined burst."""
    per_cfo = turn_per_cfo(air)
    codes = time_codes(air.time_codes)
    found.identity, turns = identify_each(combined, codes, found.time_code, found.offset, bs.max_cfo * per_cfo)
    found.cfo = turns / per_cfo


@kernel
def _code_levels(combined: Complex, time_code: Ints, offsets: Real, codes: Real) -> Real:
    """|r| of eq. 44. Its real part would do only with no phase error at all."""
    count, _, subcarriers = combined.shape
    effective, levels = steering(offsets, subcarriers), np.empty(count)
    for ue in range(count):
        r = 0j
        for q in range(codes.shape[1]):
            for n in range(subcarriers):
                r += np.conj(effective[ue, n]) * combined[ue, q, n] * codes[time_code[ue], q]
        levels[ue] = abs(r) / np.sqrt(codes.shape[1] * subcarriers)
    return levels


@kernel
def _keep_strongest_of_each_identity(identities: Ints, snr_db: Real) -> None:
    """An echo can pass for a second UE, and then decodes to the same identity."""
    for i in range(len(identities)):
        for j in range(i):
            if identities[i] == identities[j]:
                identities[i if snr_db[i] <= snr_db[j] else j] = NO_IDENTITY
