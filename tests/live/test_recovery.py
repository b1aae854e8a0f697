"""Whole runs whose radios misbehave, and runs that cannot work."""

import json
import os
import signal
import threading
from pathlib import Path

import numpy as np
import zmq
from msgspec.structs import replace

import sdr_ra
from sdr_ra.config.hardware import load_hardware
from sdr_ra.live.plan import Plan
from sdr_ra.live.supervisor import _MAX_RESTARTS
from sdr_ra.live.time_bases import TimeBases
from sdr_ra.stream import messages
from sdr_ra.stream.messages import Transmit
from tests.support import PATIENCE_S, SMALL, free_port
from tests.twins.trial import gaussian

THREE_STEP = f"run testbed {SMALL} --set protocol=three-step --set cell.activity=0.4 --json"
ON_ONE_PULSE = 'clock_source = "external"\ntime_source = "external"\n'
ON_GPS = 'time_source = "gpsdo"\nset_time = false\n'


def two_radios(settings, first="", second=""):
    radios = "".join(f'[[bs_radios]]\nchannels = 4\nargs = "{args}"\n{settings}' for args in (first, second))
    Path("lab.toml").write_text(
        'driver = "virtual"\nclock = "lockstep"\nfrequency = 3.5e9\n[calibration]\nat_start = true\n'
        f"{radios}[[ue_radios]]\nchannels = 8\n"
    )
    return "--hardware lab.toml"


def share(frames):
    granted = [sent["granted"] for frame in frames for sent in frame["sent"]]
    return sum(granted) / len(granted)


def test_phases_are_measured_again_after_one_of_two_radios_overflows_and_against_drift(sdr, virtual_device):
    hardware = two_radios(ON_GPS, second="overflow_at=0.3")
    outcome = sdr(THREE_STEP, hardware, "--frames 90 --set hardware.calibration.every_s=0.4")
    assert outcome.err.count("calibrated") >= 3
    assert "since a radio has overflowed" in outcome.err
    assert "against drift" in outcome.err
    assert outcome.summary["overflows"] == 1
    assert outcome.summary["calibration_frames"] >= 20
    assert outcome.summary["missed_beacons"] == 0
    assert share(outcome.lines[-11:-1]) > 0.6


def test_lockstep_outlasts_a_long_gap_on_one_of_two_radios(sdr, virtual_device):
    """A stream that never stops takes 50 ms to start again, which is more slots here than a backlog may hold."""
    hardware = two_radios(f"{ON_GPS}timed_bursts = false\n", second="overflow_at=0.06")
    settings = "--set air.fft_size=128 --set air.sample_rate=15.36e6 --set protocol=three-step --no-calibrate"
    summary = sdr("run testbed --json --frames 110", settings, hardware).summary
    assert (summary["frames"], summary["overflows"], summary["dropped_slots"]) == (110, 1, 0)
    assert summary["lost_slots"] > 64


def test_radios_a_second_apart_on_one_pulse_are_aligned(sdr, virtual_device):
    outcome = sdr(THREE_STEP, two_radios(ON_ONE_PULSE, "pps_phase=0", "pps_phase=0.5"), "--frames 20")
    assert "s behind, and is moved on" in outcome.err
    assert outcome.summary["admitted_share"] > 0.6


