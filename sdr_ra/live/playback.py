"""The radio of a profile, which plays prepared slots on the wall clock: through SoapySDR where that is built."""

import numpy as np

from sdr_ra.live.plan import Plan
from sdr_ra.live.radios import require_virtual_module
from sdr_ra.radio.base import Radio
from sdr_ra.radio.replay import ReplayRadio
from sdr_ra.radio.settings import Device
from sdr_ra.radio.soapy import SoapyRadio


def open_playback(plan: Plan, index: int) -> Radio:
    assert plan.profile is not None
    prepared, air, antennas = plan.profile, plan.flowgraph.air, plan.layout[index]
    counts = plan.windows()
    radio: Radio
    if prepared.through_driver:
        require_virtual_module()
        arguments = {
            "driver": "sdr_ra_player",
            "folder": prepared.folder,
            "slots": ";".join(f"{start}:{count}" for start, count in counts.items()),
            "frames": prepared.frames,
            "antennas": plan.antennas,
            "first": antennas.start,
            "channels": len(antennas),
            "frame_len": plan.frame_len,
            "speed": plan.hardware.speed,
            "lead": plan.lead_samples,
        }
        args = ",".join(f"{key}={value}" for key, value in arguments.items())
        device = Device(args=args, channels=len(antennas), set_time=False)
        radio = SoapyRadio(device, "the playback device", air.sample_rate, 1e9, plan.transmit, lambda _: None)
    else:
        slots = {}
        for start, count in counts.items():
            whole = np.memmap(prepared.file(start), np.int16, "r", shape=(prepared.frames, plan.antennas, count, 2))
            slots[start] = np.array(whole[:, antennas.start : antennas.stop])
        radio = ReplayRadio(slots, plan.frame_len, air.sample_rate * plan.hardware.speed, plan.lead_samples)
    radio.thermal_noise = plan.flowgraph.cell.noise_lsb**2
    return radio
