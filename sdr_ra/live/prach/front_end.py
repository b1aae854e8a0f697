"""A front end's role: read each occasion, and hand its block to the BS, by a call or over the link."""

import math
import secrets
import time

import numpy as np

from sdr_ra.bs.front_end import Uplink
from sdr_ra.config.flowgraph import prach_layout
from sdr_ra.dsp.arrays import Samples
from sdr_ra.live.bs_ports import RemoteBs
from sdr_ra.live.nodes.node import Node
from sdr_ra.live.pace import Pace
from sdr_ra.live.prach.bs import PrachBs
from sdr_ra.live.prach.phones import open_phones
from sdr_ra.live.radios import open_bs_radio
from sdr_ra.live.recording import start_recorder
from sdr_ra.prach.front_end import PrachFrontEnd
from sdr_ra.scoring.events import Passed
from sdr_ra.stream.assembler import digest
from sdr_ra.stream.messages import Blocks, Hello, Setup, Shift, Transmit


class PrachFrontEndNode:
    def __init__(self, node: Node) -> None:
        plan, note = node.plan, node.reporter.note
        self._plan, self._reporter, self._antennas = plan, node.reporter, plan.layout[node.index]
        self._layout = layout = prach_layout(plan.flowgraph)
        self._front_end, self._session = PrachFrontEnd(layout), secrets.randbits(60)
        self._digest, self._usable_ns = digest(plan.shared_settings()), plan.usable_ns()[layout.offset_len]
        self._front_end(np.zeros((len(self._antennas), layout.occasion_len, 2), plan.sample_type))
        self._bs = PrachBs(plan, node.reporter.speaking_for("bs")) if node.carries_bs else RemoteBs(node)
        self._radio = open_phones(plan, node.index) if plan.hardware.emulated else open_bs_radio(plan, node.index, note)
        node.exits.callback(self._radio.close)
        self._recorder = start_recorder(plan, node.index, note) if plan.record else None
        if self._recorder:
            node.exits.callback(self._recorder.close)
        self._pace = Pace(plan, self._radio)
        self._pace.core = node.ready()
        self._radio.expect(layout.frame_len, plan.windows())
        self._shift = self._wanted_shift = 0

    def run(self) -> None:
        frame = self._first_frame()
        while True:
            start = frame * self._layout.frame_len + self._layout.offset_len
            end = start + self._layout.occasion_len
            self._radio.prepare(start)
            if self._plan.steady:
                self._pace.wait_for(end)
            samples = self._radio.read(start, self._layout.occasion_len)
            if samples is None and self._plan.hardware.driver != "gnuradio":  # Its time moves only as it is read.
                self._pace.wait_for(end)
            heard_ns = max(round(min(self._pace.wall_ns(end), time.monotonic_ns())), 0)
            uplink = self._cut(samples)
            answered = self._hand_over(start, heard_ns, uplink)
            if self._recorder and samples is not None:
                self._recorder.add(start, True, samples)
            self._reporter.report_counts(*(part.counters for part in (self._radio, self._pace, self._recorder) if part))
            self._reporter.send(Passed(frame, heard=uplink is not None, answered=answered))
            self._pace.follow()
            # After a stall, what has gone stale is passed over.
            stale_ns = max(time.monotonic_ns() - self._pace.wall_ns(end) - self._usable_ns / 2, 0)
            following = frame + 1 + int(stale_ns // self._plan.wall_ns(self._layout.frame_len))
            frame = self._first_frame() if self._wanted_shift != self._shift else following

    def _first_frame(self) -> int:
        """The first frame that the radio can be ready for. In lockstep, the BS names one that all front ends can."""
        while True:
            self._radio.shift_time(self._wanted_shift - self._shift)
            self._shift = self._wanted_shift
            self._pace.start_again()
            frame = -(-(self._radio.now() + self._radio.start_margin) // self._layout.frame_len)
            if isinstance(self._bs, PrachBs):
                return frame
            self._bs.hello = Hello(
                first_antenna=self._antennas.start,
                antennas=len(self._antennas),
                settings=self._plan.shared_settings(),
                first_frame=frame,
                thermal_noise=None,
                shift=self._shift,
            )
            if self._plan.paced:
                return frame
            while self._wanted_shift == self._shift and (message := self._bs.receive(math.inf)):
                if isinstance(message[0], Setup):
                    return message[0].first_frame or frame
                if isinstance(message[0], Shift):
                    self._wanted_shift = message[0].samples

    def _cut(self, samples: Samples | None) -> Uplink | None:
        """The detector measures the noise itself, so the link's noise powers stay 0."""
        if samples is not None:
            block, clipped = self._front_end(samples)
            if samples.dtype == np.int16 or np.isfinite(block).all():
                return Uplink(block, np.zeros(len(block)), clipped)
            self._reporter.note("the radio's samples hold NaN or infinity, and those occasions count as lost")
        self._reporter.counters["lost_slots"] += 1
        return None

    def _hand_over(self, start: int, heard_ns: int, uplink: Uplink | None) -> bool:
        """Returns whether the BS has been heard from."""
        bs, answered = self._bs, False
        if isinstance(bs, PrachBs):
            bs.attend(start, heard_ns, uplink)
            return True
        header = Blocks(
            first_antenna=self._antennas.start,
            antennas=len(self._antennas),
            time=start,
            symbols=self._layout.repetitions if uplink else 0,
            subcarriers=self._layout.length,
            digest=self._digest,
            heard_ns=heard_ns,
            session=self._session,
            shift=self._shift,
        )
        must_wait = bs.send(header, uplink) and uplink is not None and not self._plan.paced
        while message := bs.receive(math.inf if must_wait and not answered else 0):
            answered |= isinstance(message[0], Transmit)
            if isinstance(message[0], Shift):
                self._wanted_shift = message[0].samples
        bs.rest()
        return answered


def serve(node: Node) -> None:
    PrachFrontEndNode(node).run()
