"""The BS's role: the detector, on each occasion's block."""

import time

import numpy as np

from sdr_ra.bs.front_end import Uplink
from sdr_ra.config.flowgraph import prach_layout
from sdr_ra.live.lines import listed
from sdr_ra.live.nodes.bs_link import BsLink
from sdr_ra.live.nodes.node import Node
from sdr_ra.live.nodes.reporter import Reporter
from sdr_ra.live.plan import Plan
from sdr_ra.prach.detector import PrachDetector
from sdr_ra.prach.user import prach_fields
from sdr_ra.scoring.events import HeardPhones
from sdr_ra.stream.messages import Setup, Transmit


class PrachBs:
    def __init__(self, plan: Plan, reporter: Reporter) -> None:
        layout, self._plan, self._reporter = prach_layout(plan.flowgraph), plan, reporter
        self._frame_len, self._usable_ns = layout.frame_len, plan.usable_ns()[layout.offset_len]
        self._detector = PrachDetector(layout, plan.antennas)
        self._detector.warm_up()

    def attend(self, start: int, heard_ns: int, uplink: Uplink | None) -> None:
        """Tell the supervisor of the occasion at `start`, whose last sample came at heard_ns."""
        reporter, counters, account = (
            self._reporter,
            self._reporter.counters,
            HeardPhones(start // self._frame_len, "lost"),
        )
        if self._plan.paced and time.monotonic_ns() > heard_ns + self._usable_ns:
            account.status = "late"
        elif uplink:
            users, dead, cut_short = self._detector(uplink.block)
            account.status, account.users = "processed", [prach_fields(user) for user in users]
            account.latency_ns = time.monotonic_ns() - heard_ns
            dead = [antenna for antenna in dead if uplink.present is None or uplink.present[antenna]]
            counters["clipped_samples"] += (clipped := int(uplink.clipped.sum()))
            counters["partial_slots"] += uplink.present is not None
            counters["slots_with_dead_antennas"] += bool(dead)
            counters["searches_cut_short"] += cut_short
            if cut_short:
                reporter.note("occasions hold too many UEs, or another cell's, so some may be missing")
            if clipped:
                reporter.note("samples are clipped, which can hide weak UEs and fake others: lower the gain")
            if dead:
                reporter.note(f"antennas {listed(dead)} give only zeros, and are left out", "dead")
        reporter.report_counts()
        reporter.send(account)


def serve(node: Node) -> None:
    """Over the link, an empty answer tells each front end that the BS is there, and in lockstep that it may go on."""
    bs, link, antennas = PrachBs(node.plan, node.reporter), BsLink(node), node.plan.antennas
    node.ready()
    first_frame = None if node.plan.paced else link.wait_for_everyone()
    setup = Setup(
        first_antenna=0, antennas=0, live=b"\1" * antennas, advance=0, announcement=b"", first_frame=first_frame
    )
    link.set_up((setup, [np.zeros(antennas)]))
    while True:
        slot, uplink = link.next_slot()
        bs.attend(slot.time, slot.heard_ns, uplink)
        link.answer(slot, (Transmit(first_antenna=0, antennas=0, answers=slot.time, symbols=0, subcarriers=0), []))
        link.rest()
