import json
import struct
import subprocess

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_ra import UserError
from sdr_ra.radio.gnuradio import GnuRadioStream
from sdr_ra.radio.gnuradio_wire import parse_header
from sdr_ra.radio.settings import GnuRadio
from tests.support import PATIENCE_S, ROOT, SMALL, free_port

TAGGED = """
import sys, pmt
from gnuradio import blocks, gr, zeromq
def tag(offset, key, value):
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value, "srcid": pmt.intern("usrp")})
def rx_time(offset, seconds):
    return tag(offset, "rx_time", pmt.make_tuple(pmt.from_uint64(int(seconds)), pmt.from_double(seconds % 1)))
others = [pmt.to_pmt(value) for value in ({"a": 1, "b": [2.5, True]}, 1j, None, 2**40)]
others.append(pmt.init_c32vector(2, [1, 2]))
tags = [rx_time(0, 7.75), *(tag(9, "other", value) for value in others), rx_time(3000, 7.75 + 3500 / 1000)]
top = gr.top_block()
source = blocks.vector_source_s(list(range(24000)), False, 4, tags)
top.connect(source, zeromq.push_sink(gr.sizeof_short, 4, sys.argv[1], 100, True))
top.start()
sys.stdin.read()
"""


@pytest.mark.parametrize(("sink", "flags"), [("pub", []), ("push", ["--no-tags"])])
def test_a_run_on_the_example_flowgraph(sink, flags, gnuradio_python, sdr, tmp_path):
    sdr(f"emit cell --flowgraph testbed --occasions 10 --set cell.activity=0.6 {SMALL}")
    sent = {
        user["identity"] for user in json.loads((tmp_path / "cell.truth.jsonl").read_text().splitlines()[1])["users"]
    }
    address = f"tcp://127.0.0.1:{free_port()}"
    command = [
        gnuradio_python,
        ROOT / "examples/gnuradio_source.py",
        "cell.sigmf-data",
        "--rate",
        "4e5",
        "--address",
        address,
        "--sink",
        sink,
        *flags,
    ]
    with subprocess.Popen(command) as source:
        try:
            hardware = (
                f"--hardware gnuradio --set hardware.bs_radios.0.args={address} --set hardware.gnuradio.sink={sink}"
            )
            clock = "lockstep" if sink == "push" else "paced --set hardware.speed=0.2"
            lines = sdr(
                f"run testbed {SMALL} {hardware} --set hardware.clock={clock} --frames 8 --json --record heard"
            ).lines
        finally:
            source.kill()
    processed = [line for line in lines[:-1] if line["status"] == "processed"]
    assert len(sent) > 1
    assert {frozenset(user["identity"] for user in line["users"]) for line in processed} == {frozenset(sent)}
    assert processed[-1]["users"] in [line["users"] for line in sdr("detect heard --json").lines]


def test_a_jump_in_rx_time_from_gnu_radio_is_a_gap(gnuradio_python):
    address = f"tcp://127.0.0.1:{free_port()}"
    with subprocess.Popen([gnuradio_python, "-c", TAGGED, address], stdin=subprocess.PIPE) as source:
        try:
            radio = GnuRadioStream(address, 2, GnuRadio(sink="push", item="sc16"), 1000.0, 100, print)
            assert radio.read(10, 1).tolist() == [[[40, 41]], [[42, 43]]]
            assert radio.read(2990, 20) is None
            assert radio.read(3600, 1)[0, 0, 0] == 4 * 3100
            assert radio.counters == {"stream_gaps": 1}
        finally:
            source.kill()


