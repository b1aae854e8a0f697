"""The pieces of the real-time path, on radios that follow the wall clock. Times are far apart, and nothing is timed."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from msgspec.structs import replace

import sdr_ra
from sdr_ra.air import beacon, broadcast, grant
from sdr_ra.config.hardware import load_hardware
from sdr_ra.dsp.stopwatch import Stopwatch
from sdr_ra.live.burst_writer import BurstMaker, BurstWriter
from sdr_ra.live.cores import take_core
from sdr_ra.live.pace import Pace
from sdr_ra.live.pieces import make_board
from sdr_ra.live.plan import Plan, Prepared
from sdr_ra.live.playback import open_playback
from sdr_ra.live.supervisor import Supervisor
from sdr_ra.radio.replay import ReplayRadio
from sdr_ra.ue.waveform import to_grids

SLOT, FRAME, BURST = 15360, 153600, 15344
ENTRIES = bytes([32, 1, 2, 3, 4, 5])
ANNOUNCEMENT = beacon.Announcement(0, 40, 43.0, 30.0, 0.0, 0.0, False)


def plan_for(folder, through_driver, speed):
    flowgraph = sdr_ra.load_flowgraph("one-shot", {"cell.antennas": 40})
    hardware = load_hardware("loopback", {"clock": "paced", "speed": speed})
    return Plan(flowgraph=flowgraph, hardware=hardware, profile=Prepared(str(folder), 3, through_driver))


class Tapped(ReplayRadio):
    """Also joins what it is given into bursts, by their starts."""

    def write(self, start, samples, more=False, channel=None):
        first = start if self._burst is None else self._burst
        earlier = self.bursts.get(first, samples[:, :0])
        assert start == first + earlier.shape[1]
        self.bursts[first] = np.concatenate([earlier, samples], axis=1)
        super().write(start, samples, more)


@pytest.fixture
def sending(tmp_path):
    plan, radio = plan_for(tmp_path, False, 1), Tapped({SLOT: np.zeros((1, 40, 1, 2))}, FRAME, 20e6, 0)
    radio.bursts, maker, pace = {}, BurstMaker(plan, range(40)), Pace(plan, radio)
    pace.start_again()
    return plan.flowgraph.air, maker, BurstWriter(plan, maker, radio, pace, Stopwatch(), make_board(plan, 40)), radio


def heard(air, burst):
    return to_grids(air, burst.sum(axis=0, keepdims=True), 14, broadcast.band(air))[0]


@pytest.mark.parametrize("prepared_for", [9, 8])
def test_bursts_written_in_pieces_decode_whether_or_not_the_beacon_was_made_ahead(sending, prepared_for):
    air, maker, writer, radio = sending
    start = radio.now() + 10**10
    maker.prepare_beacon(prepared_for, beacon.pack(ANNOUNCEMENT))
    assert writer.grant(start, ENTRIES, start + SLOT)
    assert writer.beacon(start + SLOT, 9, beacon.pack(ANNOUNCEMENT))
    assert grant.read_grant(air, heard(air, radio.bursts[start])) == {0x0504030201: 0.0}
    assert beacon.read_announcement(heard(air, radio.bursts[start + SLOT])) == ANNOUNCEMENT._replace(frame=9)
    assert radio.spoilt_bursts() == []


def test_a_grant_is_dropped_if_it_is_late_and_broken_off_if_the_beacon_would_be(sending):
    _, _, writer, radio = sending
    assert writer.grant(radio.now() - 1000, ENTRIES, radio.now() + 10**10) is None
    assert radio.bursts == {}
    start = radio.now() + 10**10
    assert writer.grant(start, ENTRIES, radio.now()) is None
    assert 0 < radio.bursts[start].shape[1] < BURST
    assert writer.beacon(start + SLOT, 1, beacon.pack(ANNOUNCEMENT))
    assert radio.bursts[start + SLOT].shape[1] == BURST


def test_the_playback_device_gives_each_frames_slot_in_timed_bursts_and_counts_a_late_one_once(
    virtual_device, tmp_path, rng
):
    plan, slots = plan_for(tmp_path, True, 0.02), rng.integers(-999, 999, (3, 40, BURST, 2)).astype(np.int16)
    slots.tofile(plan.profile.file(SLOT))
    with contextlib.closing(open_playback(plan, 0)) as radio:
        radio.expect(FRAME, {SLOT: BURST})
        first = radio.now() // FRAME + 4
        for frame in (first, first + 1, first + 3):
            start = frame * FRAME + SLOT
            radio.prepare(start)
            pieces = [radio.read(start, 5000).copy(), radio.read(start + 5000, BURST - 5000)]
            np.testing.assert_array_equal(np.concatenate(pieces, axis=1), slots[frame % 3])
            assert radio.read(start + SLOT, 100) is None  # Nothing between the slots is received.
        for piece in range(3):
            radio.write(start + 100 * piece, slots[0, :, :100], more=piece < 2)
        radio.write(start + 10**9, slots[0])
        assert (radio.spoilt_bursts(), radio.counters) == ([start], {"late_bursts": 1})


def test_a_sounding_is_written_before_the_wait_for_its_slot(tmp_path):
    """The replayed array never hears itself, so it is sounded twenty times."""
    flowgraph = sdr_ra.load_flowgraph("paper", {"cell.antennas": 4, "frame.slots": 20})
    hardware = load_hardware("loopback", {"clock": "paced", "speed": 0.3, "lead_time_s": 0.0015})
    plan = Plan(flowgraph=flowgraph, hardware=hardware, profile=Prepared(str(tmp_path), 1, False), calibrate=True)
    for start, count in plan.windows().items():
        np.ones((4, count, 2), np.int16).tofile(plan.profile.file(start))
    with Supervisor(plan) as supervisor, pytest.raises(sdr_ra.UserError, match="calibration"):
        list(supervisor.watch())
    assert supervisor.ledger.summary()["late_bursts"] < 10


def test_a_spinning_thread_counts_the_times_that_it_is_paused():
    spinner = "from sdr_ra.live.cores import *; import time; print(spin_until(0.0), flush=True); "
    spinner += "print(spin_until(time.monotonic() + 1.5))"
    with subprocess.Popen([sys.executable, "-c", spinner], stdout=subprocess.PIPE) as process:
        assert int(process.stdout.readline()) == 0
        for order in [signal.SIGSTOP, signal.SIGCONT] * 5:
            time.sleep(0.03)
            process.send_signal(order)
        assert 3 <= int(process.stdout.readline()) < 1500


def test_roles_never_take_every_core():
    hardware, everywhere = load_hardware("loopback"), os.sched_getaffinity(0)

    def take(settings):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(lambda: (take_core(settings, print).number, os.sched_getaffinity(0))).result()

    before = set(os.listdir("/proc/self/fd"))  # noqa: PTH208
    assert take(replace(hardware, pin_cores=False)) == (None, everywhere)
    taken = [take(hardware) for _ in everywhere]
    for claim in set(os.listdir("/proc/self/fd")) - before:  # noqa: PTH208
        with contextlib.suppress(OSError):
            os.close(int(claim))
    numbers = [number for number, _ in taken if number is not None]
    assert len(set(numbers)) == len(numbers) < len(everywhere)
    assert all(cores == (everywhere if number is None else {number}) for number, cores in taken)
