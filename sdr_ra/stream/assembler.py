"""Joining the front ends' shares of each uplink slot, by their sample time."""

import json
import zlib
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdr_ra.bs.front_end import Uplink
from sdr_ra.dsp.arrays import Array
from sdr_ra.dsp.noise_floor import noise_floor
from sdr_ra.stream.messages import Blocks, Hello, MessageError

_MAX_PENDING = 64
_CLOCK_DRIFT = 1e-4  # How fast two hosts' clocks may part.


def digest(settings: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(settings, sort_keys=True).encode())


@dataclass
class Peer:
    """What is known of one front end."""

    antennas: range
    route: bytes | None = None
    hello: Hello | None = None
    last: Blocks | None = None
    """The header of its latest slot."""
    clock_gap_ns: float = np.inf
    """Our clock less its own, at the quickest delivery so far. Anything more is the message's age."""
    last_arrival_ns: int = 0


@dataclass
class Slot:
    time: int
    heard_ns: int
    """When its last sample came in, on our clock."""
    shares: dict[int, list[Array]] = field(default_factory=dict)
    """By first antenna. A front end that lost the slot has an empty one."""


class Assembler:
    """Takes checked messages, and gives out slots in the order of their times."""

    def __init__(
        self,
        layout: list[range],
        settings: dict[str, Any],
        frame_len: int,
        shapes: dict[int, tuple[int, int]],
        gone_ns: float = 5e8,
    ) -> None:
        """shapes gives the symbols and subcarriers of each uplink slot, by its start within the frame.

        A front end that has sent nothing for gone_ns is taken as gone.
        """
        self._gone_ns = gone_ns
        self.drops = True
        """Whether a backlog is dropped. In lockstep a front end may be waiting for the answer to the oldest slot."""
        self.peers = {antennas.start: Peer(antennas) for antennas in layout}
        self.antennas = layout[-1].stop
        self.counters: Counter[str] = Counter()
        self._settings, self._digest, self._frame_len, self._shapes = settings, digest(settings), frame_len, shapes
        self._pending: dict[int, Slot] = {}
        self._given_until = -1
        if len(layout) > 1:
            noise_floor(np.zeros((1, 1, 8), np.complex64))  # Loaded now, and not in the first frame.

    def greet(self, route: bytes, hello: Hello) -> Peer:
        differing = [key for key, value in self._settings.items() if hello.settings.get(key) != value]
        if differing:
            key = differing[0]
            theirs = repr(hello.settings.get(key))[:40]
            raise MessageError(
                "other_settings", f"a front end has {key} = {theirs}, and the BS has {self._settings[key]!r}", key
            )
        peer = self._peer(hello)
        peer.route, peer.hello = route, hello
        return peer

    def add(self, route: bytes, header: Blocks, arrays: list[Array], now_ns: int) -> None:
        if header.digest != self._digest:
            raise MessageError(
                "other_settings", "a front end runs with other settings: give all hosts the same flowgraph"
            )
        peer, shape = self._peer(header), self._shapes.get(header.time % self._frame_len)
        if shape is None or (header.symbols and shape != (header.symbols, header.subcarriers)):
            raise MessageError("malformed", "a block has a time or a shape that no uplink slot has")
        if peer.last and peer.last.session != header.session:  # It has restarted, perhaps with its host and radio.
            peer.last, peer.clock_gap_ns = None, np.inf
        if peer.last and header.time <= peer.last.time:
            kind = "repeated" if header.time == peer.last.time else "out_of_order"
            raise MessageError(
                kind, f"a front end sent a slot {'twice' if kind == 'repeated' else 'after a later one'}"
            )
        if header.symbols or peer.clock_gap_ns == np.inf:  # A slot that was left unread says nothing of the link.
            drifted = peer.clock_gap_ns + _CLOCK_DRIFT * (now_ns - peer.last_arrival_ns)
            peer.clock_gap_ns = min(drifted, now_ns - header.heard_ns)
        peer.route, peer.last, peer.last_arrival_ns = route, header, now_ns
        if header.time <= self._given_until and max(self.times(now_ns).values()) < self._given_until - self._frame_len:
            self._pending.clear()  # No radio is left on the old time.
            self._given_until = -1
        if header.time <= self._given_until:
            self.counters["late_shares"] += bool(header.symbols)
            return
        slot = self._pending.setdefault(header.time, Slot(header.time, header.heard_ns + int(peer.clock_gap_ns)))
        slot.shares[header.first_antenna] = arrays
        if len(self._pending) > _MAX_PENDING and self.drops:
            self._given_until = self._pending.pop(min(self._pending)).time
            self.counters["dropped_slots"] += 1

    def times(self, now_ns: int) -> dict[int, int]:
        """The latest slot of each front end that is still sending, by its first antenna."""
        return {
            first: peer.last.time
            for first, peer in self.peers.items()
            if peer.last and now_ns - peer.last_arrival_ns < self._gone_ns
        }

    def oldest(self) -> Slot | None:
        return self._pending[min(self._pending)] if self._pending else None

    def awaited(self, slot: Slot, everyone: bool) -> bool:
        """Whether a share may still come: from anyone, or only from the front ends that were heard lately."""
        recently = range(slot.time - 2 * self._frame_len, slot.time)
        absent = (peer for first, peer in self.peers.items() if first not in slot.shares)
        return any(everyone or (peer.last is not None and peer.last.time in recently) for peer in absent)

    def take(self, slot: Slot) -> Uplink | None:
        """Remove a slot, and join its shares. Antennas that did not come are zeros, and marked. None if none came."""
        self._given_until = self._pending.pop(slot.time).time
        shares = {first: arrays for first, arrays in slot.shares.items() if arrays}
        if not shares:
            return None
        if len(self.peers) == 1:
            return Uplink(*shares[0][:3])
        block = np.zeros((self.antennas, *self._shapes[slot.time % self._frame_len]), np.complex64)
        uplink = Uplink(block, np.zeros(self.antennas), np.zeros(self.antennas, np.int64))
        present = np.zeros(self.antennas, bool)
        for first, arrays in shares.items():
            rows = slice(first, first + len(arrays[0]))
            uplink.block[rows], uplink.noise[rows], uplink.clipped[rows] = arrays[:3]
            present[rows] = True
        bins = [arrays[3] for _, arrays in sorted(shares.items()) if len(arrays) > 3]
        if len(bins) == len(shares) and len({each.shape[1:] for each in bins}) == 1:
            uplink.noise[present] = noise_floor(np.concatenate(bins))  # As one front end for all would measure it.
        uplink.present = None if len(shares) == len(self.peers) else present
        return uplink

    def _peer(self, header: Hello | Blocks) -> Peer:
        peer = self.peers.get(header.first_antenna)
        if peer is None or len(peer.antennas) != header.antennas:
            last = header.first_antenna + header.antennas - 1
            raise MessageError(
                "other_settings",
                f"a front end has antennas {header.first_antenna} to {last}, and the BS expects no such range",
            )
        return peer
