"""Any form of a recording gives the clean UEs, and any damage to it gives samples or a UserError."""

import contextlib
import hashlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_ra import UserError
from sdr_ra.recordings.opening import Hints, open_recording
from tests.recordings.forms import FORMS, RATE, collect, pack, save, sigmf, signal
from tests.recordings.take import ALL, DETECT, SENT, found, take

FILE_META_SINK = """
import sys, numpy, pmt
from gnuradio import blocks, gr
def tag(offset, key, value):
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value, "srcid": pmt.intern("usrp")})
def rx_time(offset, sample):
    return tag(offset, "rx_time", pmt.make_tuple(pmt.from_uint64(1700000000), pmt.from_double(0.5 + sample / 1.92e6)))
tuned = [rx_time(0, 0), tag(0, "rx_freq", pmt.from_double(2.4e9)), tag(700, "burst", pmt.PMT_T), rx_time(2000, 3500)]
retuned = [*tuned, tag(4000, "rx_freq", pmt.from_double(2.5e9))]
for name, tags, detached in (("inline", tuned, False), ("detached", tuned, True), ("retuned", retuned, False)):
    top = gr.top_block()
    sink = blocks.file_meta_sink(32, name, 1.92e6, 1, blocks.GR_FILE_FLOAT, True, 900, pmt.make_dict(), detached)
    top.connect(blocks.vector_source_c(numpy.load("gap.npy").ravel().tolist(), False, 4, tags), sink)
    top.run()
    sink.close()
"""


def read_all(arguments):
    options = dict(each[2:].split("=") for each in arguments if each.startswith("--"))
    hints = Hints(**{key: int(value) if value.isdecimal() else value for key, value in options.items()})
    with open_recording([Path(each) for each in arguments if not each.startswith("--")], hints) as source:
        return [source.read(stretch.time, min(stretch.count, 10_000)) for stretch in source.stretches()]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_samples_and_the_ues(form, clean, sdr):
    arguments = FORMS[form](clean)
    [samples] = read_all(arguments)
    assert np.array_equal(
        samples / np.abs(samples).max(), clean.transpose(1, 0, 2) / samples.dtype.type(abs(clean).max())
    )
    assert found(sdr("detect", *arguments, DETECT)) == ALL


@given(
    form=st.sampled_from(list(FORMS)),
    lead=st.integers(0, 3000),
    tail=st.integers(0, 1500),
    order=st.permutations(range(4)),
    name=st.sampled_from([None, "take", "take.sc16", "prise é.BIN", "take.mat"]),
)
def test_a_recording_saved_at_random_gives_the_same_ues(form, lead, tail, order, name, sdr):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        first, *rest = FORMS[form](np.pad(take()[:, order], ((lead, tail), (0, 0), (0, 0))).copy())
        if name and not rest and len(list(Path().glob("*.*"))) == 1 and form != "Collection":
            first = Path(first).rename(name)
        outcome = sdr("detect", Path(first), *rest, f"--first-sample {lead}", DETECT)
    assert found(outcome) == ALL
    assert ("cut off" in outcome.err) == (tail > 0)


