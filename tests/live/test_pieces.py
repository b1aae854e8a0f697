"""Bursts that kernels move between a SoapySDR stream and the OFDM kernels, with and without the assistant."""

import contextlib
import math
import threading

import numpy as np
import pytest
from msgspec.structs import replace

import sdr_ra
from sdr_ra.bs.front_end import FrontEnd
from sdr_ra.config.hardware import load_hardware
from sdr_ra.dsp.modulate import Modulator
from sdr_ra.dsp.stopwatch import Stopwatch
from sdr_ra.live.assistant import Assistant
from sdr_ra.live.cores import Core
from sdr_ra.live.pace import Pace
from sdr_ra.live.pieces import make_board
from sdr_ra.live.pieces_out import transmit
from sdr_ra.live.plan import Plan, Prepared
from sdr_ra.live.planning import make_plan
from sdr_ra.live.playback import open_playback
from sdr_ra.live.radios import open_device
from sdr_ra.live.slot_reader import SlotReader
from sdr_ra.live.supervisor import Supervisor
from tests.support import eventually
from tests.twins import ofdm

SLOT, FRAME, SYMBOL, ANTENNAS = 15360, 153600, 1096, 40


@contextlib.contextmanager
def assisted(plan, radio, board, overloaded=True):
    air, assistant = plan.flowgraph.air, Assistant()
    tables = FrontEnd(air, plan.flowgraph.bs, radio.channels).tables
    assistant.hire(radio, board, tables, Modulator(air.fft_size, air.cp_len).tables)
    try:
        board.job[0]["load"] += 2 * overloaded
        assistant.call(math.inf)
        yield assistant
    finally:
        assistant.dismiss()


class Hasty(Pace):
    """Runs ahead, as beside a radio with a slow link. So each piece is asked for too soon, and comes in packets."""

    def wall_ns(self, moment):
        return super().wall_ns(moment - 3 * SLOT)