def test_the_time_source_may_be_given_in_args(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_radios("", "time_source=external", "time_source=external")
    flowgraph = sdr_ra.load_flowgraph("testbed")
    plan = Plan(flowgraph=flowgraph, hardware=load_hardware("lab.toml"), seed=0, transmit=False)
    second = round(flowgraph.air.sample_rate)
    assert TimeBases(plan).shifts({0: second, 4: 0}) == {4: second}


def test_radios_with_unrelated_clocks_are_named(sdr, virtual_device):
    outcome = sdr(THREE_STEP, two_radios("set_time = false\n"))
    assert outcome.status == 2
    assert "clocks disagree" in outcome.err.splitlines()[-1]


def test_a_front_end_that_carries_the_bs_restarts_with_another_clock_and_calibrates(background, virtual_device):
    run = background(
        f"{THREE_STEP} --frames 0 --hardware virtual --set hardware.speed=0.1 --set hardware.bs_radios.0.set_time=true "
        "--set hardware.bs_radios.0.time_source=internal --set hardware.ue_radios=[{channels=8}]"
    )
    run.wait_for_frame()
    assert run.pid("bs") == run.pid("front-end:0")
    os.kill(run.pid("bs"), signal.SIGKILL)
    run.wait_to_say("calibrated", times=2)
    run.wait_for_frame(lambda frame: sum(sent["granted"] for sent in frame["sent"]) >= 3)
    summary = run.interrupt()
    assert summary["restarts"] == 1
    assert [json.loads(line)["frame"] for line in run.out[:-1]] == list(range(summary["frames"]))


def test_a_process_that_keeps_crashing_ends_the_run(background):
    run = background(
        "run testbed --role bs --set hardware.clock=paced --set hardware.link.address=ipc://link "
        "--set hardware.virtual.socket=unused"
    )
    pid = run.pid("bs")
    for _ in range(_MAX_RESTARTS + 1):
        os.kill(pid, signal.SIGSEGV)
        gone = pid
        pid = run.wait_for(
            lambda: run.process.poll() is not None or next((c.pid for c in run.children() if c.pid != gone), None),  # noqa: B023
            "a restart",
        )
    assert run.finish() == 3
    assert "5 restarts within a minute" in run.err[-1]


def test_a_front_end_refuses_wrong_sizes_and_fails_if_it_was_never_answered(background):
    address = f"tcp://127.0.0.1:{free_port()}"
    with zmq.Context() as context, context.socket(zmq.ROUTER) as bs:
        bs.linger, bs.rcvtimeo = 0, 1000 * PATIENCE_S
        bs.bind(address)
        run = background(
            f"run testbed {SMALL} --json --frames 40 --role air --role front-end --set hardware.clock=paced "
            f"--set hardware.speed=0.1 --set hardware.link.address={address} --set hardware.virtual.socket=air"
        )
        route = bs.recv_multipart()[0]
        for sizes in ({"symbols": 1, "subcarriers": 129}, {"symbols": 0, "subcarriers": 0, "grant": bytes(6 * 24)}):
            header = Transmit(first_antenna=0, antennas=8, answers=1, **sizes)
            values = [sdr_ra.burst(sdr_ra.load_flowgraph("testbed"), 0, 0)[: 8 * 129]] * sizes["symbols"]
            bs.send_multipart([route, *messages.pack(header, *values)])
        assert run.finish() == 1
    assert json.loads(run.out[-1])["summary"]["refused_malformed"] == 2
    assert "sizes do not fit" in run.said
    assert "never worked: front-end:0 has had no answer from a BS" in run.err[-1]


def test_a_run_names_samples_that_a_stream_lost_without_a_tag(sdr, rng):
    flowgraph = sdr_ra.load_flowgraph("testbed", {"air.fft_size": 128, "air.sample_rate": 1.92e6, "cell.activity": 0.6})
    slots = np.array([samples.T for samples, _ in sdr_ra.emulate(flowgraph, occasions=26)])
    noise = np.std(next(sdr_ra.emulate(replace(flowgraph, cell=replace(flowgraph.cell, users=0)), 1))[0])
    stream = noise * gaussian(rng, 26, 10, 1920, 8)  # (frame, slot, sample, antenna)
    stream[:, 1] = slots
    items = np.delete(stream.reshape(-1, 8), np.s_[50_000:55_000], axis=0).astype(np.complex64)
    address = f"tcp://127.0.0.1:{free_port()}"
    with zmq.Context() as context, context.socket(zmq.PUSH) as source:
        source.linger = 0
        source.bind(address)
        threading.Thread(target=source.send, args=[items.tobytes()], daemon=True).start()
        settings = {"bs_radios.0.args": address, "gnuradio.sink": "push", "clock": "lockstep"}
        outcome = sdr(
            f"run testbed {SMALL} --frames 24 --json --hardware gnuradio",
            *(f"--set hardware.{key}={value}" for key, value in settings.items()),
        )
    assert [bool(line["users"]) for line in outcome.lines[:-1]] == [True] * 3 + [False] * 21
    assert "if samples were lost without a tag" in outcome.err
