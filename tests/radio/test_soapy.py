"""The driver against the real SoapySDR library and the virtual device."""

import contextlib
import time

import numpy as np
import pytest
from msgspec.structs import replace

import sdr_ra
from sdr_ra.cli.checkup import check_levels
from sdr_ra.config.hardware import load_hardware
from sdr_ra.live.planning import make_plan
from sdr_ra.live.radios import open_device
from sdr_ra.live.supervisor import Supervisor
from sdr_ra.radio import soapy_api
from sdr_ra.radio.base import EndOfStream
from tests.twins import ofdm

SLOT = 1920


@pytest.fixture(scope="module")
def plan(virtual_device):
    flowgraph = sdr_ra.load_flowgraph("testbed", {"air.fft_size": 128, "air.sample_rate": 1.92e6, "frame.slots": 100})
    with Supervisor(make_plan(flowgraph, load_hardware("virtual", {"speed": 0.3}), 0, True)[0], ["air"]) as supervisor:
        yield supervisor.plan


def radio(plan, note=print, **changes):
    return contextlib.closing(open_device(plan, replace(plan.hardware.bs_radios[0], **changes), False, 0, note))


def echo(device, lead=200, slots=20):
    """Send a tone from antenna 0, by default longer than any one piece, and return its gain at each antenna."""
    tone, start = np.exp(0.3j * np.arange(slots * SLOT)), device.now() + lead * SLOT
    burst = np.zeros((8, len(tone), 2), np.int16)
    burst[0] = ofdm.to_pairs(8000 * tone, np.int16)
    device.write(start, burst)
    samples = device.read(start + 200 * SLOT * (lead < 0), len(tone))
    return None if samples is None else ofdm.to_complex(samples) @ tone.conj() / len(tone) / 8000


def test_timed_bursts_come_back_with_new_phases_at_each_tune(plan):
    with radio(plan) as device:
        first, again = echo(device), echo(device)
    with radio(plan) as device:
        retuned = echo(device)
    assert np.abs(first).min() > 0.03
    np.testing.assert_allclose(again, first, atol=1e-3)
    np.testing.assert_allclose(np.abs(retuned), np.abs(first), atol=1e-3)
    assert np.abs(retuned - first).max() > 0.05


def test_faults_are_counted_and_the_stream_finds_its_place_again(plan):
    with radio(plan) as device:
        clean = echo(device)
        assert np.abs(echo(device, lead=-50)).max() < 1e-3
        device.handle.call("writeSetting", "inject", "underflow")
        np.testing.assert_allclose(echo(device, slots=4), clean / 2, atol=2e-3)  # Half of its one write is lost.
        start = device.now() + 5 * SLOT
        assert device.read(start, SLOT) is not None
        device.handle.call("writeSetting", "inject", "overflow")
        assert device.read(start + SLOT, SLOT) is None
        np.testing.assert_allclose(echo(device), clean, atol=1e-3)
        assert len(device.spoilt_bursts()) == 2
        assert device.counters == {"late_bursts": 1, "underflows": 1, "overflows": 1}
    with pytest.raises(EndOfStream):
        echo(device)


def test_the_time_is_set_on_a_pulse_and_rounding_is_reported(plan):
    notes = []
    with radio(plan, notes.append, time_source="external", set_time=True, rx_gain_db=30.2) as device:
        assert device.now() / 1.92e6 == pytest.approx(time.time(), abs=600)
        assert soapy_api.abi_version().startswith("0.8")
    assert set(notes) == {"bs_radios.0 set its receive gain to 30 dB, not 30.2"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"master_clock_rate": 200e6}, "cannot make 1.92 MS/s.*master_clock_rate"),
        ({"args": "max_channels=2"}, "has 2 receive channels"),
        ({"args": "reference=unplugged"}, "no lock.*10 MHz"),
        ({"args": "pps=unplugged", "set_time": True}, "no pulse.*PPS"),
        ({"args": "driver=no_such_driver"}, "cannot open bs_radios.0"),
    ],
)
def test_a_device_that_cannot_do_it_says_why(plan, changes, message):
    with pytest.raises(sdr_ra.UserError, match=message):
        radio(plan, **changes)


def test_a_receive_only_radio_cannot_transmit(plan):
    with radio(replace(plan, transmit=False)) as device, pytest.raises(sdr_ra.UserError, match="receive only"):
        echo(device)


def test_each_bad_level_comes_with_its_cure(rng):
    samples = rng.normal(0, 30, (6, 999, 2)).astype(np.int16)
    samples[0, 5], samples[1], samples[2], samples[3] = 32767, 0, samples[2] // 15, samples[3] + 3000
    findings = list(check_levels("radio", samples))
    assert [finding.ok for finding in findings] == [False] * 4 + [True] * 2
    assert all(
        cure in finding.detail
        for cure, finding in zip(("lower rx_gain", "raise rx_gain", "cable", "DC calibration"), findings, strict=False)
    )
