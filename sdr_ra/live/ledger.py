"""The supervisor's books: each frame's accounts from the BS and the UEs, joined and closed in order."""

import functools
from collections import Counter, defaultdict, deque
from dataclasses import dataclass

from sdr_ra.live.frame_order import FrameOrder
from sdr_ra.live.plan import Plan
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.scoring.events import Attempt, Counted, Event, Heard, Passed, Ready, Sent, Sounded
from sdr_ra.scoring.latency import Latencies
from sdr_ra.scoring.score import SCORE_KEYS, Summary, Tally, score

STATUSES = ("processed", "late", "lost")
COUNTERS = (
    "clipped_samples",
    "slots_with_dead_antennas",
    "partial_slots",
    "grants_without_room",
    "searches_cut_short",
    "calibration_frames",
    "missed_beacons",
    "beacon_losses",
    "host_pauses",
    "overflows",
    "late_bursts",
    "underflows",
    "stream_errors",
    "stream_gaps",
    "lost_slots",
    "unsent_slots",
    "dropped_slots",
    "late_shares",
    "unrecorded_slots",
    "refused_malformed",
    "refused_oversized",
    "refused_repeated",
    "refused_out_of_order",
    "refused_other_settings",
    "refused_other_version",
    "refused_handshakes",
    "disconnections",
    "restarts",
    "dropped_events",
    "dropped_lines",
)
_PACED_KEYS = ("missed_deadlines", "latency_median_ms", "latency_p99_ms")
SUMMARY_KEYS = ("frames", *STATUSES, *SCORE_KEYS, "time_to_admission_ms", *_PACED_KEYS, *COUNTERS)

_RECENT_FRAMES = 64  # How long after a frame a radio may still say that one of its bursts was late.
_MAX_OPEN_FRAMES = 10_000


@dataclass
class ClosedFrame:
    number: int
    """From 0 at the start of the run."""
    sample: int
    heard: Heard | None
    """None where this supervisor runs no BS."""
    attempts: list[Attempt]


