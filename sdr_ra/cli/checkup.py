"""The checks behind `sdr-ra doctor`. None of them transmits."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdr_ra.bs.front_end import FrontEnd
from sdr_ra.dsp.arrays import CLIP_LEVEL, FULL_SCALE, Samples
from sdr_ra.emulation.emitting import emit_slots
from sdr_ra.errors import UserError
from sdr_ra.live.plan import Plan
from sdr_ra.protocols.stations import make_station
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.radio import soapy_api

_MIN_NOISE_LSB, _MAX_DC_DBFS, _MAX_SPREAD_DB = 1.0, -25.0, 20.0


class Finding(NamedTuple):
    check: str
    ok: bool
    detail: str
    """With the cure, if it failed."""


def check_library(needed: bool) -> Iterator[Finding]:
    try:
        names = [Path(module).stem.removeprefix("lib") for module in soapy_api.modules()]
    except UserError as error:
        yield Finding("SoapySDR", not needed, str(error) if needed else f"not needed for this hardware. {error}")
        return
    yield Finding("SoapySDR", True, f"ABI {soapy_api.abi_version()}")
    yield Finding(
        "modules", bool(names) or not needed, ", ".join(names) or "none: for USRPs, install soapysdr0.8-module-uhd"
    )


def check_levels(name: str, samples: Samples) -> Iterator[Finding]:
    signal = samples[..., 0] + 1j * samples[..., 1]
    rms, dc = signal.std(axis=1), np.abs(signal.mean(axis=1))
    for channel in range(len(signal)):
        level_dbfs, dc_dbfs = (20 * math.log10(max(value, 0.01) / FULL_SCALE) for value in (rms[channel], dc[channel]))
        fault = ""
        if np.abs(samples[channel].astype(int)).max() >= CLIP_LEVEL:
            fault = ": it clips, so lower rx_gain_db"
        elif rms[channel] < _MIN_NOISE_LSB:
            fault = ": its noise is under one step of the converter, so raise rx_gain_db, or check that the chain works"
        elif rms[channel] < np.median(rms) * 10 ** (-_MAX_SPREAD_DB / 20):
            fault = ": it is far weaker than the others, so check its cable and rx_antenna"
        elif dc_dbfs > _MAX_DC_DBFS:
            fault = ": its DC offset is large, so lower rx_gain_db or run the radio's DC calibration"
        yield Finding(
            f"{name} channel {channel}", not fault, f"level {level_dbfs:.1f} dBFS, DC {dc_dbfs:.1f} dBFS{fault}"
        )


def check_speed(plan: Plan) -> Iterator[Finding]:
    """The front end and the first burst's detection on an emulated slot, against the time to the answer."""
    flowgraph, timeline = plan.flowgraph, Timeline(plan.flowgraph)
    antennas, allowed_ms = flowgraph.cell.antennas, plan.allowed_ns()[timeline.access] / 1e6
    front_end = FrontEnd(flowgraph.air, flowgraph.bs, antennas, plan.threads)
    station, times_ms = make_station(flowgraph, antennas), []
    for samples, _ in emit_slots(flowgraph, 0, 15):
        began = time.perf_counter()
        station.access(front_end.demodulate(samples, timeline.first_burst_symbols))
        times_ms.append(1e3 * (time.perf_counter() - began))
    median_ms = float(np.median(times_ms))
    fits = median_ms < 0.5 * allowed_ms or not plan.paced
    cure = (
        ""
        if fits
        else ": that leaves too little, so lengthen the frame with --set frame.slots=20, or use fewer antennas"
    )
    yield Finding(
        "this host",
        fits,
        f"{median_ms:.2f} ms for a first burst on {antennas} antennas, of {allowed_ms:.2f} ms allowed{cure}",
    )
