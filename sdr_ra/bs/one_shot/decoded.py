"""The decoded set, and what is left of the block without it.

Gram-Schmidt turns the decoded bursts S into orthonormal rows B, one burst at a time:

    S = T B,    W = Y Bᴴ,    R = Y - W B,    H = W T⁻¹

so the residual R and the channels H are always those of a joint least-squares fit.
"""

from typing import Any, NamedTuple

import numpy as np

from sdr_ra.air.numerology import SYMBOLS_PER_SLOT, Air
from sdr_ra.bs.identify import Decoder, phase_step_per_cfo
from sdr_ra.dsp import carrier, rows, simd
from sdr_ra.dsp.arrays import Complex, Ints, RaBlock, Real
from sdr_ra.dsp.leakage import make_columns, with_ici
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.rows import Padded, padded_zeros
from sdr_ra.dsp.simd import WIDTH

UE = np.dtype(
    [("identity", "i8"), ("time_code", "i8"), ("row", "i8")]
    + [(name, "f8") for name in ("phase", "offset", "step", "energy", "sinr")]
)
"""A decoded UE: its row of S, its carrier, ‖h‖², and its power over the residual's in its own beam."""

UES, ROWS = 0, 1
"""The places in `DecodedSet.counts`."""

_ROOM = 7 / 8  # Of a burst's samples. With more rows than this, too little of the next burst is left to decode.
_STRONG = 10.0  # The SNR from which a burst's small distortions can stand above the noise.
_DISPERSIVE = 4.0  # A burst's derivative gets a row of its own when it holds this many times the mean residual.


class DecodedSet(NamedTuple):
    """The fit, in buffers that last from block to block."""

    length: int
    """L."""
    step_per_cfo: float
    fft_size: int
    counts: Ints
    """How many UEs, and how many rows of S, are in use. A UE's echo or phase noise can take rows too."""
    ues: Any
    """(UE,) of `UE`."""
    symbols: Padded
    """d, as (UE, sample)."""
    block: Padded
    """Y, as (antenna, sample)."""
    residual: Padded
    """R, likewise."""
    basis: Padded
    """B, as (row, sample)."""
    triangle: Complex
    """Tᴴ, with the reciprocals of its diagonal."""
    weights: Padded
    """Wᵀ, as (row, antenna)."""
    strengths: Real
    """(row,): the mean of |W|² over the antennas."""
    channels: Padded
    """Hᵀ, likewise, as `polish` or `refit` last left it."""
    overlaps: Padded
    """(row,): scratch."""
    bursts: Padded
    """(2, sample): scratch."""
    columns: Complex
    """Scratch for the ICI."""


def make_decoded_set(air: Air, antennas: int) -> DecodedSet:
    length = SYMBOLS_PER_SLOT * air.subcarriers
    room = int(_ROOM * length)
    return DecodedSet(
        length,
        phase_step_per_cfo(air),
        air.fft_size,
        np.zeros(2, np.int64),
        np.zeros(room, UE),
        padded_zeros(room, length),
        padded_zeros(antennas, length),
        padded_zeros(antennas, length),
        padded_zeros(room, length),
        np.zeros((room, room), np.complex64),
        padded_zeros(room, antennas),
        np.zeros(room),
        padded_zeros(room, antennas),
        padded_zeros(room),
        padded_zeros(2, length),
        make_columns(air.subcarriers),
    )


def begin(decoded: DecodedSet, block: RaBlock) -> None:
    """Start on a new block, with nobody decoded."""
    flat = block.reshape(len(block), -1)
    decoded.block[:, : flat.shape[1]] = decoded.residual[:, : flat.shape[1]] = flat
    decoded.counts.fill(0)


@lean
def _add_row(decoded: DecodedSet, burst: Padded) -> None:
    """Give S another row, and take it out of the residual. One that adds nothing to the others becomes zero."""
    row, antennas, overlaps = decoded.counts[ROWS], len(decoded.block), decoded.overlaps
    fresh = decoded.basis[row]
    rows.correlate(decoded.basis, row, burst, overlaps)
    rows.combine(decoded.basis, row, overlaps, fresh)
    rows.blend(burst, 1.0, fresh, -1.0, fresh)
    energy = rows.inner(fresh, fresh)
    inverse_norm = 1 / np.sqrt(energy) if energy > 1e-4 * rows.inner(burst, burst) else 0.0
    rows.scale(fresh, inverse_norm, fresh)
    for earlier in range(row):
        decoded.triangle[earlier, row] = overlaps[earlier]
    decoded.triangle[row, row] = inverse_norm
    decoded.strengths[row] = rows.correlate(decoded.residual, antennas, fresh, decoded.weights[row]) / antennas
    rows.subtract_outer(decoded.residual, antennas, decoded.weights[row], fresh)
    decoded.counts[ROWS] += 1


