"""Making a protocol's base station, and warming it up so that its kernels are loaded before the first deadline."""

import dataclasses
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from sdr_ra.air.burst import bursts
from sdr_ra.air.grant import grant_entries
from sdr_ra.bs.calibration import Calibration
from sdr_ra.bs.front_end import Uplink
from sdr_ra.bs.settings import Bs
from sdr_ra.bs.station import BaseStation
from sdr_ra.bs.step1 import PUBLISHED, Estimators
from sdr_ra.channel.fading import gaussian
from sdr_ra.dsp.stopwatch import IDLE, Stopwatch
from sdr_ra.errors import require
from sdr_ra.protocols.base import Outcome
from sdr_ra.protocols.registry import PROTOCOLS
from sdr_ra.protocols.timeline import FrameSettings, Timeline
from sdr_ra.user_code import DetectorFunction


class StationSettings(FrameSettings, Protocol):
    """The part of a flowgraph that a base station needs."""

    @property
    def bs(self) -> Bs: ...


def make_station(
    flowgraph: StationSettings,
    antennas: int,
    *,
    calibration: Calibration | None = None,
    estimators: Estimators = PUBLISHED,
    detector: DetectorFunction | None = None,
    watch: Stopwatch = IDLE,
) -> BaseStation:
    """A user's detector takes the place of the protocol's own."""
    protocol, air, bs = PROTOCOLS[flowgraph.protocol], flowgraph.air, flowgraph.bs
    if detector is not None:
        require(callable(detector), f"detector must be a function from a block to Users, not {detector!r:.40}")
        require(
            protocol.on_air, f"'{flowgraph.protocol}' is a baseline, and takes no detector: use three-step or one-shot"
        )
        require(estimators == PUBLISHED, "give a detector or estimators, not both: estimators are part of ours")
    return protocol.station_kind(
        air,
        bs,
        antennas,
        calibration=calibration,
        estimators=estimators,
        detector=protocol.detector(air, bs) if detector is None else None,
        user_detector=detector,
        watch=watch,
    )


def warm_up(
    flowgraph: StationSettings, antennas: int, first_burst_only: bool = False, also: BaseStation | None = None
) -> None:
    """Put made-up frames through a station of its own, and their first bursts `also` through this one."""
    protocol, air, rng = PROTOCOLS[flowgraph.protocol], flowgraph.air, np.random.default_rng(0)
    lenient = replace(flowgraph.bs, delta_low=0.0, delta_high=1e30)
    station = protocol.station_kind(air, lenient, antennas, detector=protocol.detector(air, lenient))
    sent = bursts(air, np.zeros(2, np.int64), np.arange(2), np.arange(2))
    signal = np.tensordot(10 * gaussian(rng, antennas, 2), sent, 1)
    # One slot has an antenna missing. One has no identities, to reach the paths that a clean decode skips.
    for symbols, present in ((None, None), (None, np.arange(antennas) >= min(1, antennas - 1)), (air.time_codes, None)):
        block = gaussian(rng, *signal.shape)
        block[:, :symbols] += signal[:, :symbols]
        uplink = Uplink(block, np.full(antennas, 0.5), np.zeros(antennas, np.int64), present)
        first = dataclasses.replace(uplink, block=block[:, : Timeline(flowgraph).first_burst_symbols].copy())
        if also and present is None:
            also.access(first)
        side = protocol.bs_side(station, station.access(first))
        answer = None if first_burst_only else next(side)
        while answer is not None and not isinstance(answer, Outcome):
            answer = side.send(uplink)
        if answer is not None:
            grant_entries(air, answer.detected.identity, answer.detected.delay_samples, answer.admitted)
