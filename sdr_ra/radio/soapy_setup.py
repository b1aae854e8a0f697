"""Bringing a SoapySDR device up: settings read back, locks checked, and its time set."""

import time
from collections.abc import Callable

from sdr_ra.errors import require
from sdr_ra.radio.settings import Device
from sdr_ra.radio.soapy_api import RX, TX, Handle

_LOCK_S = 3.0
_MAX_FREQUENCY_ERROR_HZ = 100.0
_NS = 10**9


def device_args(device: Device) -> str:
    """The clock and time sources go in the arguments, since only there do they reach every board."""
    sources = {"clock_source": device.clock_source, "time_source": device.time_source}
    return ",".join([device.args, *(f"{key}={value}" for key, value in sources.items() if value != "internal")])


def configure(
    handle: Handle,
    device: Device,
    sample_rate: float,
    frequency: float | None,
    transmit: bool,
    note: Callable[[str], None],
) -> None:
    """Drivers round what they are asked for without a word, so every setting is read back."""
    name = handle.name
    require(frequency or not transmit, f"{name} may not transmit without a frequency: set one that you may use")
    if frequency is None:
        frequency = float(handle.call("getFrequency", RX, 0))
        note(f"no frequency is set, so {name} listens where it was, at {frequency / 1e6:g} MHz")
    if device.master_clock_rate:
        handle.call("setMasterClockRate", device.master_clock_rate)
    chains = [
        (RX, "receive", device.rx_gain_db, device.rx_antenna),
        (TX, "transmit", device.tx_gain_db, device.tx_antenna),
    ]
    for direction, verb, gain_db, antenna in chains[: 1 + transmit]:
        available = handle.call("getNumChannels", direction)
        require(
            available >= device.channels,
            f"{name} has {available} {verb} channels, and channels = {device.channels}: lower it, "
            "or add boards to args",
        )
        for channel in range(device.channels):
            handle.call("setSampleRate", direction, channel, sample_rate)
            rate = handle.call("getSampleRate", direction, channel)
            require(
                abs(rate / sample_rate - 1) < 1e-9,
                f"{name} cannot make {sample_rate / 1e6:g} MS/s, "
                f"and gave {rate / 1e6:.6g} from its {handle.call('getMasterClockRate') / 1e6:g} MHz "
                "clock: set master_clock_rate to a multiple of the rate, or change air.sample_rate",
            )
            handle.call("setFrequency", direction, channel, frequency, None)
            tuned = handle.call("getFrequency", direction, channel)
            require(
                abs(tuned - frequency) <= _MAX_FREQUENCY_ERROR_HZ,
                f"{name} tuned to {tuned / 1e6:g} MHz, not {frequency / 1e6:g}: choose a frequency in its range",
            )
            handle.call("setGain", direction, channel, gain_db)
            if abs((given := handle.call("getGain", direction, channel)) - gain_db) > 0.01:
                note(f"{name} set its {verb} gain to {given:g} dB, not {gain_db:g}")
            if antenna:
                handle.call("setAntenna", direction, channel, antenna)

    if device.clock_source != "internal":
        locked = _eventually(lambda: handle.sensors().get("ref_locked", "true") == "true")
        require(
            locked, f"{name} has no lock on its {device.clock_source} 10 MHz reference: check that cable on every board"
        )
    for direction, verb, _, _ in chains[: 1 + transmit]:
        for channel in range(device.channels):
            locked = _eventually(lambda: handle.sensors(direction, channel).get("lo_locked", "true") == "true")  # noqa: B023
            require(
                locked,
                f"{name} has no lock on the oscillator of {verb} channel {channel}: "
                "check the frequency and the reference",
            )
    if device.set_time:
        _set_time(handle, device)


def _set_time(handle: Handle, device: Device) -> None:
    """To the host's Unix time, so that radios on several hosts agree whenever each one starts."""
    if device.time_source == "internal":
        handle.call("setHardwareTime", time.time_ns(), "")
        return
    _wait_for_pps(handle, device)
    second = round(time.time()) + 1
    handle.call("setHardwareTime", second * _NS, "PPS")
    _wait_for_pps(handle, device)
    latched = handle.call("getHardwareTime", "PPS")
    require(
        abs(latched - second * _NS) < _NS // 1000,
        f"{handle.name} did not take its time on the PPS edge: try again on a quieter host",
    )


def _wait_for_pps(handle: Handle, device: Device) -> None:
    last = handle.call("getHardwareTime", "PPS")
    ticked = _eventually(lambda: handle.call("getHardwareTime", "PPS") != last)
    require(
        ticked,
        f"{handle.name} sees no pulse from its {device.time_source} time source: check the PPS cable on every board",
    )


def _eventually(condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + _LOCK_S
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True
