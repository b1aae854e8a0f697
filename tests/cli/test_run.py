import os
import pty
import signal
import subprocess
import sys

import psutil
import pytest

import sdr_ra
from tests.support import SMALL, eventually


def test_the_loopback_gives_the_papers_share_and_agrees_with_the_block_simulation(sdr):
    summary = sdr("run paper --frames 150 --json").summary
    blocks = sdr_ra.simulate(sdr_ra.load_flowgraph("paper"), 3000)
    assert summary["false_admissions"] == 0
    assert summary["admitted_share_above_5db"] >= 0.70
    assert summary["time_to_admission_ms"] == 9 * 0.768
    for key in ("detected_share_above_5db", "detected_share", "admitted_share"):
        low, high = blocks[f"{key}_ci95"]
        reach = (high - low) / 2  # The run's own interval is wider by the root of the ratio of the trials.
        assert summary[key] == pytest.approx(blocks[key], abs=reach * (1 + (3000 / 150) ** 0.5))


def test_interference_and_correlation_in_the_loopback_agree_with_the_block_simulation(sdr):
    settings = {
        "cell.interference": True,
        "cell.correlation": 0.6,
        "cell.antennas": 50,
        "air.fft_size": 512,
        "air.sample_rate": 10e6,
    }
    summary = sdr("run paper --frames 120 --json", *(f"--set {key}={value}" for key, value in settings.items())).summary
    blocks = sdr_ra.simulate(sdr_ra.load_flowgraph("paper", settings), 1080)
    low, high = blocks["detected_share_ci95"]
    assert summary["detected_share"] == pytest.approx(blocks["detected_share"], abs=(high - low) / 2 * 4)


def test_a_seed_gives_one_output_for_any_number_of_front_ends(sdr):
    command = (
        "run paper --frames 8 --json --set cell.antennas=20 --set cell.max_cfo=0.01 --set "
        "cell.round_delays=false --seed"
    )
    one, two, other = sdr(command, "5"), sdr(command, "5 --set hardware.front_ends=2"), sdr(command, "6")
    assert one.summary["admitted"] > 0
    assert one.out == two.out != other.out


def test_ues_that_persist_and_requirements(sdr):
    outcome = sdr(
        f"run testbed --frames 60 {SMALL} --set protocol=three-step --require admitted_share>=0.7 "
        "--require attempts_to_admission<=1"
    )
    assert outcome.status == 1
    assert outcome.out.startswith("frame 0: ")
    assert "attempts_to_admission is 1." in outcome.err
    assert "admitted_share" not in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run paper --set cell.antenas=8", "did you mean 'cell.antennas'"),
        ("run paper --set cell.antennas", "key=value"),
        ("run paper --frames many", "--frames"),
        ("run paper --require admited>1", "did you mean 'admitted'"),
        ("run paper --require admitted", "in quotes"),
        ("run paper --set protocol=lte", "simulate"),
        ("run paper --set impairments.dead_antennas=100", "below cell.antennas"),
        ("run paper --set hardware.link.address=tcp://0.0.0.0:5570", "sdr-ra keys"),
        ("run paper --role bs", "paced"),
        ("run paper --role king", "no role"),
        ("run paper --calibrate", "--hardware"),
        ("run testbed --hardware x310 --transmit", "no frequency"),
        ("run missing.toml", "no flowgraph"),
        ("walk", "No such command"),
    ],
)
def test_a_mistake_gives_one_line(arguments, message, sdr):
    assert message in sdr(arguments).mistake


@pytest.mark.parametrize("ending", ["ctrl-c", "child dies", "supervisor killed"])
def test_however_a_run_ends_it_leaves_no_process(ending, background, tmp_path_factory):
    sockets = tmp_path_factory.mktemp("s")
    run = background(f"run testbed --json --frames 0 {SMALL}", env={"TMPDIR": str(sockets)})
    run.wait_for_frame()
    children = run.children()
    assert len(children) == 4
    assert not [connection for child in children for connection in child.net_connections("inet")]
    if ending == "ctrl-c":
        assert run.interrupt()["frames"] == len(run.out) - 1
    elif ending == "child dies":
        next(child for child in children if child.cmdline()[-1] == "bs").kill()
        assert run.finish() == 3
        assert run.err[-1] == "sdr-ra: error: the bs process was killed by SIGKILL\n"
    else:
        run.process.send_signal(signal.SIGKILL)
    eventually(lambda: all(gone(child) for child in children), "the children to end")
    eventually(lambda: not list(sockets.iterdir()), "the sockets to go")


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_terminal_gets_the_live_view():
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "sdr_ra", "run", "testbed", "--frames", "150", *SMALL.split()]
    with (
        subprocess.Popen(
            command, stdout=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "100", "TTY_COMPATIBLE": "1"}
        ) as run,
        os.fdopen(reader, "rb", 0) as screen,
    ):
        os.close(terminal)
        shown = b""
        while b"time_to_admission_ms" not in shown:
            shown += screen.read(65536)
    assert run.returncode == 0
    assert all(part in shown for part in (b"admitted UE", b"latency, ms", b"/150"))


def test_help_does_not_import_numba():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sdr_ra", "run", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--require" in imports.stdout
    assert "typer" in imports.stderr
    assert "numba" not in imports.stderr


def test_configs_are_listed_and_copied_out(sdr):
    assert {"paper", "testbed", "x310", "two-hosts"} <= set(sdr("configs").out.split())
    assert sdr("configs testbed").status == 0
    assert sdr_ra.load_flowgraph("testbed.toml") == sdr_ra.load_flowgraph("testbed")
    assert "--overwrite" in sdr("configs testbed").mistake


def test_real_time_is_not_shared_among_python_threads(sdr):
    result = sdr("profile testbed --frames 5 --no-search --set hardware.threads=2 --set hardware.speed=0.1")
    assert result.status == 0 and "hardware.threads has no effect in real time" in result.err


def test_profile_times_every_stage(sdr, tmp_path):
    *stages, last = sdr(
        "profile paper --frames 40 --no-search --json --plot p.png --set cell.antennas=20 --set hardware.speed=0.1"
    ).lines
    expected = {
        "front_end",
        "transport",
        "despreading",
        "eigenvectors",
        "mdl",
        "esprit",
        "least_squares",
        "precoding",
        "step3",
        "decoding",
        "modulator",
    }
    assert expected <= {stage["stage"] for stage in stages}
    assert all(stage["median_ms"] <= stage["p99_ms"] <= stage["p99_9_ms"] <= stage["max_ms"] for stage in stages)
    assert sum(last["summary"][status] for status in ("processed", "late", "lost")) == 40
    assert (tmp_path / "p.png").stat().st_size > 10_000