@pytest.mark.parametrize("form", FORMS)
def test_damage_gives_samples_or_a_user_error(form, clean, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = FORMS[form](clean[:200, :2].copy())
    files = {path: path.read_bytes() for path in sorted(Path().rglob("*")) if path.is_file()}
    refused = 0
    for _ in range(settings().max_examples):
        path = list(files)[rng.integers(len(files))]
        data = bytearray(files[path])
        at = int(rng.integers(len(data)) if rng.random() < 0.5 else rng.integers(min(len(data), 300)))
        patches = (rng.bytes(1), rng.bytes(4), b"\0" * 4, b"\xff" * 4, b"9" * 4, bytes([data[at] ^ 1]), b"", None)
        patch = patches[rng.integers(len(patches))]
        data[at : None if patch is None else at + max(len(patch), 1)] = patch or b""
        path.write_bytes(data)
        try:
            assert all(samples.shape[2:] == (2,) for samples in read_all(arguments))
        except UserError:
            refused += 1
        path.write_bytes(files[path])
    assert refused or form.startswith("raw")


@pytest.mark.parametrize("form", [form for form in FORMS if form.endswith(("zip", "gz", "xz", "bz2", ".npz", "mat 7"))])
def test_a_flipped_bit_under_a_checksum_is_refused_before_any_result(form, clean, sdr):
    name, *options = FORMS[form](clean)
    data = bytearray(Path(name).read_bytes())
    data[len(data) * 2 // 3] ^= 0x10
    Path(name).write_bytes(data)
    outcome = sdr("detect", name, *options, DETECT)
    assert ("damaged" in outcome.mistake, outcome.out) == (True, "")


def test_the_checksum_is_verified_on_request(clean, sdr):
    save("x", clean.tobytes(), sha512=hashlib.sha512(clean.tobytes()).hexdigest().upper())
    assert found(sdr("detect x --verify", DETECT)) == ALL
    Path("x.sigmf-data").write_bytes(clean[::-1].tobytes())
    assert "does not match its core:sha512" in sdr("detect x --verify", DETECT).mistake
    sigmf(clean)
    assert "not verified" in sdr("detect x --verify", DETECT).err


def test_a_part_that_cannot_be_verified_is_named_and_no_other(clean, sdr):
    for stem, part in (("a", clean[:, :2]), ("b", clean[:, 2:])):
        save(stem, part.tobytes(), channels=2, sha512=hashlib.sha512(part.tobytes()).hexdigest())
    np.save("c.npy", signal(clean)[:, 2:].T)
    assert "not SigMF" not in sdr("detect a b --verify", DETECT).err
    assert "c.npy is not SigMF" in sdr("detect a.sigmf-meta c.npy --verify", DETECT).err


def test_a_collection_of_mixed_types_keeps_its_scale_beside_another_file(clean, sdr):
    save("a", clean[:, :1].tobytes(), channels=1)
    save("b", (clean[:, 1:2] / 32768).astype("f4").tobytes(), "cf32_le", channels=1)
    save("c", clean[:, 2:].tobytes(), channels=2)
    [samples] = read_all([collect("a", "b")[0], "c"])
    np.testing.assert_allclose(samples.std(axis=(1, 2)), clean.std(axis=(0, 2)), rtol=0.1)


def test_recordings_of_one_name_in_an_archive(clean, sdr):
    for name, joined in (("days.sigmf", False), ("vague.sigmf.zip", True)):
        save("day1/r", clean.tobytes()), save("day2/r", clean[::-1].tobytes())
        files = collect("day1/r", "day2/r")
        collect("r")
        pack(name, files[not joined :])
        assert "day1/r.sigmf-meta" in (mistake := sdr("detect", name, DETECT).mistake)
        assert "day2/r.sigmf-meta" in mistake


@pytest.mark.parametrize("file", ["x.mat", "x.npz"])
def test_the_user_names_one_of_several_arrays(file, clean, sdr):
    arrays = {"tx": signal(clean)[::-1], "rx": signal(clean), "time": np.arange(7680.0)}
    scipy.io.savemat("x.mat", arrays), np.savez("x.npz", **arrays)
    assert "tx (7680 × 4, complex), rx (7680 × 4, complex): give --variable" in sdr("detect", file, DETECT).mistake
    assert found(sdr("detect --variable rx", file, DETECT)) == ALL
    assert "has no array 'y'" in sdr("detect --variable y", file, DETECT).mistake
    assert "real-valued" in sdr("detect --variable time", file, DETECT).mistake


def test_what_cannot_be_read_is_named(clean, sdr, monkeypatch):
    scipy.io.savemat("old.mat", {"rx": signal(clean)}, format="4")
    soundfile.write("mono.wav", clean[:, 0, 0], 48000), soundfile.write("x.flac", clean[:, 0], 48000)
    np.savetxt("x.csv", clean[:, 0], "%d", ","), np.save("cube.npy", signal(clean).reshape(4, -1, 4))
    FORMS[".mat 7.3"](clean)
    monkeypatch.setitem(sys.modules, "h5py", None)
    for file, cause in {
        "old.mat": "-v7",
        "mono.wav": "real-valued",
        "x.flac": "FLAC",
        "x.csv --antennas 1 --datatype sc16": "is text",
        "cube.npy": "must be (antenna, sample)",
        "x.mat": "`matlab` extra",
    }.items():
        assert cause in sdr("detect", file, DETECT).mistake


def test_a_wav_of_several_antennas_that_was_not_closed(clean, sdr):
    soundfile.write("x.wav", clean.reshape(-1, 8), int(RATE), "PCM_16")
    assert "--antennas 4" in sdr("detect x.wav", DETECT).mistake
    data = Path("x.wav").read_bytes()
    at = data.index(b"data") + 4
    Path("x.wav").write_bytes(data[:at] + bytes(4) + data[at + 4 :])
    outcome = sdr("detect x.wav --antennas 4", DETECT)
    assert (found(outcome), "not closed" in outcome.err) == (ALL, True)
    Path("x.wav").write_bytes(data + b"LIST\4\0\0\0INFO")
    assert "x.wav" not in sdr("detect x.wav --antennas 4", DETECT).err


def test_files_from_gnu_radios_own_sink(gnuradio_python, clean, sdr):
    np.save("gap.npy", signal(np.concatenate([clean[:2000], clean[3500:]])))
    subprocess.run([gnuradio_python, "-c", FILE_META_SINK], check=True)
    for file in ("inline", "detached", "detached.hdr", "detached detached.hdr"):
        outcome = sdr("detect", file, DETECT)
        assert found(outcome) == {0: SENT[0], 2: SENT[2], 3: SENT[3]}
        assert "1 occasions fall in gaps" in outcome.err
    assert "to 2500000000 Hz at sample 4000" in sdr("detect retuned", DETECT).mistake


ODD_VALUES = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        1,
        0.5,
        7,
        2**62,
        2**64,
        1e308,
        float("nan"),
        "",
        "1",
        "x\0",
        "\ud800",
        [],
        [{}],
        {},
        {"air": 1},
    ]
)
FIELDS = {
    "global": "core:datatype core:num_channels core:sample_rate core:offset core:trailing_bytes core:dataset "
    "core:sha512 sdr_ra:format_version sdr_ra:slots_only sdr_ra:run_start sdr_ra:first_antenna sdr_ra:flowgraph "
    "sdr_ra:calibration",
    "captures": "core:sample_start core:global_index core:header_bytes core:datetime core:frequency sdr_ra:burst",
}


@settings(max_examples=3 * settings().max_examples)
@given(
    changes=st.lists(
        st.tuples(st.sampled_from([(part, key) for part in FIELDS for key in FIELDS[part].split()]), ODD_VALUES),
        min_size=1,
        max_size=3,
    ),
    files=st.sampled_from(["a", "a b", "b a"]),
    which=st.integers(0, 1),
)
def test_any_metadata_gives_a_result_or_one_line(changes, files, which, sdr):
    captures = [
        {"core:sample_start": at, "core:datetime": f"2026-01-01T00:00:00.00{at // 1920}000Z"} for at in (0, 1920)
    ]
    for stem, antennas in (("a", slice(2)), ("b", slice(2, 4))):
        save(stem, take()[:3840, antennas].tobytes(), channels=2, captures=captures)
    meta = json.loads(Path("a.sigmf-meta").read_text())
    for (part, key), value in changes:
        (meta[part] if part == "global" else meta[part][which])[key] = value
    Path("a.sigmf-meta").write_text(json.dumps(meta))
    outcome = sdr("detect --verify", files, DETECT)
    assert outcome.lines if outcome.status == 0 else outcome.mistake
