"""How emulated UEs reach the air: on the loopback's shared clock, or through a radio that stands alone."""

import math
import time
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sdr_ra.air import beacon, broadcast
from sdr_ra.air.beacon import Announcement
from sdr_ra.air.levels import uplink_lsb_per_root_mw
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT
from sdr_ra.channel.links import Stream, generator
from sdr_ra.dsp.arrays import Complex, Ints, Real
from sdr_ra.emulation.world import make_world
from sdr_ra.live.loop_delay import measure_loop_delay
from sdr_ra.live.nodes.node import Node
from sdr_ra.live.radios import open_device, ue_shares
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.radio.base import Radio
from sdr_ra.radio.loopback import LoopbackRadio
from sdr_ra.ue import access
from sdr_ra.ue.population import ActiveUes
from sdr_ra.ue.sync import FrameClock, announcement_in, find_beacon, why_no_beacon
from sdr_ra.ue.waveform import Transmitter, to_grids

_COASTING_FRAMES = 3  # Beacons that may be missed in a row before the search starts again.
_SEARCH_CHANNELS = 4
_DEFAULT_GAIN_RANGE_DB = 12.0
_SEARCH_PATIENCE_S = 4.0
_SEARCH_PATIENCE_FRAMES = 50  # On an emulated air that runs slowly, a BS may take this many to calibrate.


class Beacon(NamedTuple):
    """What each selected UE made of the beacon."""

    announcement: Announcement
    snr: Real
    noise: Real


class Modem(ABC):
    """Offsets count samples from the start of the present frame. Arrays have a row for each selected UE."""

    radio: Radio
    users: int
    may_send = True
    reciprocal = True

    def __init__(self, node: Node) -> None:
        flowgraph = node.plan.flowgraph
        self._air, self._reporter = flowgraph.air, node.reporter
        timeline = Timeline(flowgraph)
        self._frame_len, self._access = timeline.frame_len, timeline.access
        self._transmitter = Transmitter(
            flowgraph.air, uplink_lsb_per_root_mw(flowgraph.air, flowgraph.ue.max_power_dbm)
        )

    @abstractmethod
    def next_frame(self) -> int:
        """Move on to the next frame that can still be used, and return its number."""

    @abstractmethod
    def select(self, attempts: ActiveUes) -> None:
        """Name this frame's UEs."""

    @abstractmethod
    def send(self, offset: int, bursts: Complex) -> None: ...

    @abstractmethod
    def hear(self, offset: int, symbols: int, subcarriers: Ints) -> Complex | None:
        """(UE, symbol, subcarrier), or None if the samples were lost."""

    @abstractmethod
    def hear_beacon(self) -> Beacon | None: ...

    @abstractmethod
    def truth(self) -> tuple[Real, Real, Real]:
        """Each UE's delay, its β / σ² per mW, and its CFO, for the scoring."""