@lean
def cancel(decoded: DecodedSet, plane: carrier.Plane, index: int) -> None:
    """Fit a UE's burst, as it arrives, and take it out of the residual."""
    ue, burst = decoded.ues[index], decoded.bursts[0]
    carrier.mix(plane, decoded.symbols[index], (ue.phase, ue.offset, ue.step), 1.0, burst)
    with_ici(burst, SYMBOLS_PER_SLOT, ue.step / decoded.step_per_cfo, decoded.fft_size, decoded.columns)
    ue.row = decoded.counts[ROWS]
    _add_row(decoded, burst)


@lean
def choose_time_code(decoder: Decoder, sent: Padded) -> int:
    """The time code that fits `decoder.flat`, which is also written into sent.

    An identity can decode from a candidate on the wrong code, and cancelling it would then fail.
    """
    best, best_score = 0, -np.inf
    for code in range(len(decoder.codes)):
        score = rows.inner(decoder.flat, decoder.codes[code])
        if score > best_score:
            best, best_score = code, score
    for i in range(decoder.search.known):
        sent[i] = decoder.codes[best, i]
    return best


@lean
def _solve_channels(decoded: DecodedSet) -> None:
    """H = W T⁻¹, by back substitution."""
    count, channels = decoded.counts[ROWS], decoded.channels
    for row in range(count - 1, -1, -1):
        rows.combine(channels[row + 1 :], count - row - 1, decoded.triangle[row, row + 1 :], channels[row])
        inverse_norm = float(decoded.triangle[row, row].real)
        rows.blend(decoded.weights[row], inverse_norm, channels[row], -inverse_norm, channels[row])


@lean
def polish(decoded: DecodedSet, decoder: Decoder) -> None:
    """Find the channels and SINRs, and refine each UE's carrier and time code with the others out of the way.

    The residual is left as it is, so `refit` must come before the next polish.
    """
    _solve_channels(decoded)
    plane, flat, antennas = decoder.plane, decoder.flat, len(decoded.block)
    free = plane.length - decoded.counts[ROWS]
    for index in range(decoded.counts[UES]):
        ue, sent = decoded.ues[index], decoded.symbols[index]
        channel, found = decoded.channels[ue.row], (ue.phase, ue.offset, ue.step)
        rows.combine(decoded.residual, antennas, channel, flat)
        ue.energy = rows.inner(channel, channel)
        ue.sinr = max(ue.energy - antennas / free, 0) ** 2 * free / (rows.inner(flat, flat) + 1e-30)
        carrier.mix(plane, flat, found, -1.0, flat)
        # The fit hides all but free / length of an error in the burst.
        rows.blend(flat, plane.length / free / (ue.energy + 1e-12), sent, 1.0, flat)
        ue.time_code = choose_time_code(decoder, sent)
        ue.phase, ue.offset, ue.step = carrier.follow(plane, flat, sent, found)


@lean
def refit(decoded: DecodedSet, plane: carrier.Plane) -> None:
    """Cancel every UE afresh, on its polished carrier.

    An echo, or phase noise, leaves behind a strong burst's derivative along the subcarriers or the symbols. That
    then gets a row too.
    """
    antennas, burst, slope = len(decoded.block), decoded.bursts[0], decoded.bursts[1]
    for m in range(antennas):
        rows.scale(decoded.block[m], 1.0, decoded.residual[m])
    decoded.counts[ROWS] = 0
    for index in range(decoded.counts[UES]):
        cancel(decoded, plane, index)

    energy = 0.0
    for m in range(antennas):
        energy += rows.inner(decoded.residual[m], decoded.residual[m])
    usual = energy / (plane.length - decoded.counts[ROWS])
    for index in range(decoded.counts[UES]):
        ue = decoded.ues[index]
        if ue.energy < _STRONG * antennas:
            continue
        carrier.mix(plane, decoded.symbols[index], (ue.phase, ue.offset, ue.step), 1.0, burst)
        for axis in (plane.across, plane.down):
            if decoded.counts[ROWS] < len(decoded.basis):
                for i in range(0, len(burst), WIDTH):
                    simd.store_iq(slope, (i,), simd.load_iq(burst, (i,)) * simd.load(axis, (i,)))
                level = rows.correlate(decoded.residual, antennas, slope, decoded.weights[decoded.counts[ROWS]])
                if level > _DISPERSIVE * usual * rows.inner(slope, slope):
                    _add_row(decoded, slope)
