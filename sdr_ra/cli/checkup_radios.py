"""Opening this host's radios and listening to them, all at once and in the way that a run does."""

import contextlib
import itertools
import statistics
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from msgspec.structs import replace

from sdr_ra.analysis.diagnosis import diagnose
from sdr_ra.cli.checkup import Finding, check_levels
from sdr_ra.cli.checkup_usrp import check_usrp_host
from sdr_ra.dsp.arrays import Samples
from sdr_ra.errors import UserError
from sdr_ra.live.plan import Plan
from sdr_ra.live.radios import open_device
from sdr_ra.live.supervisor import Supervisor
from sdr_ra.protocols.timeline import Timeline
from sdr_ra.radio.settings import Device, UeDevice
from sdr_ra.radio.soapy import SoapyRadio

_STREAM_S = 3.0  # A large socket buffer hides a host that is too slow for some tenths of a second.
_MIN_FRAMES = _CAPTURES = 8


def check_radios(plan: Plan, roles: list[str]) -> Iterator[Finding]:
    hardware = plan.hardware
    chosen: list[tuple[int, Device]] = [
        (index, device)
        for role, devices in (("front-end", hardware.bs_radios), ("ue", hardware.ue_radios))
        for index, device in enumerate(devices)
        if f"{role}:{index}" in roles
    ]
    with contextlib.ExitStack() as exits:
        plan = replace(plan, transmit=False)
        if "air" in roles:
            plan = exits.enter_context(Supervisor(plan, ["air"])).plan
        checks = [_RadioCheck(plan, *each) for each in chosen]
        pool = exits.enter_context(ThreadPoolExecutor(max(len(checks), 1)))
        for check in checks:
            exits.callback(check.stop)
        for findings in pool.map(lambda check: check.run(checks), checks):
            yield from findings
    if hardware.driver == "soapy":
        yield from check_usrp_host([device for _, device in chosen], all(check.radio for check in checks))


@dataclass
class Listening:
    """What came of reading some slots."""

    lost: int = 0
    lags: list[int] = field(default_factory=list)
    """For each slot that came: the samples by which the radio's clock had passed its end."""
    captures: list[Samples] = field(default_factory=list)


def judge_stream(name: str, heard: Listening, sample_rate: float, allowed_lag: int, cure: str) -> Finding:
    """A host that is too slow loses samples, but first it falls ever further behind."""
    detail = f"{heard.lost} of {heard.lost + len(heard.lags)} slots lost"
    final_lag = statistics.median(heard.lags[3 * len(heard.lags) // 4 :] or [0])
    if heard.lags:
        detail += (
            f", and the last ones read {1e3 * final_lag / sample_rate:.2f} ms after they came "
            f"(the worst {1e3 * max(heard.lags) / sample_rate:.2f} ms)"
        )
    keeps_up = not heard.lost and final_lag < allowed_lag
    return Finding(f"{name} stream", keeps_up, detail if keeps_up else f"{detail}: the host falls behind, so {cure}")


class _RadioCheck:
    def __init__(self, plan: Plan, index: int, device: Device) -> None:
        self._plan, self._index, self._device, self._is_ue = plan, index, device, isinstance(device, UeDevice)
        self._name, self._timeline = f"{'ue' if self._is_ue else 'bs'}_radios.{index}", Timeline(plan.flowgraph)
        self._stopped = False
        self.opening = True
        self.radio: SoapyRadio | None = None

    def run(self, everyone: "list[_RadioCheck]") -> Iterable[Finding]:
        """What was heard is judged only as the result is read, since `diagnose` is for one thread at a time."""
        findings, notes = list[Finding](), list[str]()
        try:
            try:
                self.radio = open_device(self._plan, self._device, self._is_ue, self._index, notes.append)
            finally:
                self.opening = False
            with contextlib.closing(self.radio) as radio:
                findings.append(self._describe(radio, notes))
                heard = self._listen(radio, everyone)
        except UserError as error:
            return [*findings, Finding(self._name, False, str(error))]
        return itertools.chain(findings, self._judge(heard))

    def stop(self) -> None:
        self._stopped = True

    def _describe(self, radio: SoapyRadio, notes: list[str]) -> Finding:
        device, frequency = self._device, self._plan.hardware.frequency
        tuned = f"{device.channels} channels at {self._plan.flowgraph.air.sample_rate / 1e6:g} MS/s"
        tuned += f" and {frequency / 1e6:g} MHz" if frequency else ""
        locks = ", ".join(f"{sensor} {value}" for sensor, value in radio.handle.sensors().items())
        on_a_reference = device.sources["clock_source"] != "internal"
        details = (radio.handle.text("getHardwareKey"), tuned, locks * on_a_reference, *dict.fromkeys(notes))
        one_clock = device.boards == 1 or "internal" not in device.sources.values()
        return Finding(self._name, one_clock, "; ".join(filter(None, details)))

    def _listen(self, radio: SoapyRadio, everyone: "list[_RadioCheck]") -> Listening:
        """A BS radio is asked for its uplink slots alone, and a UE radio streams without a pause."""
        plan, timeline, slot_len = self._plan, self._timeline, self._plan.flowgraph.air.slot_len
        frames = max(round(1e9 * _STREAM_S / plan.wall_ns(timeline.frame_len)) if plan.paced else 0, _MIN_FRAMES)
        if not self._is_ue:
            radio.expect(timeline.frame_len, dict.fromkeys(timeline.uplinks, slot_len))
        heard, start = Listening(), radio.now() + radio.start_margin
        while heard.lost + len(heard.lags) < frames * len(timeline.uplinks) and not self._stopped:
            if any(check.opening for check in everyone) and plan.paced:
                heard = Listening()  # Only now does the host bear its whole load.
            start = timeline.next_uplink(start + 1)
            radio.prepare(start)
            if (samples := radio.read(start, slot_len)) is None:
                heard.lost += 1
                continue
            if len(heard.captures) < _CAPTURES:
                heard.captures.append(samples.copy())
            heard.lags.append(max(radio.now() - start - slot_len, 0))
        return heard

    def _judge(self, heard: Listening) -> Iterator[Finding]:
        plan, name = self._plan, self._name
        cure = "use a faster link or fewer channels on this host"
        if plan.hardware.emulated:
            cure = "lower hardware.speed"
        elif self._device.usrp:
            cure += ", and " + ("raise the socket buffers" if self._device.on_network else "give it a USB 3 controller")
        yield judge_stream(
            name, heard, plan.flowgraph.air.sample_rate, min(self._timeline.time_to_answer.values()), cure
        )
        if heard.captures:
            yield from check_levels(name, heard.captures[-1])
        if heard.captures and not self._is_ue:
            notes = diagnose(plan.flowgraph, heard.captures, timed=False)
            yield Finding(f"{name} air", not notes, "; ".join(notes) or "nothing unexplained in or near the RA block")
