"""A front end's process: one Python thread that runs each frame to completion, in the order of the air.

    listen to an uplink slot -> the BS -> send its answer      for each of the protocol's exchanges
    send the next beacon

The beacon is made here, from the BS's last announcement, so that it goes out whatever became of the frame before.
Making it, and reporting, wait for the longest idle time, which is before the frame's last uplink slot.
"""

import math
import secrets
import time
from typing import Any

import numpy as np

from sdr_ra.bs.front_end import FrontEnd, Uplink, noise_bin_shape
from sdr_ra.dsp.arrays import Samples
from sdr_ra.dsp.stopwatch import Stopwatch
from sdr_ra.live import sampler
from sdr_ra.live.assistant import Assistant
from sdr_ra.live.bs_ports import BsPort, LocalBs, RemoteBs
from sdr_ra.live.burst_writer import BurstMaker, BurstWriter
from sdr_ra.live.nodes.node import Node
from sdr_ra.live.orders import Orders
from sdr_ra.live.pace import Pace
from sdr_ra.live.pieces import make_board
from sdr_ra.live.playback import open_playback
from sdr_ra.live.radios import open_bs_radio
from sdr_ra.live.recording import start_recorder
from sdr_ra.live.sampler import Sampler
from sdr_ra.live.slot_reader import SlotReader
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.scoring.events import Passed, Timed
from sdr_ra.stream.assembler import digest
from sdr_ra.stream.messages import Blocks, Hello, Setup, Transmit

_MAX_LISTED_FRAMES = 5000  # Of those skipped in one stall.