class Listener:
    """Reads the playback device's slots, which are random samples with a few at the rail."""

    def __init__(self, plan, radio, slots):
        self.plan, self.radio, self.slots, self.board = plan, radio, slots, make_board(plan, ANTENNAS)
        self.front_end, self.pace = FrontEnd(plan.flowgraph.air, plan.flowgraph.bs, ANTENNAS), Hasty(plan, radio)
        self.pace.core, self.behind = Core(0), False
        self.reader = SlotReader(plan, self.front_end, radio, self.pace, Stopwatch(), self.board)
        self.reader.keep_samples(0)
        self.pace.start_again()
        self.check_a_slot()  # Python reads the first one.

    def read(self):
        self.start = (self.radio.now() // FRAME + 1) * FRAME + SLOT
        self.radio.prepare(self.start)
        if self.behind:
            self.pace.wait_for(self.start + 4 * SLOT)
        return self.reader.read(self.start)

    def check_a_slot(self):
        uplink = eventually(self.read)  # A stall of the host can cost a slot.
        samples = self.slots[self.start // FRAME % len(self.slots)]
        expected = self.front_end.demodulate(samples, 14)
        np.testing.assert_allclose(uplink.block, expected.block, atol=1e-2)
        np.testing.assert_allclose(uplink.noise, expected.noise, rtol=1e-4)
        np.testing.assert_array_equal(uplink.clipped, expected.clipped)
        assert expected.clipped.min() > 0
        return samples


@pytest.fixture
def listener(virtual_device, tmp_path, rng):
    flowgraph = sdr_ra.load_flowgraph("one-shot", {"cell.antennas": ANTENNAS})
    hardware = load_hardware("loopback", {"clock": "paced", "speed": 0.1})
    plan = Plan(flowgraph=flowgraph, hardware=hardware, profile=Prepared(str(tmp_path), 3, True))
    slots = rng.integers(-999, 999, (3, ANTENNAS, 14 * SYMBOL, 2)).astype(np.int16)
    slots[rng.random(slots.shape) < 0.002] = 32767
    slots.tofile(plan.profile.file(SLOT))
    with contextlib.closing(open_playback(plan, 0)) as radio:
        yield Listener(plan, radio, slots)


def test_a_slot_that_comes_in_packets_is_demodulated_as_a_whole_one_is_and_its_samples_can_be_kept(listener):
    listener.check_a_slot()
    listener.reader.keep_samples(3)
    for _ in range(10):  # The bursts that were queued already end with the last symbol.
        samples = listener.check_a_slot()
    kept = listener.reader.whole_slot(listener.start)
    np.testing.assert_array_equal(kept[:, : 14 * SYMBOL], samples[:3])


@pytest.mark.parametrize("behind", [False, True])
def test_the_assistant_changes_nothing_in_a_slot(listener, behind):
    listener.behind = behind

    def has_joined_in():
        listener.check_a_slot()
        return listener.board.job[0]["assisted"] > 50

    with assisted(listener.plan, listener.radio, listener.board):
        eventually(has_joined_in)


def test_the_assistant_is_called_only_while_symbols_come_faster_than_one_core_takes_them(listener):
    listener.behind, board = True, listener.board

    def is_called(symbol_s):
        parts = listener.plan, listener.front_end, listener.radio, listener.pace, Stopwatch()
        listener.reader = SlotReader(*parts, board._replace(symbol_s=symbol_s))
        for _ in range(8):
            listener.check_a_slot()
        board.job[0]["on_call_until"] = 0
        assistant.call(1.0)
        return board.job[0]["on_call_until"] > 0

    with assisted(listener.plan, listener.radio, board, overloaded=False) as assistant:
        assert [is_called(symbol_s) for symbol_s in (1e-9, 0.002)] == [True, False]


@pytest.mark.parametrize("core", [Core(), Core(0, has_priority=True)], ids=["no core", "priority"])
def test_no_assistant_spins_beside_a_front_end_that_sleeps(listener, core):
    before = set(threading.enumerate())
    with assisted(listener.plan, listener.radio, listener.board) as assistant:
        [thread] = set(threading.enumerate()) - before
        assistant.keep_off(core)
        eventually(lambda: not thread.is_alive())


class Talker:
    """Sends bursts a symbol at a time on the virtual device, whose antennas hear each other."""

    def __init__(self, plan, radio):
        air = self.air = plan.flowgraph.air
        self.plan, self.radio, self.modulator = plan, radio, Modulator(air.fft_size, air.cp_len)
        self.board = make_board(plan, 8)._replace(step=1, piece=np.zeros((8, air.symbol_len, 2), np.int16))
        self.values = (np.random.default_rng(0).normal(0, 4000, (8, 14, air.subcarriers, 2)) @ [1, 1j]).astype("c8")
        self.expected = self.echo(lambda start: radio.write(start, self.modulator(self.values, air.first_subcarrier)))

    def echo(self, send):
        start = self.radio.now() + 10 * self.air.slot_len
        send(start)
        return ofdm.to_complex(self.radio.read(start, self.air.span(14))).reshape(8, 14, -1)

    def errors(self, stop_at=math.inf):
        """In each symbol, against the same burst written whole."""
        first = np.full((8, 14), self.air.first_subcarrier)
        burst = self.board, self.modulator.tables, self.values, first, 0, 0.0, stop_at, np.zeros(1)
        heard = self.echo(lambda start: self.radio.write_with(start, lambda outlet: transmit(outlet, *burst)))
        return np.linalg.norm(heard - self.expected, axis=(0, 2)) / np.linalg.norm(self.expected, axis=(0, 2))


@pytest.fixture(scope="module")
def talker(virtual_device):
    flowgraph = sdr_ra.load_flowgraph("testbed", {"air.fft_size": 128, "air.sample_rate": 1.92e6, "frame.slots": 100})
    plan, _ = make_plan(flowgraph, load_hardware("virtual", {"clock": "lockstep"}), 0, True)
    with Supervisor(replace(plan, transmit=False), ["air"]) as supervisor:
        plan = replace(supervisor.plan, transmit=True)
        with contextlib.closing(open_device(plan, plan.hardware.bs_radios[0], False, 0, print)) as radio:
            yield Talker(plan, radio)


def test_a_burst_that_is_broken_off_ends_with_the_piece_in_hand_and_spares_the_next(talker):
    errors = talker.errors(stop_at=0.0)
    assert errors[0] < 0.2 and errors[1:].min() > 0.8
    assert talker.board.job[0]["ready_at"] == 0
    assert talker.errors().max() < 0.2
    assert talker.board.job[0]["ready_at"] > 0
    assert talker.radio.spoilt_bursts() == []


def test_the_assistant_changes_nothing_in_a_burst(talker):
    def has_joined_in():
        assert talker.errors().max() < 0.2
        assert talker.errors(stop_at=0.0)[1:].min() > 0.8
        return talker.board.job[0]["assisted"] > 20

    with assisted(talker.plan, talker.radio, talker.board):
        eventually(has_joined_in)
