"""A calibration on disk, with the tuning that it was measured at."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from sdr_ra.air.numerology import Air
from sdr_ra.bs.calibration import Calibration
from sdr_ra.config.flowgraph import Flowgraph
from sdr_ra.errors import UserError, require
from sdr_ra.files import read_text, replace_file
from sdr_ra.radio.settings import Hardware

FORMAT, FORMAT_VERSION = "sdr-ra calibration", 1
_MAX_BYTES = 4 << 20


class _Label(Struct):
    format: str
    version: int


class _Stored(_Label):
    measured_at: str
    tuning: dict[str, Any]
    calibration: Calibration


def tuning(flowgraph: Flowgraph, hardware: Hardware) -> dict[str, Any]:
    """The settings that a calibration depends on."""
    keys = ("args", "channels", "rx_gain_db", "tx_gain_db", "master_clock_rate")
    radios = {
        f"bs_radios.{index}.{key}": getattr(radio, key)
        for index, radio in enumerate(hardware.bs_radios)
        for key in keys
    }
    return {"frequency": hardware.frequency, **_air_tuning(flowgraph.air), **radios}


def _air_tuning(air: Air) -> dict[str, Any]:
    middle_hz = air.middle_subcarrier * air.sample_rate / air.fft_size
    return {"sample_rate": air.sample_rate, "block_offset_hz": middle_hz}


def save_calibration(path: Path, flowgraph: Flowgraph, hardware: Hardware, calibration: Calibration) -> None:
    stored = _Stored(
        FORMAT,
        FORMAT_VERSION,
        datetime.now(UTC).isoformat(timespec="seconds"),
        tuning(flowgraph, hardware),
        calibration,
    )
    replace_file(path, msgspec.json.format(msgspec.json.encode(stored)) + b"\n")


def load_calibration(path: Path, flowgraph: Flowgraph, hardware: Hardware) -> tuple[Calibration, list[str]]:
    """The calibration, and a warning for each way in which this run is tuned differently."""
    return _read(path, tuning(flowgraph, hardware), hardware.layout(flowgraph.cell.antennas)[-1].stop)


def read_calibration(path: Path, air: Air, antennas: int) -> tuple[Calibration, list[str]]:
    """Likewise, for samples whose radios are not known."""
    return _read(path, _air_tuning(air), antennas)


def _read(path: Path, settings: dict[str, Any], antennas: int) -> tuple[Calibration, list[str]]:
    text = read_text(path, _MAX_BYTES)
    try:
        label = msgspec.json.decode(text, type=_Label, strict=False)
        require(label.format == FORMAT, f"its format is {label.format[:40]!r}")
        require(
            label.version == FORMAT_VERSION,
            f"it has version {label.version}, and this sdr-ra reads version {FORMAT_VERSION}",
        )
        stored = msgspec.json.decode(text, type=_Stored, strict=False)
    except (msgspec.MsgspecError, UserError) as error:
        raise UserError(
            f"{path} is not a calibration that can be used ({error}): make one with `sdr-ra calibrate`"
        ) from error
    measured = len(stored.calibration.reciprocity)
    require(
        measured == antennas,
        f"{path} calibrates {measured} antennas, and this array has {antennas}: run `sdr-ra calibrate` again",
    )
    warnings = [
        f"{path} does not match this tuning: it was measured with {key} = {stored.tuning.get(key)}, not {value}"
        for key, value in settings.items()
        if stored.tuning.get(key) != value
    ]
    return stored.calibration, warnings
