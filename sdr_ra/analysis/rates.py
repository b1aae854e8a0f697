"""What to do about a recording whose sample rate is not the flowgraph's.

Two things can be behind that. The flowgraph's signal was *captured* at another rate, and has its own subcarrier spacing
still. Or the air interface itself was *clocked* at another rate, and has its own lengths in samples still.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from sdr_ra.air.numerology import Air
from sdr_ra.analysis.block_energy import block_energy, some_antennas
from sdr_ra.errors import UserError
from sdr_ra.recordings.base import RATE_TOLERANCE, Source
from sdr_ra.recordings.decimation import resample

MAX_FACTOR = 64
_LOOK_SLOTS = 20
_LOOK_SAMPLES = 1 << 21


def block_centre(air: Air) -> float:
    """In cycles per sample."""
    return air.middle_subcarrier / air.fft_size


def decimation_factor(source: Source, air: Air, note: Callable[[str], None]) -> int:
    """The whole multiple of the flowgraph's rate that the recording has. Any other rate is refused, with its cure."""
    rate = source.sample_rate or air.sample_rate
    factor = round(rate / air.sample_rate)
    is_whole = 1 <= factor <= MAX_FACTOR and abs(rate / (factor * air.sample_rate) - 1) <= RATE_TOLERANCE
    if is_whole and factor == 1:
        return 1
    as_captured, as_clocked = _evidence(source, air, rate)
    captured, clocked = _as_captured(air, rate), f"pass --set air.sample_rate={rate:.10g}"
    if is_whole and _stored_fft_size(source) != air.fft_size:
        note(f"{source.name} has {factor} times the flowgraph's rate: delays are in the flowgraph's samples")
        if as_clocked > 2 * as_captured:
            note(f"its spectrum suggests that the air interface itself ran at that rate: if so, {clocked}")
        return factor
    if as_clocked > 2 * as_captured or is_whole:
        cure = f"if it is this air interface at that rate, as its spectrum suggests, {clocked}"
    elif as_captured > 2 * as_clocked:
        cure = f"its spectrum suggests the flowgraph's signal, captured at that rate, so {captured}"
    elif max(-air.first_subcarrier, air.block_subcarriers.stop) / air.fft_size > rate / air.sample_rate / 2:
        cure = f"that is too low to capture the RA block, but if the air interface itself ran at that rate, {clocked}"
    else:
        cure = f"if the air interface ran at that rate, {clocked}; if it was only captured at that rate, {captured}"
    raise UserError(
        f"{source.name} has a sample rate of {rate:.10g} S/s, and the flowgraph has {air.sample_rate:.10g}: {cure}"
    )


def _stored_fft_size(source: Source) -> object:
    match source.settings.get("flowgraph"):
        case {"air": {"fft_size": size}}:
            return size
    return None


def _as_captured(air: Air, rate: float) -> str:
    """The settings that describe the same signal at this rate or at a whole fraction of it, if any do."""
    for factor in range(1, MAX_FACTOR + 1):
        ratio = rate / factor / air.sample_rate
        lengths = {key: getattr(air, key) * ratio for key in ("fft_size", "cp_len", "slot_len")}
        if all(abs(length - round(length)) <= RATE_TOLERANCE * length for length in lengths.values()):
            settings = {"sample_rate": rate / factor, **{key: round(length) for key, length in lengths.items()}}
            settings["max_delay"] = np.floor(100 * air.max_delay * ratio) / 100
            try:
                replace(air, **settings)  # That runs the checks.
            except UserError:
                continue
            return "pass " + " ".join(f"--set air.{key}={value:.10g}" for key, value in settings.items())
    fraction = (Fraction(air.sample_rate) / Fraction(rate)).limit_denominator(100_000)
    return f"resample it by {fraction.numerator}/{fraction.denominator} first, as no FFT size fits that rate"


def _evidence(source: Source, air: Air, rate: float) -> tuple[float, float]:
    """The most energy that the RA block holds near the start, if the signal was captured and if it was clocked so."""
    stretch, ratio = source.stretches()[0], air.sample_rate / rate
    if not 1 / MAX_FACTOR <= ratio <= MAX_FACTOR:
        return 0, 0
    wanted = _LOOK_SLOTS * air.slot_len
    count = min(stretch.count, round(wanted / min(ratio, 1)), round(_LOOK_SAMPLES / max(ratio, 1)))
    samples = some_antennas(source, stretch.time, count)
    captured = resample(samples, max(round(count * ratio), 1), block_centre(air))
    as_captured, as_clocked = (
        float(block_energy(air, each[:, :wanted]).max(initial=0)) for each in (captured, samples)
    )
    return as_captured, as_clocked
