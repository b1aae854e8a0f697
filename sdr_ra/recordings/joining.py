"""Several recordings as one array: on one time axis, and at one scale."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from sdr_ra.errors import require
from sdr_ra.recordings.base import RATE_TOLERANCE, Source, Stretch, Track, extend
from sdr_ra.recordings.datatypes import datatype_name

_COARSEST_TICK_NS = 1000
_PROBE_SAMPLES = 1 << 14
_IGNORE = "if they were sampled together, pass --ignore-dates"


def join(parts: list[Source], name: str) -> Source:
    """Recordings of the same stretch of time, side by side."""
    for part in parts:
        require(all(track.stretches for track in part.tracks), f"{part.name} holds no samples")
    if all(isinstance(part.settings.get("first_antenna"), int) for part in parts):
        parts = sorted(parts, key=lambda part: part.settings["first_antenna"])  # A shell puts take-10 before take-2.
    rates = sorted({part.sample_rate for part in parts if part.sample_rate})
    require(
        not rates or rates[-1] / rates[0] - 1 <= RATE_TOLERANCE,
        f"the parts of {name} have different sample rates: {', '.join(f'{rate:.10g}' for rate in rates[:4])}",
    )
    warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))
    tracks = [track for part in parts for track in part.tracks]
    joined = replace(parts[0], name=name, tracks=tracks, sample_rate=rates[0] if rates else None, warnings=warnings)
    _check_distinct(joined)
    if _dates_disagree(tracks):
        _align_by_date(joined)
    elif len({sum(stretch.count for stretch in track.stretches) for track in tracks}) > 1:
        warnings.append(f"the parts of {name} differ in length: only the samples that all of them have are used")
    _match_scales(joined)
    return joined


def _check_distinct(source: Source) -> None:
    """Noise makes every antenna's samples its own, so a likeness means one file under two names."""
    seen: dict[bytes, Track] = {}
    for track in source.tracks:
        first = track.read(track.stretches[0].position, min(track.stretches[0].count, 256))
        twin = seen.setdefault(first.tobytes(), track) if np.any(first != first[:, :1]) else track
        if twin is not track:
            message = f"{twin.blob.name} and {track.blob.name} begin with the same samples: is one a copy of the other?"
            require(track.channels == 1 and twin.blob != track.blob, f"{message} Name each recording once")
            source.warnings.append(message)


def _anchors(track: Track) -> list[Stretch]:
    """The stretches that nothing but a date places."""
    return [stretch for index, stretch in enumerate(track.stretches) if index == 0 or not stretch.exact]


def _dates_disagree(tracks: list[Track]) -> bool:
    anchors = [_anchors(track) for track in tracks]
    if len({tuple(stretch.time for stretch in each[1:]) for each in anchors}) > 1:
        return True
    counted = any(track.stretches[0].time for track in tracks)  # A shared sample count is better than any date.
    tick = max(track.date_tick_ns for track in tracks)
    for together in list(zip(*anchors, strict=True))[counted:]:
        dates = [stretch.date_ns for stretch in together if stretch.date_ns is not None]
        if dates and max(dates) - min(dates) >= tick:
            return True
    return False


def _align_by_date(source: Source) -> None:
    """Time 0 becomes the first track's first sample."""
    rate, tick = source.sample_rate, max(track.date_tick_ns for track in source.tracks)
    dated = all(stretch.date_ns is not None for track in source.tracks for stretch in _anchors(track))
    require(
        rate and dated and tick <= _COARSEST_TICK_NS,
        f"the parts of {source.name} start or pause at different times, and core:datetime is too coarse to align "
        f"them: give each capture a core:global_index, or {_IGNORE}",
    )
    assert rate is not None
    zero = source.tracks[0].stretches[0].date_ns or 0
    for track in source.tracks:
        placed, shift = list[Stretch](), 0
        for stretch in track.stretches:
            if not placed or not stretch.exact:
                time = round(((stretch.date_ns or 0) - zero) * rate / 1e9)
                shift = max(time, placed[-1].end if placed else time) - stretch.time
            extend(placed, stretch._replace(time=stretch.time + shift, exact=True))
        track.stretches = placed
    require(source.stretches(), f"by core:datetime, the parts of {source.name} do not overlap in time: {_IGNORE}")
    source.origin, starts = 0, [track.stretches[0].time for track in source.tracks]
    source.warnings.append(
        f"the parts of {source.name} start up to {max(starts) - min(starts)} samples apart or pause at different "
        f"times, so they are aligned by core:datetime, which is good to {max(tick * rate / 1e9, 1):.0f} in samples. "
        f"Sample 0 is the first part's; {_IGNORE}"
    )


def _match_scales(source: Source) -> None:
    """No file says what a float is in a converter's steps, so the datatypes are brought to one noise floor."""
    groups = defaultdict(list)
    for track in source.tracks:
        kind = "f" if track.dtype.kind == "f" else "i"
        groups[kind, 0 if kind == "f" else track.dtype.itemsize].append(track)
    if len(groups) == 1:
        return
    floors = [float(np.median([_noise_floor(track) for track in tracks])) for tracks in groups.values()]
    names = " and ".join(datatype_name(tracks[0].dtype) for tracks in groups.values())
    require(
        all(0 < floor < np.inf for floor in floors),
        f"the parts of {source.name} mix {names}, and have no noise to match their scales by: save them as one type",
    )
    for tracks, floor in zip(groups.values(), floors, strict=True):
        for track in tracks:
            track.gain = floors[0] / floor
    source.warnings.append(f"the parts of {source.name} mix {names}, so they are scaled to the same noise floor")


def _noise_floor(track: Track) -> float:
    """The median magnitude across the spectrum, for each root sample, without an earlier join's gain."""
    stretch = max(track.stretches, key=lambda stretch: stretch.count)
    samples = replace(track, gain=None).read(stretch.position, min(stretch.count, _PROBE_SAMPLES))
    with np.errstate(all="ignore"):
        signal = np.ascontiguousarray(samples, float).view(complex)[..., 0]
        return float(np.median(np.abs(np.fft.fft(signal * np.hanning(signal.shape[1]), norm="ortho"))))
