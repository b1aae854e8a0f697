"""The supervisor's books, fed with events by hand."""

import pytest

import sdr_ra
from sdr_ra.config.hardware import load_hardware
from sdr_ra.live import frame_order
from sdr_ra.live.health import Health
from sdr_ra.live.ledger import Ledger
from sdr_ra.live.plan import Plan
from sdr_ra.scoring.events import Heard, Passed, Ready, Sent

PLAN = Plan(flowgraph=sdr_ra.load_flowgraph("testbed"), hardware=load_hardware("loopback", {"clock": "paced"}))
ARRAY = ["bs", "front-end:0"]


def started(roles, endless=True):
    ledger = Ledger(PLAN, roles, endless)
    for role in roles:
        ledger.take(Ready(role=role))
    return ledger


def closed(ledger, *events):
    for event in events:
        ledger.take(event)
    return list(iter(ledger.close_next, None))


def frame(number, status="processed", **lateness):
    return Heard(number, status, granted=[7], role="bs"), Passed(number, True, True, role="front-end:0", **lateness)


def test_a_frame_is_missed_once_if_any_of_its_bursts_was_late():
    ledger = started(ARRAY)
    frames = closed(
        ledger,
        *frame(10, late_beacons=[11]),
        *frame(11),  # Only its beacon was late.
        *frame(12, late_answers=[12, 12], late_beacons=[12]),
        *frame(13, "late", late_answers=[13]),
        *frame(15),
    )
    assert [each.heard.status for each in frames] == ["processed", "processed", "late", "late", "lost", "processed"]
    assert (ledger.summary()["missed_deadlines"], ledger.summary()["admitted"]) == (4, 3)
    closed(ledger, *frame(16, late_answers=[15, 13]), *frame(17, late_answers=[15]))  # The radio tells afterwards.
    assert ledger.summary()["missed_deadlines"] == 5


def test_an_identity_is_false_only_if_the_ues_have_said_what_they_sent():
    ledger = started([*ARRAY, "ue:0"])
    closed(ledger, *(event for number in range(100) for event in frame(number)), Sent(99, [], role="ue:0"))
    assert (ledger.frames, ledger.summary()["false_admissions"]) == (100, 1)


@pytest.mark.parametrize("after", [3, 10**12])
def test_frames_carry_on_when_a_radio_comes_back_with_another_time(after):
    ledger = started(ARRAY)
    closed(ledger, *frame(10**6), *frame(10**6 + 1))
    frames = closed(ledger, *frame(after), *frame(after + 1))
    assert [(each.number, each.heard.status) for each in frames] == [(2, "processed"), (3, "processed")]


@pytest.mark.parametrize("endless", [False, True])
def test_only_a_run_with_a_number_of_frames_stops_waiting_for_its_first(endless, monkeypatch):
    ledger = started(["bs"], endless)
    assert ledger.close_next(quiet=True) is None
    monkeypatch.setattr(frame_order, "_FIRST_SILENCE_S", -100.0)
    frames = [ledger.close_next(quiet=True) for _ in range(3)]
    assert [each and each.heard.status for each in frames] == [None if endless else "lost"] * 3


def test_each_role_that_never_worked_is_named_by_its_first_need():
    health = Health(PLAN, ["front-end:0", "front-end:1", "ue:0", "ue:1"])
    for event in (Passed(0, role="front-end:0"), Passed(0, True, role="front-end:1"), Sent(0, [], role="ue:1")):
        health.take(event)
    assert [failure[:31] for failure in health.failures(100)] == [
        "front-end:0 has had no whole sl",
        "front-end:1 has had no answer f",
        "ue:0 has found no beacon: check",
    ]
