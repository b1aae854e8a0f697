"""A process's line to its supervisor."""

import copy
import gc
import threading
from collections import Counter

import msgspec
import zmq

from sdr_ra.live.plan import Plan
from sdr_ra.scoring.events import Counted, Event, Note, Ready
from sdr_ra.stream.sockets import Context, new_socket


class Reporter:
    """In lockstep it waits for the supervisor. On the paced clock it never does, and counts what it drops."""

    def __init__(self, context: Context, plan: Plan, role: str) -> None:
        self._role, self._flags = role, zmq.NOBLOCK if plan.paced else 0
        self._socket = new_socket(context, zmq.PUSH, 1024, queue=1000 if plan.paced else 4)
        self._socket.linger = 1000
        self._socket.connect(plan.events)
        self._encoder, self._lock = msgspec.msgpack.Encoder(), threading.Lock()
        self._said: set[str] = set()
        self._reported: dict[str, int] = {}
        self.counters: Counter[str] = Counter()

    def speaking_for(self, role: str) -> "Reporter":
        """A reporter for a second role in this process, on the same line."""
        other = copy.copy(self)
        other._role, other._reported, other.counters = role, {}, Counter()
        return other

    def send(self, event: Event) -> bool:
        event.role = self._role
        with self._lock:
            try:
                self._socket.send(self._encoder.encode(event), self._flags)
            except zmq.Again:
                self.counters["dropped_events"] += 1
                return False
        return True

    def note(self, text: str, topic: str | None = None, routine: bool = False) -> None:
        """Tell the user, once for each topic."""
        if (topic or text) not in self._said and self.send(Note(text, routine)):
            self._said.add(topic or text)

    def report_counts(self, *others: Counter[str]) -> None:
        """Pass on what this reporter's counters, and these running totals, have gained."""
        totals: dict[str, int] = {}
        for counters in (self.counters, *others):
            for name, count in list(counters.items()):
                totals[name] = totals.get(name, 0) + count
        gains = {
            name: count - self._reported.get(name, 0)
            for name, count in totals.items()
            if count != self._reported.get(name, 0)
        }
        if gains and self.send(Counted(gains)):
            self._reported = totals

    def ready(self, core: int | None = None) -> None:
        """Start-up is over: what it allocated need never be scanned for garbage again."""
        gc.collect()
        gc.freeze()
        self.send(Ready(core, threading.get_native_id()))
