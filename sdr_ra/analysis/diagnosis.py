"""Why no UE was found, in words: what `detect`, `run` and `doctor` say of the air. None of it runs in real time.

A note names its subject, and after a colon says what was seen and what to try.
"""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from sdr_ra.air.numerology import Air
from sdr_ra.analysis.alignment import Alignment, Search
from sdr_ra.analysis.spectrum import Spectrum, as_signal, some_antennas
from sdr_ra.bs.front_end import FrontEnd
from sdr_ra.config.flowgraph import Flowgraph
from sdr_ra.dsp.arrays import Samples
from sdr_ra.protocols.timeline import Timeline

SWAPPED = "I and Q are swapped: the UEs lie at the block's mirror, so "
_NEAR = 6  # Widths of the block, on each side of it.
_MAX_CAPTURES = 8
_front_end = functools.lru_cache(maxsize=1)(FrontEnd)


def diagnose(flowgraph: Flowgraph, captures: Sequence[Samples], timed: bool = True) -> list[str]:
    """Notes on a few (antenna, sample, 2) captures from a radio, and none if the air is clean or empty.

    Each is at least a slot long, and if `timed` it starts with an access slot. Bursts that have left their slot can be
    found as far as the captures reach. One thread may call it at a time, since its receivers are cached.
    """
    air, timeline = flowgraph.air, Timeline(flowgraph)
    if not captures:
        return []
    captures, length = captures[-_MAX_CAPTURES:], min(capture.shape[1] for capture in captures)
    notes = _converter_notes(flowgraph, captures)
    signal = as_signal(air, np.stack([some_antennas(capture)[:, :length] for capture in captures]))
    reach = max(length - air.span(timeline.first_burst_symbols), air.slot_len // 2)
    lead = air.slot_len // 2
    search = Search(flowgraph, np.pad(signal, ((0, 0), (0, 0), (lead, lead))), lead, reach)
    found = search.best()
    if found:
        if found.shift > timeline.frame_len / 2:
            found = found._replace(shift=found.shift - timeline.frame_len)
        notes += [SWAPPED + "check the radio's or the stream's sample format"] * found.swapped
        cure = "give the radios one reference clock, or check their frequency"
        notes += [f"{cfo_note(air, found.cfo)}: {cure}"] * bool(found.cfo)
        cure = "calibrate the radios' delay, or if samples were lost without a tag, restart the stream"
        notes += [f"{timing_note(air, found)}: {cure}"] * bool(found.shift and timed)
    elif not search.users:
        symbols = timeline.first_burst_symbols if timed else length // air.symbol_len
        spectrum = Spectrum(air, signal[..., : air.span(symbols)])
        notes += filter(None, [block_note(flowgraph, spectrum) or nearby_note(flowgraph, spectrum)])
    return notes


def cfo_note(air: Air, cfo: float) -> str:
    hertz = abs(cfo) * air.sample_rate / air.fft_size
    side = "high" if cfo > 0 else "low"
    return f"the frequency is off: all bursts are {abs(cfo):.3f} subcarriers ({hertz:.0f} Hz) {side}"


def timing_note(air: Air, found: Alignment) -> str:
    doubt = f", or {air.fft_size / air.subcarriers:.0f} more or less with other frequency codes" * found.ambiguous
    side = "late" if found.shift > 0 else "early"
    return f"the timing is off: bursts come about {abs(found.shift)} samples {side}{doubt}"


def clipping_note(count: int) -> str:
    return (
        f"samples are clipped: {count} lie at the converter's rail, which can hide UEs or fake them, so use less gain"
    )


def block_note(flowgraph: Flowgraph, spectrum: Spectrum) -> str | None:
    """On a block that holds energy and gave no UE."""
    air = flowgraph.air
    if spectrum.block < spectrum.loud():
        return None
    if tone := _tone(air, spectrum):
        return f"{tone}, and is no UE. If UEs are missed, retune or move the block with air.first_subcarrier"
    return (
        f"the block holds energy that gives no UE: it is {_db(spectrum.block - 1)} over the noise. Check that the "
        "senders use this flowgraph's protocol, air settings and timing, that they are not too many for the array, and "
        "that nothing else uses the block"
    )


def doubt_note(flowgraph: Flowgraph, spectrum: Spectrum) -> str | None:
    """On what Step 1, which has no CRC, may have taken for the UEs that it found."""
    if flowgraph.bs.detector == "mdl" and (tone := _tone(flowgraph.air, spectrum)):
        return f"{tone}, and plain MDL takes it for UEs. Pass --set bs.detector=robust"
    if spectrum.skirt > max(2 * spectrum.loud(), spectrum.block / 2):
        return (
            f"the block's neighbours are loud: they are {_db(spectrum.skirt - 1)} over the noise. If they keep another "
            "timing, their leakage can pass for UEs on frequency code 0. Move the block, or use one-shot"
        )
    return None


def _tone(air: Air, spectrum: Spectrum) -> str | None:
    """A tone has most of its energy on the two subcarriers around it."""
    levels = spectrum.levels.take(np.arange(-1, air.subcarriers + 1) + air.first_subcarrier, mode="wrap") - 1
    pairs = levels[1:] + levels[:-1]
    low = int(np.argmax(pairs))
    if air.subcarriers < 6 or spectrum.block < spectrum.loud() or pairs[low] < 0.7 * levels.sum():
        return None
    amplitudes = np.sqrt(np.maximum(levels[low : low + 2], 0))
    place = air.first_subcarrier - 1 + low + amplitudes[1] / amplitudes.sum()
    return f"the block holds a tone: it lies at subcarrier {place:.1f}, {_db(levels.sum())} over the noise"


def nearby_note(flowgraph: Flowgraph, spectrum: Spectrum) -> str | None:
    """On energy around a block that gave no UE."""
    air = flowgraph.air
    if 0 < spectrum.block < 0.3 and not Timeline(flowgraph).protocol.identity_first:
        return (
            f"the band around the block is busy: it is {_db(1 / spectrum.block)} louder than the block, so Step 1 "
            "takes it for the noise and misses UEs. Leave subcarriers near the block empty, or use one-shot"
        )
    offsets = np.arange(-_NEAR * air.subcarriers, _NEAR * air.subcarriers + 1)
    levels = spectrum.moved_block(offsets)
    if spectrum.mirror > max(spectrum.loud(), levels.max() / 2):
        return (
            f"the block's mirror holds energy that gives no UE: it is {_db(spectrum.mirror - 1)} over the noise. "
            "If that is the UEs, I and Q are swapped and something else is wrong as well"
        )
    if levels.max() > spectrum.loud():
        first = air.first_subcarrier + int(offsets[np.argmax(levels)])
        return (
            f"the block is empty, and the band near it is not: subcarriers {first} to {first + air.subcarriers - 1} "
            f"are {_db(levels.max() - 1)} over the noise. If that is the UEs, "
            "check the frequency and air.first_subcarrier"
        )
    return None


def listed(numbers: Iterable[int], most: int = 12) -> str:
    ordered = sorted(numbers)
    return ", ".join(map(str, ordered[:most])) + f" and {len(ordered) - most} more" * (len(ordered) > most)


def not_finite_antennas(samples: Samples) -> list[int]:
    return [] if samples.dtype.kind != "f" else np.flatnonzero(~np.isfinite(samples).all(axis=(1, 2))).tolist()


def clipped_samples(flowgraph: Flowgraph, samples: Samples) -> int:
    """In the FFT windows of a first burst."""
    pairs = samples if samples.dtype == np.int16 else samples.astype(np.float32)
    front_end = _front_end(flowgraph.air, flowgraph.bs, len(samples))
    return int(front_end.demodulate(pairs, Timeline(flowgraph).first_burst_symbols).clipped.sum())


def _converter_notes(flowgraph: Flowgraph, captures: Sequence[Samples]) -> list[str]:
    clipped = sum(clipped_samples(flowgraph, capture) for capture in captures)
    spoiled = {antenna for capture in captures for antenna in not_finite_antennas(capture)}
    notes = [clipping_note(clipped)] * bool(clipped)
    return notes + [f"samples are NaN or infinite: antennas {listed(spoiled)} hold some, so check their source"] * bool(
        spoiled
    )


def _db(ratio: float) -> str:
    return f"{10 * math.log10(max(ratio, 1e-3)):.0f} dB"
