"""From a rough guess at a burst to what the array really heard along it.

Training a regularised (MMSE) combiner on a guess ŝ, and applying it to the residual R, gives

    x = ŝ A,    A = Rᴴ (R Rᴴ + μ I)⁻¹ R = Uᴴ U

A passes every burst that is stronger than μ, and fades out the rest. With no whitening, U = R, and x comes from a
matched filter, which costs nothing to set up.

Cancelling the decoded bursts also took their share out of this one, and that is put back. Along a row b of B, the
guess gives the share as ŝ bᴴ. The combiner w also measures it, as wᴴ W, but with that row's own UE for interference.
The measurement gets the weight

    γ = v / (v + ‖w‖² mean |W|²),    v the guess's power

so that a weak decoded UE costs less than a whole dimension. Last, each sample's own guess is left out of its answer,
or a wrong guess would confirm itself.
"""

from typing import NamedTuple

import numpy as np

from sdr_ra.bs.one_shot.decoded import ROWS, DecodedSet
from sdr_ra.dsp import rows, simd
from sdr_ra.dsp.arrays import Real
from sdr_ra.dsp.lean import lean, now
from sdr_ra.dsp.rows import Padded, padded_zeros
from sdr_ra.dsp.simd import WIDTH


class Combiner(NamedTuple):
    """U and its buffers."""

    whitens: bool
    rows: Padded
    """U, with a row for each antenna or each sample, whichever are fewer. The residual itself, if not whitened."""
    diagonals: Real
    """(2, sample): those of A and of P = Bᴴ B."""
    weights: Padded
    """Three rows of scratch, with room for every antenna and every sample."""
    burst: Padded
    """Scratch."""


def make_combiners(decoded: DecodedSet) -> tuple[Combiner, Combiner]:
    """The matched filter and the MMSE combiner."""
    antennas, length = len(decoded.block), decoded.length
    buffers = padded_zeros(2, length, dtype=np.float32), padded_zeros(3, max(antennas, length)), padded_zeros(length)
    whitened = padded_zeros(min(antennas, length), length)
    return Combiner(False, decoded.residual, *buffers), Combiner(True, whitened, *buffers)


@lean
def whiten(combiner: Combiner, residual: Padded, floor: float, deadline: float) -> bool:
    """Make U for μ = floor, by Cholesky's method, a row at a time. Returns whether there was time to finish."""
    whitened, weights, burst = combiner.rows, combiner.weights[0], combiner.burst
    count, source = len(whitened), residual
    if count < len(residual):
        # With more antennas than samples, the Cholesky factor of Rᴴ R gives the same A from fewer rows.
        source = whitened
        for i in range(count):
            if now() > deadline:
                return False
            for m in range(len(residual)):
                weights[m] = residual[m, i]
            rows.combine(residual, len(residual), weights, whitened[i])
            least = 1e-4 * whitened[i, i].real + 1e-30
            for j in range(i):
                weights[j] = whitened[j, i]
            rows.combine(whitened, i, weights, burst)
            pivot = whitened[i, i].real - burst[i].real
            inverse_norm = 1 / np.sqrt(pivot) if pivot > least else 0.0
            rows.blend(whitened[i], inverse_norm, burst, -inverse_norm, whitened[i])
    for m in range(count):
        if now() > deadline:
            return False
        explained = rows.correlate(whitened, m, source[m], weights)
        rows.combine(whitened, m, weights, burst)
        inverse_norm = 1 / np.sqrt(max(rows.inner(source[m], source[m]) - explained, 0) + floor)
        rows.blend(source[m], inverse_norm, burst, -inverse_norm, whitened[m])
    return True


@lean
def measure_diagonals(combiner: Combiner, decoded: DecodedSet, excess: float) -> None:
    """excess is the residual's energy over the noise's. Unwhitened, that lies evenly enough to spare a pass over R."""
    if combiner.whitens:
        rows.column_energies(combiner.rows, len(combiner.rows), combiner.diagonals[0])
    else:
        energy = excess + len(decoded.block) * (decoded.length - decoded.counts[ROWS])
        for i in range(decoded.length):
            combiner.diagonals[0, i] = energy / decoded.length
    rows.column_energies(decoded.basis, decoded.counts[ROWS], combiner.diagonals[1])


@lean
def take_out(combiner: Combiner, decoded: DecodedSet) -> None:
    """Follow the residual, which has just lost the last row b of B, without whitening it again.

    With z = U bᴴ and V = U - z b, the new U is (I - z zᴴ)^(-1/2) V.
    """
    if combiner.whitens:
        whitened, weights, burst = combiner.rows, combiner.weights[0], combiner.burst
        newest = decoded.basis[decoded.counts[ROWS] - 1]
        share = rows.correlate(whitened, len(whitened), newest, weights)
        rows.combine(whitened, len(whitened), weights, burst)
        growth = (1 / np.sqrt(max(1 - share, 1e-4)) - 1) / (share + 1e-30)
        rows.blend(newest, 1 + growth * share, burst, -growth, burst)
        rows.subtract_outer(whitened, len(whitened), weights, burst)


@lean
def listen(combiner: Combiner, decoded: DecodedSet, floor: float, guess: Padded, heard: Padded) -> float:
    """x into heard, at an energy of 1. floor is the μ that U was made for. Returns the gain of A on the guess."""
    known, count = combiner.burst, decoded.counts[ROWS]
    beam, guessed, measured = combiner.weights[0], combiner.weights[1], combiner.weights[2]
    passed_energy = rows.correlate(combiner.rows, len(combiner.rows), guess, beam)
    rows.combine(combiner.rows, len(combiner.rows), beam, heard)
    energy = rows.inner(guess, guess)
    fresh_energy = energy - rows.correlate(decoded.basis, count, guess, guessed)
    inverse_gain = max(fresh_energy, 1e-3 * energy) / (passed_energy + 1e-20)

    put_back = 1.0  # The mean of 1 - γ.
    if combiner.whitens:
        # w = (R Rᴴ + μ I)⁻¹ R ŝᴴ = R (ŝ - ŝ A)ᴴ / μ, here scaled to pass the guess at a gain of 1.
        rows.blend(guess, inverse_gain / floor, heard, -inverse_gain / floor, known)
        beam_energy = rows.correlate(decoded.residual, len(decoded.residual), known, beam)
        rows.correlate(decoded.weights, count, beam, measured)
        guess_power = energy / decoded.length
        for row in range(count):
            share = guess_power / (guess_power + beam_energy * decoded.strengths[row])
            guessed[row] += (measured[row].conjugate() - guessed[row]) * np.float32(share)
            put_back -= share / count
    rows.combine(decoded.basis, count, guessed, known)

    for i in range(0, len(guess), WIDTH):
        own = simd.load(combiner.diagonals, (0, i)) * simd.splat(inverse_gain)
        own = own + simd.load(combiner.diagonals, (1, i)) * simd.splat(put_back)
        whole = simd.load_iq(heard, (i,)) * simd.splat(inverse_gain) + simd.load_iq(known, (i,))
        simd.store_iq(heard, (i,), whole - simd.load_iq(guess, (i,)) * own)
    rows.normalise(heard)
    return 1 / inverse_gain
