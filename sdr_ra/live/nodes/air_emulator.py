"""The air that loopback radios and virtual devices share."""

import itertools
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from sdr_ra.channel import bench
from sdr_ra.channel.links import Links, Stream, generator
from sdr_ra.channel.medium import Placement, Port
from sdr_ra.dsp.arrays import Ints, from_db
from sdr_ra.emulation.world import make_medium, make_world
from sdr_ra.errors import require
from sdr_ra.live.nodes.air_clock import AirClock, Listener
from sdr_ra.live.plan import Plan

_MAX_BUFFER_SAMPLES = 1 << 22


class EmulatedAir:
    """The medium, its clock, and a port for each radio of the plan."""

    def __init__(self, plan: Plan) -> None:
        flowgraph = plan.flowgraph
        self._plan, self._frame_len = plan, plan.frame_len
        self._world = make_world(flowgraph, plan.seed)
        self._links: dict[int, Links] = {}
        self._lock = threading.Lock()
        self._settled, self._arriving = threading.Condition(), 0
        self._first_beacon: float | None = None
        self._last_sounding: float | None = None
        self._history = 4 * self._frame_len if plan.paced else self._frame_len
        self._claimed_until: dict[Port, float] = {}
        self.epoch = round(time.time()) if plan.paced else 0
        self.ports = {
            (False, index): Port(False, slice(rows.start, rows.stop)) for index, rows in enumerate(plan.layout)
        }
        if plan.hardware.driver == "virtual":
            self._bench = self._set_up_bench()
            self._medium = make_medium(flowgraph, plan.seed, lambda time: self._bench.links, self._bench.coupling)
            self._medium.downlink_paths = self._bench.downlink_paths
        else:
            self.ports[True, 0] = Port(True, slice(0, flowgraph.cell.users))
            self._medium = make_medium(flowgraph, plan.seed, lambda time: self._links.get(time // self._frame_len))
        self._tuners = {port: generator(plan.seed, Stream.PHASE, *key) for key, port in self.ports.items()}
        rate = flowgraph.air.sample_rate * plan.hardware.speed if plan.paced else math.inf
        radios = len(plan.layout) + plan.ue_radios if plan.transmit else 0  # Radios that only listen wait for no other.
        self.clock = AirClock(rate, radios, 0.7 * flowgraph.air.slot_len * plan.paced)

    def warm_up(self) -> None:
        """Load the kernels, with a frame from before time began."""
        self.select(-9, np.arange(min(self._plan.flowgraph.cell.users, 1)))
        start = -9 * self._frame_len
        for port in self.ports.values():
            channels = len(self._medium.receive(port, start, 64))
            self._medium.transmit(port, start, np.zeros((channels, 64, 2), np.int16))
        for port in self.ports.values():
            self._medium.receive(port, start, 64)

    def select(self, frame: int, ues: Ints) -> None:
        links = self._world.draw(ues, generator(self._plan.seed, Stream.LINKS, frame))
        with self._lock:
            self._links = {kept: self._links[kept] for kept in self._links if kept > frame - 4} | {frame: links}

    def tune(self, port: Port) -> None:
        with self._lock:
            if port.chains:
                port.chains.tune(self._tuners[port])

    def describe(self, port: Port, is_usrp: bool, buffer_samples: int) -> None:
        with self._lock:
            port.has_switches = is_usrp
            if self._plan.paced:
                self._history = max(self._history, 2 * min(buffer_samples, _MAX_BUFFER_SAMPLES))

    def choose_antenna(self, port: Port, channel: int, second: bool) -> None:
        with self._lock:
            port.second_antennas = port.second_antennas - {channel} | ({channel} if second else set())
            self._bench.choose_antenna(port.is_ue, port.rows.start + channel, second)

    def claim(self, port: Port) -> bool:
        """Whether the radio was free. It is taken until it is released."""
        with self._lock:
            if free := self._claimed_until.get(port, 0) <= time.monotonic():
                self._claimed_until[port] = math.inf
            return free

    def release(self, port: Port, after_s: float) -> None:
        self._claimed_until[port] = time.monotonic() + after_s

    def write(self, port: Port, place: Placement, start: float, receive: Callable[[], np.ndarray]) -> bool:
        """Whether the burst is in time, as its request arrives.

        If it is, no read is rendered until it is on the air.
        """
        with self._settled:
            now = self.clock.now()
            self._arriving += 1
        try:
            samples = receive()
            if in_time := port.to_medium(start) >= now:
                with self._lock:
                    self._medium.forget(round(now) - self._history)
                    reaches_ues = port.is_ue or not self._in_outage(start, samples)
                    self._medium.transmit(port, start, samples, reaches_ues, place)
            return in_time
        finally:
            with self._settled:
                self._arriving -= 1
                self._settled.notify_all()

    def read(self, port: Port, listener: Listener, start: int, count: int, fraction: float) -> np.ndarray | None:
        self.clock.wait_until(listener, port.to_medium(start + count))
        if port.to_medium(start + count) < self.clock.now() - self._history // 2:
            return None
        with self._settled:
            self._settled.wait_for(lambda: not self._arriving, timeout=1 if self._plan.paced else None)
        with self._lock:
            return self._medium.receive(port, start, count, fraction)

    def _in_outage(self, time: float, samples: np.ndarray) -> bool:
        if self._first_beacon is None:  # A calibration sounds one antenna at a time, and a beacon takes several.
            peaks = np.abs(samples).max(axis=(1, 2), initial=0)
            senders = np.count_nonzero(peaks > peaks.max() // 4) + (time == self._last_sounding)
            if senders < min(2, self._plan.antennas):
                self._last_sounding = time if senders else self._last_sounding
                return False
            self._first_beacon = time
        frame = (time - self._first_beacon + self._plan.flowgraph.air.slot_len // 2) // self._frame_len
        return any(0 <= frame - outage.frame < outage.frames for outage in self._plan.hardware.virtual.outages)

    def _set_up_bench(self) -> bench.Bench:
        flowgraph, hardware, rng = (
            self._plan.flowgraph,
            self._plan.hardware,
            generator(self._plan.seed, Stream.ARRAY, 1),
        )
        settings, air = hardware.virtual, flowgraph.air
        require(hardware.frequency, "the virtual device needs a frequency, to turn its clock's error into a CFO")
        loop, spread = settings.loop_delay_share * air.fft_size, settings.chain_delay_samples * air.fft_size / 1024
        carrier = (hardware.frequency or 0) / air.sample_rate
        for port in self.ports.values():
            port.chains = bench.draw_chains(
                rng, port.rows.stop - port.rows.start, loop, spread, settings.chain_gain_db, 0, carrier
            )
        first = 0
        for index, (radio, ppm) in enumerate(zip(hardware.ue_radios, itertools.cycle(settings.ue_clock_ppm or (0,)))):
            chains = bench.draw_chains(rng, radio.channels, 0.7 * loop, 0, settings.chain_gain_db, ppm, carrier)
            self.ports[True, index] = Port(True, slice(first, first + radio.channels), chains)
            first += radio.channels
        return bench.Bench(rng, self._world, first, from_db(settings.snr_db - flowgraph.ue.max_power_dbm))
