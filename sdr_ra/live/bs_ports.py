"""How a front end reaches the BS: over the link, or by a plain call when the BS is in its own process."""

import math
import time
from abc import ABC, abstractmethod
from collections import deque

import numpy as np
import zmq

from sdr_ra.air import beacon, grant
from sdr_ra.air.numerology import SYMBOLS_PER_SLOT
from sdr_ra.bs.front_end import Uplink
from sdr_ra.live.bs_processor import BsProcessor
from sdr_ra.live.nodes.node import Node
from sdr_ra.stream import messages, sockets
from sdr_ra.stream.messages import Blocks, Hello, Message, MessageError, Setup, Shift, Transmit

_HELLO_EVERY_NS = 100_000_000


class BsPort(ABC):
    hello: Hello
    """The front end keeps this up to date."""
    spins = False

    @abstractmethod
    def send(self, header: Blocks, uplink: Uplink | None) -> bool:
        """Hand a slot over, or say that it was lost. False means that no BS is there to answer."""

    @abstractmethod
    def receive(self, until_ns: float) -> Message | None:
        """The BS's next message, or None if there is none by this time."""

    @abstractmethod
    def rest(self) -> None:
        """Do what had to wait until nothing was due."""

    def rehearse(self) -> None:  # noqa: B027
        """Get this thread ready for the frame's last uplink slot."""


class LocalBs(BsPort):
    def __init__(self, node: Node) -> None:
        self._processor = BsProcessor(node.plan, node.reporter.speaking_for("bs"), shares_a_thread=True)
        self._messages: deque[Message] = deque()
        self._setup: Message | None = None

    def send(self, header: Blocks, uplink: Uplink | None) -> bool:
        processor = self._processor
        processor.station.thermal_noise = self.hello.thermal_noise
        answer = processor.attend(header.time, header.heard_ns, uplink, (header.session,), header.overflows)
        if processor.setup is not self._setup:
            self._setup = processor.setup
            self._messages.append(self._setup)
        self._messages.append(answer)
        return True

    def receive(self, until_ns: float) -> Message | None:
        return self._messages.popleft() if self._messages else None

    def rest(self) -> None:
        self._processor.report()

    def rehearse(self) -> None:
        self._processor.rehearse()


class RemoteBs(BsPort):
    def __init__(self, node: Node) -> None:
        self._plan, self._reporter, self._max_bytes = node.plan, node.reporter, node.plan.max_message_bytes()
        self._socket = sockets.dial(node.context, node.plan.hardware.link, 4 * self._max_bytes)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._next_hello_ns, self._last_answered, self._reached = 0, -1, False
        self._last_sent = -1
        messages.load_kernels()

    def send(self, header: Blocks, uplink: Uplink | None) -> bool:
        self._last_sent = header.time
        arrays = [uplink.block, uplink.noise, uplink.clipped] if uplink else []
        if uplink and header.noise_bins and uplink.noise_bins is not None:
            arrays.append(np.where(uplink.noise[:, None, None] > 0, uplink.noise_bins, 0))
        try:
            sockets.send(self._socket, messages.pack(header, *arrays), wait=not self._plan.paced)
        except zmq.Again:
            self._reporter.counters["unsent_slots"] += self._reached
            return False
        self._reached = True
        return True

    def receive(self, until_ns: float) -> Message | None:
        while True:
            left_ms = (until_ns - time.monotonic_ns()) / 1e6
            if left_ms > _HELLO_EVERY_NS / 1e6:
                self.rest()
            if self._poller.poll(0 if self.spins else math.floor(min(max(left_ms, 0), _HELLO_EVERY_NS / 1e6))):
                try:
                    return self._checked(messages.unpack(sockets.receive(self._socket), self._max_bytes))
                except MessageError as refusal:
                    self._reporter.counters[f"refused_{refusal.kind}"] += 1
                    self._reporter.note(f"refused: {refusal}", refusal.topic)
            if left_ms <= 0:
                return None

    def rest(self) -> None:
        if time.monotonic_ns() >= self._next_hello_ns and self._socket.poll(0, zmq.POLLOUT):
            sockets.send(self._socket, messages.pack(self.hello))
            self._next_hello_ns = time.monotonic_ns() + _HELLO_EVERY_NS

    def _checked(self, message: Message) -> Message:
        """Its sizes are held against the settings, since the kernels trust them."""
        header, air, hello = message[0], self._plan.flowgraph.air, self.hello
        ours = (header.first_antenna, header.antennas) == (hello.first_antenna, hello.antennas)
        if not ours or not isinstance(header, Transmit | Setup | Shift):
            raise MessageError("malformed", "the BS sent a message that is not a downlink for these antennas")
        if isinstance(header, Shift):
            return message
        fits = len(header.announcement) in (0, beacon.ANNOUNCEMENT_BYTES)
        if isinstance(header, Setup):
            fits &= len(header.live) == self._plan.antennas and any(header.live)
        else:
            entries, left_over = divmod(len(header.grant), grant.ENTRY_BYTES)
            symbols = air.time_codes if header.sounding is None else SYMBOLS_PER_SLOT
            fits &= not left_over and entries <= grant.capacity(air)
            fits &= (header.symbols, header.subcarriers) == (symbols, air.subcarriers) or not (
                header.symbols or header.sounding
            )
        if not fits:
            raise MessageError("malformed", "the BS sent a message whose sizes do not fit these settings")
        if isinstance(header, Transmit):
            if header.answers <= self._last_answered:
                kind = "repeated" if header.answers == self._last_answered else "out_of_order"
                raise MessageError(kind, "the BS answered a slot twice, or after a later one")
            if header.answers <= self._last_sent:  # Any other is on the time of a radio whose clock is ahead.
                self._last_answered = header.answers
        return message