class LoopbackModem(Modem):
    """Every active UE has a radio channel of its own, somewhere in the emulated cell."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        plan = node.plan
        self._world, self._seed, self._paced = make_world(plan.flowgraph, plan.seed), plan.seed, plan.paced
        self.radio = self._loopback = LoopbackRadio(
            plan.hardware.virtual.socket or "", True, 0, plan.flowgraph.cell.noise_lsb**2
        )
        self.users, self._frame = plan.flowgraph.cell.users, 0

    def next_frame(self) -> int:
        self._frame = max(
            self._frame + 1, (self.radio.now() - self._access) // self._frame_len + 1 if self._paced else 0
        )
        return self._frame

    def select(self, attempts: ActiveUes) -> None:
        self._links = self._world.draw(attempts.ue, generator(self._seed, Stream.LINKS, self._frame))
        self._loopback.select(self._frame, attempts.ue)

    def send(self, offset: int, bursts: Complex) -> None:
        if bursts.any():
            self.radio.write(self._frame * self._frame_len + offset, self._transmitter.one_each(bursts))

    def hear(self, offset: int, symbols: int, subcarriers: Ints) -> Complex | None:
        samples = self.radio.read(self._frame * self._frame_len + offset, self._air.span(symbols))
        return None if samples is None else to_grids(self._air, samples, symbols, subcarriers)

    def hear_beacon(self) -> Beacon | None:
        grids = self.hear(0, SYMBOLS_PER_SLOT, broadcast.band(self._air))
        if grids is None or not len(grids):
            return None
        power = beacon.measure(grids).power
        announcement, noise = announcement_in(grids, power), np.full(len(grids), self.radio.thermal_noise)
        self._reporter.counters["missed_beacons"] += announcement is None
        return Beacon(announcement, power / noise, noise) if announcement else None

    def truth(self) -> tuple[Real, Real, Real]:
        return self._links.delay_samples + self._links.echo_delay, self._links.gain, self._links.cfo


class StandaloneModem(Modem):
    """A radio with its own clock. UE u sends on channel u mod channels, with a delay and a gain of its own."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        plan, device = node.plan, node.plan.hardware.ue_radios[node.index]
        self._frequency, self.users = plan.hardware.frequency or 0.0, ue_shares(plan)[node.index]
        self._name, self.reciprocal = f"ue_radios.{node.index}", device.reciprocal
        self._lead = plan.lead_samples
        rng, count = generator(plan.seed, Stream.PLACES, node.index), max(self.users, 1)
        self._delays = np.resize(device.delays_samples or rng.uniform(0, self._air.max_delay, count), count)
        self._gains = 10 ** (np.resize(device.gains_db or rng.uniform(-_DEFAULT_GAIN_RANGE_DB, 0, count), count) / 10)
        self.radio = self._soapy = open_device(plan, device, True, node.index, node.reporter.note)
        node.exits.callback(self.radio.close)
        loop_delay = device.loop_delay_samples
        self._loop_delay = (
            measure_loop_delay(self._air, self.radio, node.reporter.note) if loop_delay is None else loop_delay
        )
        self._soapy.pause()
        self._clock: FrameClock | None = None
        self._missed = 0
        self._path_gain: Real = np.zeros(device.channels)

    def next_frame(self) -> int:
        if self._missed >= _COASTING_FRAMES:
            self._clock, self._missed = None, 0
            self._reporter.counters["beacon_losses"] += 1
            self._reporter.note("the UEs lost the beacon, and are searching for it")
        clock = self._clock = self._clock or self._search()
        earliest = self.radio.now() + self._lead
        clock.advance()
        while clock.locate(self._access - self._loop_delay)[0] < earliest:
            clock.advance()
        return clock.frame

    def select(self, attempts: ActiveUes) -> None:
        self._ues, self._channel = attempts.ue, attempts.ue % self.radio.channels

    def send(self, offset: int, bursts: Complex) -> None:
        if self._clock and bursts.any():
            start, fraction = self._clock.locate(offset - self._loop_delay)
            bursts = bursts * np.sqrt(self._gains[self._ues])[:, None, None]
            delays = self._delays[self._ues] + fraction
            self.radio.write(
                start, self._transmitter.shared(bursts, self._channel, self.radio.channels, delays, self._clock.cfo)
            )

    def hear(self, offset: int, symbols: int, subcarriers: Ints) -> Complex | None:
        grids = self._hear_channels(offset, symbols, subcarriers)
        return None if grids is None else grids[self._channel]

    def hear_beacon(self) -> Beacon | None:
        grids = self._hear_channels(0, SYMBOLS_PER_SLOT, broadcast.band(self._air))
        measured = None if grids is None else beacon.measure(grids)
        announcement = None if grids is None or measured is None else announcement_in(grids, measured.power)
        self.may_send = announcement is not None
        if measured is None or announcement is None or self._clock is None:
            self._missed += 1
            self._reporter.counters["missed_beacons"] += 1
            return None
        self._missed, self._clock.frame = 0, announcement.frame
        self._clock.correct(
            beacon.delay_samples(self._air, measured.slope.sum()), beacon.cfo(self._air, measured.phase_step.sum())
        )
        noise = np.maximum(measured.noise, 1e-3)
        self._path_gain = access.path_gain(measured.power / noise, announcement)
        return Beacon(announcement, (measured.power / noise)[self._channel], noise[self._channel])

    def truth(self) -> tuple[Real, Real, Real]:
        """The emulated delay, and the gain as the beacon showed it: the real ones are not known."""
        return (
            self._delays[self._ues],
            self._path_gain[self._channel] * self._gains[self._ues],
            np.zeros(len(self._ues)),
        )

    def _hear_channels(self, offset: int, symbols: int, subcarriers: Ints) -> Complex | None:
        assert self._clock is not None
        start, fraction = self._clock.locate(offset)
        samples = self.radio.read(start, self._air.span(symbols))
        return (
            None if samples is None else to_grids(self._air, samples, symbols, subcarriers, fraction, self._clock.cfo)
        )

    def _search(self) -> FrameClock:
        self.may_send, count = False, self._frame_len + 2 * self._air.slot_len
        began, warn_at = self.radio.now(), time.monotonic() + _SEARCH_PATIENCE_S
        while True:
            start = self.radio.now() + self._air.slot_len
            samples = self.radio.read(start, count)
            self._soapy.pause()  # A search takes longer than a radio's buffer lasts.
            if samples is not None and (sighting := find_beacon(self._air, samples[:_SEARCH_CHANNELS])):
                self._reporter.note("the UEs found the beacon", routine=True)
                return FrameClock(self._air, self._frame_len, self._frequency, start, sighting)
            if time.monotonic() > warn_at and start > began + _SEARCH_PATIENCE_FRAMES * self._frame_len:
                warning = f"{self._name} finds no beacon, and keeps searching: {why_no_beacon(self._air, samples)}"
                self._reporter.note(warning, "no beacon")
                warn_at = math.inf
            self._reporter.report_counts(self.radio.counters)