class Ledger:
    def __init__(self, plan: Plan, roles: list[str], endless: bool = True) -> None:
        self._plan, self._frame_len, self._roles = plan, plan.frame_len, roles
        self.ever_ready: set[str] = set()
        self._has_bs, self._ues = "bs" in roles, [role for role in roles if role.startswith("ue")]
        self._scored = self._has_bs and 0 < len(self._ues) == plan.ue_radios
        self._order = FrameOrder(plan, roles, endless)
        self._heard: dict[int, Heard] = {}
        self._sent: dict[int, dict[str, list[Attempt]]] = defaultdict(dict)
        self._late_answers: set[int] = set()
        self._late_beacons: set[int] = set()
        self._kept: deque[int] = deque(maxlen=_RECENT_FRAMES)  # The frames that have closed and are not missed.
        self._counts: dict[str, deque[tuple[int, dict[str, int]]]] = defaultdict(deque)
        self.frames = 0
        self.tally, self.latencies = Tally(), Latencies()
        self.counters: Counter[str] = Counter()

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._plan.flowgraph)

    @property
    def all_ready(self) -> bool:
        return len(self.ever_ready) == len(self._roles)

    def take(self, event: Event) -> None:
        order = self._order
        if isinstance(event, Ready):
            self.ever_ready.add(event.role)
        elif isinstance(event, Counted) and self._plan.paced:
            self.counters.update(event.counts)
        elif isinstance(event, Counted):  # In lockstep a process may be frames ahead, and those must not count.
            self._counts[event.role].append((order.progress.get(event.role, -1) + 1, event.counts))
        elif isinstance(event, Heard | Sent | Passed):
            self._take_account(event)
        if isinstance(event, Ready | Sounded) and self.all_ready:
            order.alive()

    def begin_waiting(self) -> None:
        """Count the time with no frame from now, though some roles are not ready."""
        self._order.alive()

    def close_next(self, final: bool = False, quiet: bool = False) -> ClosedFrame | None:
        """The next frame, if it is complete or past waiting for. The arguments are `FrameOrder.take_next`'s."""
        frame = self._order.take_next(final, quiet)
        if frame is None:
            return None
        self.frames += 1
        heard, sent = self._heard.pop(frame, Heard(frame, "lost")), self._sent.pop(frame, {})
        attempts = [attempt for role in sorted(sent) for attempt in sent[role]]
        for queue in self._counts.values():
            while queue and queue[0][0] <= frame:
                self.counters.update(queue.popleft()[1])
        if frame in self._late_answers and heard.status == "processed":
            heard.status = "late"
        if self._has_bs:
            self.counters[heard.status] += 1
            self.counters["granted"] += len(heard.granted) * (heard.status == "processed")
        if frame in self._late_answers or frame in self._late_beacons or (self._has_bs and heard.status != "processed"):
            self.counters["missed_deadlines"] += 1
        else:
            self._kept.append(frame)
        self._late_answers.discard(frame)
        self._late_beacons.discard(frame)
        self._score(frame, heard, attempts, len(sent) == len(self._ues))
        return ClosedFrame(self.frames - 1, frame * self._frame_len, heard if self._has_bs else None, attempts)

    def _score(self, frame: int, heard: Heard, attempts: list[Attempt], complete: bool) -> None:
        air = self._plan.flowgraph.air
        sums = score(attempts, heard, self._timeline.protocol.detects_by_identity, air.time_codes * air.subcarriers)
        if not complete:
            sums["false_admissions"] = 0  # Nobody knows what a UE process sent that has not said.
        self.tally.add(sums)

    def _take_account(self, event: Heard | Sent | Passed) -> None:
        order, in_time = self._order, not isinstance(event, Heard) or event.status == "processed"
        if order.saw(event.role, event.frame, self.all_ready or not self._plan.paced, in_time):
            self._heard.clear()
            self._kept.clear()
            near = range(event.frame, event.frame + _RECENT_FRAMES)
            self._sent = defaultdict(dict, {frame: sent for frame, sent in self._sent.items() if frame in near})
            self._late_answers, self._late_beacons = (
                {frame for frame in late if frame in near} for late in (self._late_answers, self._late_beacons)
            )
        if isinstance(event, Passed):
            self._take_lateness(event)
        elif isinstance(event, Heard) and order.next is not None and event.frame >= order.next:
            self._heard[event.frame] = event
        elif isinstance(event, Sent) and event.frame >= (order.next or 0):
            self._sent[event.frame][event.role] = event.attempts
            if len(self._sent) > _MAX_OPEN_FRAMES:
                del self._sent[next(iter(self._sent))]

    def _take_lateness(self, passed: Passed) -> None:
        """A frame is missed once, however many of its bursts were late, and on however many radios."""
        for timed in passed.timed if self._order.next is not None else ():
            self.latencies.add(timed)
        for frames, pending in ((passed.late_answers, self._late_answers), (passed.late_beacons, self._late_beacons)):
            for frame in frames:
                if frame in self._kept:
                    self._kept.remove(frame)
                    self.counters["missed_deadlines"] += 1
                elif frame >= (self._order.next or 0) and len(pending) < _MAX_OPEN_FRAMES:
                    pending.add(frame)

    def summary(self) -> Summary:
        """Keys that this supervisor cannot know, for want of the BS or the UEs, are None."""
        scores = self.tally.summary() | {"deferred_attempts": self.counters["deferred_attempts"]}
        if not self._scored:
            known = [
                key
                for key in scores
                if self._ues and not key.startswith(("detected", "delay", "false", "shared", "repeat"))
            ]
            scores = {key: value if key in known else None for key, value in scores.items()}
            if self._has_bs and not self._ues:
                scores["admitted"] = self.counters["granted"]
        waited, air = scores["frames_to_admission"], self._plan.flowgraph.air
        one_frame = self._timeline.grant + air.slot_len - self._timeline.access
        scores["time_to_admission_ms"] = (
            None
            if waited is None
            else round(1e3 * (waited * self._timeline.frame_len + one_frame) / air.sample_rate, 3)
        )
        summary: Summary = (
            {"frames": self.frames} | {key: self.counters[key] if self._has_bs else None for key in STATUSES} | scores
        )
        if self._plan.paced:
            answers = self.latencies.answers()
            summary["missed_deadlines"] = self.counters["missed_deadlines"]
            summary["latency_median_ms"], summary["latency_p99_ms"] = (answers.percentile_ms(p) for p in (50, 99))
        return summary | {key: self.counters[key] for key in COUNTERS}