class FrontEndNode:
    def __init__(self, node: Node) -> None:
        plan = self._plan = node.plan
        self._node, self._reporter, self._antennas = node, node.reporter, plan.layout[node.index]
        self._air, self._timeline = plan.flowgraph.air, Timeline(plan.flowgraph)
        self._allowed_ns, self._usable_ns = plan.allowed_ns(), plan.usable_ns()
        self._digest, self._session, self._watch = digest(plan.shared_settings()), secrets.randbits(60), Stopwatch()
        self._maker = BurstMaker(plan, self._antennas) if plan.transmit else None
        front_end = FrontEnd(self._air, plan.flowgraph.bs, len(self._antennas), plan.threads)
        if plan.threads < plan.hardware.threads:
            node.reporter.note("hardware.threads has no effect in real time: to use more cores, add front ends")
        self._shared_bins: Any = noise_bin_shape(self._air, plan.flowgraph.bs) if len(plan.layout) > 1 else None
        silence = np.zeros((len(self._antennas), self._air.slot_len, 2), plan.sample_type)
        for layout in [silence, *[silence[:, :-1]] * (plan.profile is not None and not plan.profile.through_driver)]:
            front_end.demodulate(layout, self._timeline.first_burst_symbols)
        self._bs: BsPort = LocalBs(node) if node.carries_bs else RemoteBs(node)

        note = node.reporter.note
        self._radio = radio = open_playback(plan, node.index) if plan.profile else open_bs_radio(plan, node.index, note)
        node.exits.callback(radio.close)
        self._recorder = start_recorder(plan, node.index, note) if plan.record else None
        if self._recorder:
            node.exits.callback(self._recorder.close)
        self._pace, board = Pace(plan, radio), make_board(plan, radio.channels)
        self._reader = SlotReader(plan, front_end, radio, self._pace, self._watch, board)
        self._writer = BurstWriter(plan, self._maker, radio, self._pace, self._watch, board) if self._maker else None
        self._sampler = Sampler(plan, radio, node.reporter)
        self._assistant = Assistant()
        if node.carries_bs and self._maker and front_end.tables:  # A BS in its own process needs the other core.
            self._assistant.hire(radio, board, front_end.tables, self._maker.modulator.tables)
        self._pace.core = core = node.ready()
        self._bs.spins = core.spins
        self._assistant.keep_off(core)
        self._choose_samples()

        self._orders, self._shift = Orders(self._maker), 0
        self._kept: list[tuple[int, Samples]] = []
        self._read_ns = self._heard_ns = 0.0

    def run(self) -> None:
        frame = self._first_frame()
        if self._plan.steady and self._radio.transmits:
            self._reader.try_out((frame - 1) * self._timeline.frame_len + self._timeline.access)
        self._passed, unreported = Passed(frame), None
        self._send_beacon(frame)
        while True:
            granted = False
            for offset in self._timeline.uplinks:
                if offset == self._timeline.last_uplink:
                    self._rest(frame, unreported)
                granted = self._exchange(frame, offset)
            if not granted:  # A grant leaves no time for this before the beacon.
                self._orders.apply_setup()
            self._send_beacon(frame + 1)
            following = self._next_frame(frame)
            if following > frame + 1:
                if self._writer and self._orders.announcement(frame):
                    self._passed.late_beacons += range(frame + 2, min(following, frame + _MAX_LISTED_FRAMES))
                self._send_beacon(following)
            self._hand_on_samples(empty=self._passed.heard and bool(self._orders.announcement(frame)) and not granted)
            frame = self._first_frame() if self._orders.shift != self._shift else following
            self._passed, unreported = Passed(frame), self._passed
            if not self._plan.steady:  # There is no hurry, and no next frame need come for this one to be told.
                self._report(unreported)
                unreported = None

    def _first_frame(self) -> int:
        """The first frame that the radio can be ready for. In lockstep, the BS names one that all front ends can."""
        while True:
            self._radio.shift_time(self._orders.shift - self._shift)
            self._shift = self._orders.shift
            self._pace.start_again()
            earliest = self._radio.now() + self._radio.start_margin
            frame = -(-earliest // self._timeline.frame_len) + self._radio.transmits
            self._bs.hello = Hello(
                first_antenna=self._antennas.start,
                antennas=len(self._antennas),
                settings=self._plan.shared_settings(),
                first_frame=frame,
                thermal_noise=self._radio.thermal_noise,
                shift=self._shift,
            )
            if self._plan.paced:
                return frame
            while self._orders.shift == self._shift and (message := self._bs.receive(math.inf)):
                self._orders.take(message, frame)
                if isinstance(message[0], Setup):
                    self._orders.apply_setup()
                    return message[0].first_frame or frame

    def _next_frame(self, frame: int) -> int:
        """The next one, or after a stall the first whose access slot can still be answered."""
        timeline, access = self._timeline, self._timeline.access
        end = (frame + 1) * timeline.frame_len + access + self._air.span(timeline.first_burst_symbols)
        heard_ns = self._pace.checked_wall_ns(end, self._usable_ns[access])
        overdue_ns = max(time.monotonic_ns() - heard_ns - self._usable_ns[access], 0)
        return frame + 1 + math.ceil(overdue_ns / self._plan.wall_ns(timeline.frame_len))

    def _exchange(self, frame: int, offset: int) -> bool:
        """Listen to a slot, and send the BS's answer. Returns whether there was one to send."""
        start = frame * self._timeline.frame_len + offset
        self._sound(start)
        uplink = self._listen(start, offset)
        header = Blocks(
            first_antenna=self._antennas.start,
            antennas=len(self._antennas),
            time=start,
            symbols=self._timeline.uplinks[offset] if uplink else 0,
            subcarriers=self._air.subcarriers,
            digest=self._digest,
            heard_ns=max(round(self._heard_ns), 0),
            session=self._session,
            overflows=self._radio.counters["overflows"],
            shift=self._shift,
            noise_bins=self._shared_bins,
        )
        asked = self._bs.send(header, uplink) and uplink is not None
        due_ns = self._heard_ns + self._allowed_ns[offset] if self._plan.paced else math.inf
        answer = self._await_answer(start, due_ns if asked else 0)
        sent = False
        if uplink and answer:
            sent = self._send_answer(frame, offset, *answer)
        elif self._orders.announcement(frame) and self._writer:
            self._passed.late_answers.append(frame)
        if uplink and (samples := self._reader.whole_slot(start)) is not None:
            self._kept.append((start, samples))
            self._sampler.add(start, samples)
        return sent

    def _listen(self, start: int, offset: int) -> Uplink | None:
        """A slot that could no longer be answered once it was read is left, to spare the beacon."""
        end = start + self._air.span(self._timeline.uplinks[offset])
        self._sampler.read_up_to(start)
        self._radio.prepare(start)
        if offset == self._timeline.last_uplink:
            self._get_ready(start)
        self._watch.collect()
        patience_ns = self._usable_ns[offset] - self._read_ns
        if time.monotonic_ns() > (heard_ns := self._pace.checked_wall_ns(end, patience_ns)) + patience_ns:
            self._heard_ns, self._read_ns = heard_ns - self._read_ns, self._read_ns / 2
            self._passed.heard = True  # The fault is not the radio's.
            return None
        uplink = self._reader.read(start)
        if uplink is None:
            self._reporter.counters["lost_slots"] += 1
            if self._plan.hardware.driver != "gnuradio":  # Its time moves only as it is read.
                self._pace.wait_for(end)
        self._heard_ns = min(self._pace.checked_wall_ns(end, self._usable_ns[offset]), time.monotonic_ns())
        self._read_ns = min(sum(self._watch.stages_ns.values()), self._allowed_ns[offset] / 2)
        self._passed.heard |= uplink is not None
        return uplink

    def _await_answer(self, start: int, until_ns: float) -> tuple[Transmit, list[np.ndarray]] | None:
        while message := self._bs.receive(until_ns):
            self._orders.take(message, self._passed.frame)
            self._passed.answered |= isinstance(message[0], Transmit)
            if isinstance(message[0], Transmit) and message[0].answers == start:
                return message[0], message[1]
        return None

    def _send_answer(self, frame: int, offset: int, header: Transmit, arrays: list[np.ndarray]) -> bool:
        watch, origin = self._watch, frame * self._timeline.frame_len - self._orders.advance
        watch.lap("transport")  # Both ways, with all waiting.
        watch.stages_ns["transport"] = max(watch.stages_ns["transport"] - sum(header.stages_ns.values()), 0)
        watch.stages_ns.update(header.stages_ns)
        start, is_grant = origin + self._timeline.answers[offset], offset == self._timeline.last_uplink
        writer = None if self._node.stopping.is_set() else self._writer
        sends = bool(header.grant if is_grant else header.symbols and not header.sounding)
        ready_ns: int | None = time.monotonic_ns()
        if writer and sends:
            next_beacon = origin + self._timeline.frame_len
            if is_grant and self._plan.steady and self._pace.samples_past(start) > -2 * self._air.slot_len:
                self._assistant.call(self._pace.wall_ns(next_beacon))
            ready_ns = writer.grant(start, header.grant, next_beacon) if is_grant else writer.response(start, arrays[0])
            self._reporter.counters["late_bursts"] += ready_ns is None
        if ready_ns is None:
            self._passed.late_answers.append(frame)
        self._time("grant" if is_grant else "response", ready_ns, self._allowed_ns[offset])
        return sends

    def _sound(self, slot: int) -> None:
        """Send the calibration's sounding, if it is in this slot. A radio with none of it stays silent."""
        if self._writer and (sounding := self._orders.sounding_near(slot, self._air.slot_len)):
            order, values = sounding
            if order.antenna in self._antennas:
                ready_ns = self._writer.sounding(order.start, values, order.antenna - self._antennas.start)
                self._reporter.counters["late_bursts"] += ready_ns is None

    def _send_beacon(self, frame: int) -> None:
        announcement = self._orders.announcement(frame)
        if not (self._writer and announcement) or self._node.stopping.is_set():
            return
        self._watch.collect()
        self._watch.restart()
        start = frame * self._timeline.frame_len - self._orders.advance
        ready_ns = self._writer.beacon(start, frame, announcement)
        if ready_ns is None:
            self._reporter.counters["late_bursts"] += 1
            self._passed.late_beacons.append(frame)
        if frame == self._passed.frame + 1:
            timeline = self._timeline
            allowed_ns = self._allowed_ns[timeline.last_uplink] + self._plan.wall_ns(
                timeline.frame_len - timeline.grant
            )
            self._time("beacon", ready_ns, allowed_ns)

    def _time(self, answer: str, ready_ns: int | None, allowed_ns: int) -> None:
        total_ns = round((ready_ns or time.monotonic_ns()) - self._heard_ns)
        self._passed.timed.append(Timed(answer, self._watch.collect(), total_ns, allowed_ns))

    def _hand_on_samples(self, empty: bool) -> None:
        for start, samples in self._kept:
            if self._recorder:
                self._recorder.add(start, start % self._timeline.frame_len == self._timeline.access, samples)
        self._kept.clear()
        self._sampler.count_frame(empty)
        self._choose_samples()

    def _choose_samples(self) -> None:
        self._reader.keep_samples(len(self._antennas) if self._recorder else sampler.ANTENNAS * self._sampler.active)

    def _rest(self, frame: int, unreported: Passed | None) -> None:
        self._orders.apply_setup()
        if unreported:
            self._report(unreported)
        if self._maker and self._plan.steady and (announcement := self._orders.announcement(frame + 1)):
            self._maker.prepare_beacon(frame + 1, announcement)
        self._pace.follow()

    def _get_ready(self, slot: int) -> None:
        """Just before the last uplink slot, wake the assistant, and bring the way to the grant into the cache."""
        if not (self._writer and self._plan.steady):
            return
        slot_len = self._air.slot_len
        self._pace.wait_for(slot - 3 * slot_len // 2)
        self._assistant.call(self._pace.wall_ns(slot + 4 * slot_len))
        if self._pace.samples_past(slot) < -slot_len:
            self._bs.rehearse()
            self._writer.rehearse()

    def _report(self, passed: Passed) -> None:
        slot_len = self._air.slot_len
        for start in self._radio.spoilt_bursts():
            frame, offset = divmod(start + self._orders.advance + slot_len // 2, self._timeline.frame_len)
            (passed.late_beacons if offset < slot_len else passed.late_answers).append(frame)
        self._reporter.report_counts(*(part.counters for part in (self._radio, self._pace, self._recorder) if part))
        self._reporter.send(passed)
        self._bs.rest()


def serve(node: Node) -> None:
    FrontEndNode(node).run()
