"""From a rough guess at a burst to what the array really heard along it.

Training a regularised beam on a guess ŝ, and applying it to the residual R, gives

    x = ŝ A,    A = G (G + μ I)⁻¹,    G = Rᴴ R

A is L × L whatever the number of antennas. It passes every burst that is stronger than μ, and fades out the rest.
Cancelling the decoded bursts also took their share, ŝ P, out of this one, so that is put back. Last, each sample's
own guess is left out of its answer, or a wrong guess would confirm itself.
"""

from typing import NamedTuple

import numpy as np

from sdr_ra.dsp.arrays import Complex, Real
from sdr_ra.dsp.eigen import power
from sdr_ra.dsp.jit import kernel
from sdr_ra.dsp.matrix import Packed, add_outer, element, empty_packed, inner, negative_inverse, set_element, times


class Equaliser(NamedTuple):
    """The matrices of one round."""

    gram: Packed
    """G."""
    passes: Packed
    """A."""
    cancelled: Packed
    """P, the projector on the decoded bursts."""
    diagonals: Real
    """(2, sample): those of A and P."""


@kernel
def prepare(gram: Packed, projector: Packed, floor: float) -> Equaliser:
    """The equaliser for G = gram and μ = floor, by A = I - (G / μ + I)⁻¹."""
    size = gram.shape[1]
    passes, diagonals = empty_packed(size, size), np.empty((2, size), np.float32)
    entries, given = passes.reshape(-1), gram.reshape(-1)
    for i in range(len(entries)):
        entries[i] = given[i] * np.float32(1 / floor)
    for i in range(size):
        set_element(passes, i, i, complex(element(passes, i, i).real + 1))
    negative_inverse(passes)
    for i in range(size):
        diagonals[0, i], diagonals[1, i] = element(passes, i, i).real + 1, element(projector, i, i).real
        set_element(passes, i, i, complex(diagonals[0, i]))
    return Equaliser(gram, passes, projector, diagonals)


@kernel
def equalise(equaliser: Equaliser, guess: Complex, result: Complex) -> float:
    """x into result. Returns the gain of A on the guess."""
    passed, known = times(guess, equaliser.passes), times(guess, equaliser.cancelled)
    energy, known_energy = inner(guess, guess) + 1e-20, inner(guess, known)
    gain = np.float32(inner(guess, passed) / max(energy - known_energy, 1e-3 * energy))
    for i in range(len(guess)):
        own = equaliser.diagonals[0, i] + gain * equaliser.diagonals[1, i]
        result[i] = passed[i] + known[i] * gain - guess[i] * own
    return float(gain)


@kernel
def cancel(equaliser: Equaliser, burst: Complex) -> None:
    """Move a newly decoded burst from A to P, without inverting anything again.

    With u its part outside P and b = u (I - A), the new A is A + bᴴ b / (b uᴴ) - uᴴ u / (u uᴴ). G is left as it is.
    """
    fresh = times(burst, equaliser.cancelled)
    for i in range(len(burst)):
        fresh[i] = burst[i] - fresh[i]
    blocked = times(fresh, equaliser.passes)
    for i in range(len(burst)):
        blocked[i] = fresh[i] - blocked[i]
    fresh_weight = 1 / max(inner(fresh, fresh), 1e-3)
    blocked_weight = 1 / max(inner(blocked, fresh), inner(blocked, blocked), 1e-6)
    add_outer(equaliser.passes, blocked, blocked_weight, False)
    add_outer(equaliser.passes, fresh, -fresh_weight, False)
    add_outer(equaliser.cancelled, fresh, fresh_weight, False)
    for i in range(len(burst)):
        equaliser.diagonals[0, i] += blocked_weight * power(blocked[i]) - fresh_weight * power(fresh[i])
        equaliser.diagonals[1, i] += fresh_weight * power(fresh[i])
