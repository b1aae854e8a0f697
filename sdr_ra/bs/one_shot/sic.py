"""Successive interference cancellation (SIC): follow a candidate to a decoded UE, cancel it, and take the next."""

from sdr_ra.air.identity import NO_IDENTITY
from sdr_ra.bs.identify import Decoder
from sdr_ra.bs.one_shot.candidates import Candidates, choose, first_burst, give_up, lower_levels, start_round
from sdr_ra.bs.one_shot.combiner import Combiner, listen, measure_diagonals, take_out
from sdr_ra.bs.one_shot.decoded import ROWS, UES, DecodedSet, cancel, choose_time_code
from sdr_ra.bs.one_shot.effort import Effort
from sdr_ra.bs.one_shot.turbo import Turbo, follow
from sdr_ra.dsp import carrier, rows
from sdr_ra.dsp.lean import lean, now


@lean
def _admit(
    decoded: DecodedSet, combiner: Combiner, decoder: Decoder, turbo: Turbo, floor: float, found: carrier.Carrier
) -> None:
    """Add the word that was last decoded to the set, and cancel it."""
    plane, index = decoder.plane, decoded.counts[UES]
    ue, sent = decoded.ues[index], decoded.symbols[index]
    rows.scale(decoder.sent, 1.0, sent)
    # A combiner that is trained on the whole word gives a better carrier to cancel with.
    found = carrier.follow(plane, decoder.flat, sent, found)
    carrier.mix(plane, sent, found, 1.0, turbo.guess)
    listen(combiner, decoded, floor, turbo.guess, turbo.heard)
    carrier.mix(plane, turbo.heard, found, -1.0, decoder.flat)
    ue.time_code = choose_time_code(decoder, sent)
    ue.phase, ue.offset, ue.step = carrier.follow(plane, decoder.flat, sent, found)
    cancel(decoded, plane, index)
    decoded.counts[UES] += 1


@lean
def run_round(
    decoded: DecodedSet,
    combiner: Combiner,
    candidates: Candidates,
    decoder: Decoder,
    turbo: Turbo,
    effort: Effort,
    excess: float,
    budget: int,
    deadline: float,
    seconds_per_ue: float,
) -> int:
    """Try candidates, highest level first, and cancel the UEs that decode. Returns what is left of the budget of words.

    excess is the residual's energy over the noise's. The deadline comes seconds_per_ue sooner for each decoded UE,
    which leaves the time to report it.
    """
    counts, antennas = decoded.counts, len(decoded.block)
    start_round(candidates, decoded)
    measure_diagonals(combiner, decoded, excess)

    while budget > 0 and counts[ROWS] < len(decoded.basis):
        chosen = choose(candidates, decoded, excess, effort.reach)
        stop_at = deadline - counts[UES] * seconds_per_ue
        if chosen < 0 or now() > stop_at:
            break
        first_burst(candidates, decoded, chosen, effort.dither, budget, combiner.weights[0], turbo.heard)
        identity, found, words = follow(decoded, combiner, candidates, decoder, turbo, effort, budget, stop_at)
        budget -= words
        for index in range(counts[UES]):
            if decoded.ues[index].identity == identity:
                identity = NO_IDENTITY
        if identity == NO_IDENTITY:
            give_up(candidates, chosen, excess, not combiner.whitens)
            continue

        decoded.ues[counts[UES]].identity = identity
        _admit(decoded, combiner, decoder, turbo, effort.floor, found)
        excess -= antennas * (decoded.strengths[counts[ROWS] - 1] - 1)
        if excess <= effort.min_excess:
            break
        take_out(combiner, decoded)
        measure_diagonals(combiner, decoded, excess)
        lower_levels(candidates, decoded, combiner.weights[0])
    return budget