@pytest.fixture
def stream():
    """A radio of one antenna, at 1000 S/s with frames of 100, once sent messages of (offset, items, tags)."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        address = f"tcp://127.0.0.1:{sink.bind_to_random_port('tcp://127.0.0.1')}"

        def start(*messages):
            radio = GnuRadioStream(address, 1, GnuRadio(sink="push"), 1000.0, 100, print)
            for offset, count, tags in messages:
                items = np.arange(offset, offset + count, dtype=np.complex64).tobytes()
                sink.send(tagged(offset, tags, items))
            return radio

        yield start


def symbol(text):
    return struct.pack(">BH", 2, len(text)) + text.encode()


def tagged(offset, tags, items):
    listed = b"".join(struct.pack("<Q", offset) + symbol(key) + value + b"\1" for key, value in tags.items())
    return struct.pack("<HBQQ", 0x5FF0, 1, offset, len(tags)) + listed + items


def rx_time(whole, fraction):
    return {"rx_time": struct.pack(">BIBQBd", 12, 2, 11, whole, 4, fraction)}


def test_a_jump_in_the_offsets_is_a_gap(stream):
    radio = stream((0, 10, {}), (10, 10, {}), (35, 10, {}))
    assert radio.read(8, 4)[0, :, 0].tolist() == [8, 9, 10, 11]
    assert radio.read(18, 4) is None
    assert radio.read(36, 2)[0, :, 0].tolist() == [36, 37]
    assert radio.counters == {"stream_gaps": 1}


@pytest.mark.parametrize("stepped", [3, 1_700_000_000])
def test_a_step_in_rx_time_loses_nothing_and_hides_no_later_gap(stepped, stream, capsys):
    radio = stream((0, 10, rx_time(50, 0)), (10, 10, rx_time(stepped, 0.5)), (20, 10, rx_time(stepped + 12, 0.51)))
    assert radio.read(8, 4)[0, :, 0].tolist() == [8, 9, 10, 11]
    assert radio.read(18, 4) is None
    assert radio.read(12_022, 2)[0, :, 0].tolist() == [22, 23]
    assert radio.counters == {"stream_gaps": 1}
    assert "clock must have been set" in capsys.readouterr().out


def test_a_very_long_gap_is_shortened_by_whole_frames(stream):
    radio = stream((0, 10, {}), (10**7 + 37, 10, {}))
    assert radio.read(8, 4) is None
    assert radio.read(200_037 - 1, 1) is None
    assert radio.read(200_037, 10) is not None


@pytest.mark.parametrize(("advance", "size"), [(5, 16), (20, 4)])
def test_items_of_another_size_are_refused(advance, size, stream):
    radio = stream(*((advance * index, 10, {}) for index in range(6)))
    with pytest.raises(UserError, match=f"items are {size} bytes"):
        radio.read(10**6, 1)


def test_another_rx_rate_is_refused(stream):
    radio = stream(*((at, 10, {"rx_rate": struct.pack(">Bd", 4, rate)}) for at, rate in ((0, 1000.001), (10, 2000))))
    assert radio.read(0, 10) is not None
    with pytest.raises(UserError, match="rx_rate tag is 2000"):
        radio.read(10, 10)


@pytest.mark.parametrize(("channels", "status"), [(2, 0), (1, 2)])
def test_a_run_goes_on_after_a_long_gap_and_stops_at_wrong_channels(channels, status, background, rng):
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        sink.linger, sink.sndtimeo = 0, 1000 * PATIENCE_S
        address = f"tcp://127.0.0.1:{sink.bind_to_random_port('tcp://127.0.0.1')}"
        hardware = {"bs_radios.0.args": address, "bs_radios.0.channels": channels, "gnuradio.sink": "push"}
        options = " ".join(f"--set hardware.{key}={value}" for key, value in hardware.items())
        run = background(
            f"run testbed {SMALL} --hardware gnuradio --set hardware.clock=lockstep {options} --frames 1204 --json"
        )
        for index in range(60):  # After the second frame, rx_time leaps by 12 s, which is 1200 frames.
            items = rng.normal(size=(1920, 2, 2)).astype("f4").tobytes()
            sink.send(tagged(1920 * index, rx_time(12 * (index >= 20), index / 1000), items))
            if status and index == 5:
                break
        assert run.finish() == status
    assert "Traceback" not in run.said
    if status:
        assert "items are 16 bytes" in run.err[-1]
    else:
        *frames, last = map(json.loads, run.out)
        assert [line["frame"] for line in frames if line.get("status") == "processed"] == [0, 1, 1202, 1203]
        assert last["summary"]["stream_gaps"] == 1


@settings(max_examples=500)
@given(count=st.integers(1, 2**64 - 1), tags=st.lists(st.integers(0, 13), max_size=60).map(bytes))
def test_a_damaged_header_is_refused_or_sound(count, tags):
    message = struct.pack("<HBQQQ", 0x5FF0, 1, 0, count, 0) + tags
    try:
        assert parse_header(message).size <= len(message)
    except ValueError:
        return
