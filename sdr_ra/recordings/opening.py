"""From the paths that a user gives to a recording, whatever its form."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

from sdr_ra.channel.settings import MAX_ANTENNAS
from sdr_ra.errors import UserError, require
from sdr_ra.files import expanded
from sdr_ra.recordings import gnuradio_in, sigmf_in
from sdr_ra.recordings.base import RATE_TOLERANCE, Source
from sdr_ra.recordings.containers import Opener
from sdr_ra.recordings.datatypes import datatype_name, parse_datatype
from sdr_ra.recordings.folders import DiskFolder
from sdr_ra.recordings.gnuradio_in import DETACHED
from sdr_ra.recordings.hints import LAYOUTS
from sdr_ra.recordings.hints import Hints as Hints
from sdr_ra.recordings.joining import join
from sdr_ra.recordings.sigmf_in import COLLECTION, DATA, JOURNAL, META

_STEM_ENDINGS = (COLLECTION, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", DATA)


@contextmanager
def open_recording(paths: list[Path], hints: Hints) -> Iterator[Source]:
    """Several paths are antennas side by side. Those that are files of one recording, as from take.sigmf-*, are one."""
    paths = [expanded(path) for path in paths]
    require(paths, "name at least one file")
    require(len(paths) <= 2 * MAX_ANTENNAS, f"{len(paths)} files are past the limit of {MAX_ANTENNAS} antennas")
    path, times = Counter(path.resolve() for path in paths).most_common(1)[0]
    require(times == 1, f"{path.name} is named {times} times: each file is an antenna or more, so name it once")
    antennas, rate = hints.antennas, hints.sample_rate
    require(
        antennas is None or 1 <= antennas <= MAX_ANTENNAS, f"--antennas must be from 1 to the limit of {MAX_ANTENNAS}"
    )
    require(rate is None or 1 <= rate < 1e15, f"--sample-rate must be in samples a second, not {rate}")
    require(hints.layout in (None, *LAYOUTS), f"--layout must be {' or '.join(LAYOUTS)}, not '{hints.layout}'")
    with ExitStack() as exits:
        opener, folder = Opener(hints, len(paths), exits), cache(DiskFolder)
        parts = _each_once([_open_one(folder(path.parent), path.name, hints, opener) for path in paths])
        source = parts[0] if len(parts) == 1 else join(parts, f"{paths[0]} and {len(parts) - 1} more")
        _apply_hints(source, hints, opener.used)
        others = [part.name for part in parts if not part.name.lower().endswith((META, COLLECTION))]
        if hints.verify and others:
            source.warnings.append(f"{others[0]} is not SigMF, so it has no core:sha512 to verify")
        require(source.stretches(), f"{source.name} holds no samples")
        yield source


def _open_one(folder: DiskFolder, name: str, hints: Hints, opener: Opener) -> Source:
    """Metadata beside a file comes before what its first bytes say."""
    if name.lower().endswith(COLLECTION):
        return sigmf_in.read_collection(folder, name, hints)
    ending = next((ending for ending in (META, DATA, JOURNAL, ".sigmf-", ".") if name.lower().endswith(ending)), "")
    stem, blob = name[: len(name) - len(ending)], folder.find(name)
    if folder.find(stem + META):
        return sigmf_in.read_recording(folder, stem, hints)
    if blob is None:
        for ending in _STEM_ENDINGS:
            if folder.find(stem + ending):
                return _open_one(folder, stem + ending, hints, opener)
        path = folder.where / name
        cause = "it is a folder" if path.is_dir() else "it is a pipe or a device" if path.exists() else None
        raise UserError(f"no recording at {path}: {cause or 'there is no such file'}")
    stem = Path(name).stem
    if folder.find(stem + META) and name in folder.text(stem + META):  # As its core:dataset.
        return sigmf_in.read_recording(folder, stem, hints)
    data_name = stem if name.endswith(DETACHED) else name
    if (headers := folder.find(data_name + DETACHED)) and gnuradio_in.has_header(headers.peek(0, 1024)):
        return gnuradio_in.read_file_meta(folder.open(data_name), headers, hints.ignore_dates)
    return opener.open(blob)


def _each_once(parts: list[Source]) -> list[Source]:
    """Without those whose samples an earlier or a larger one has too, as a Collection has its members'."""
    seen, kept = set[tuple[Path | int, int]](), set()
    for index, part in sorted(enumerate(parts), key=lambda item: -len(item[1].tracks)):
        places = {(track.blob.file, track.blob.start) for track in part.tracks}
        if not places <= seen:
            seen |= places
            kept.add(index)
    return [parts[index] for index in sorted(kept)]


def _apply_hints(source: Source, hints: Hints, used: set[str]) -> None:
    name, rate = source.name, source.sample_rate
    require(
        hints.antennas in (None, source.channels),
        f"{name} has {source.channels} antennas, not --antennas {hints.antennas}",
    )
    if rate and hints.sample_rate:
        require(
            abs(rate / hints.sample_rate - 1) <= RATE_TOLERANCE,
            f"{name} has a sample rate of {rate:.10g} S/s, not --sample-rate {hints.sample_rate:.10g}: "
            "leave the option out, or correct the file",
        )
    source.sample_rate = rate or hints.sample_rate
    for track in source.tracks if hints.datatype else ():
        require(
            track.dtype == parse_datatype(str(hints.datatype), "--datatype"),
            f"{track.blob.name} holds {datatype_name(track.dtype)}, not --datatype {hints.datatype}: "
            "leave the option out, or correct the file",
        )
    require(not hints.layout or "layout" in used, f"--layout is for raw files, and {name} gives its own")
    require(not hints.variable or "variable" in used, f"--variable is for .mat and .npz files, and {name} is not one")
