import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Before NumPy loads: tests run side by side.

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from sdr_ra.cli.main import main
from tests.support import ROOT, Background

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), derandomize=False, max_examples=500)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip is a failure in CI: {report.longrepr}"
    return report


@pytest.fixture
def rng():
    return np.random.default_rng(0)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def lines(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def summary(self):
        return self.lines[-1]["summary"]

    @property
    def mistake(self):
        """The one line that a user's mistake must give."""
        [line] = [line for line in self.err.splitlines() if "compiling" not in line and " is ready" not in line]
        assert self.status == 2
        return line


@pytest.fixture
def sdr(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in an empty folder.

    Text is split at spaces, and anything else is one argument.
    """
    monkeypatch.chdir(tmp_path)

    def call(*parts):
        words = [word for part in parts for word in (part.split() if isinstance(part, str) else [str(part)])]
        monkeypatch.setattr(sys, "argv", ["sdr-ra", *words])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def background(tmp_path):
    """Start the command as a process of its own, which ends with the test."""
    started = []

    def start(command, **options):
        started.append(Background(command.split(), tmp_path, **options))
        return started[-1]

    yield start
    for process in started:
        process.end()


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("SDR_RA_TEST_DATA", "unset"))
    if not (folder / "three-step.sigmf-meta").exists():
        pytest.skip("SDR_RA_TEST_DATA does not name the folder of outside recordings")
    return folder.resolve()


@pytest.fixture(scope="session")
def virtual_device():
    if (
        not shutil.which("make")
        or subprocess.run(["make", "virtual-device"], cwd=ROOT, capture_output=True, check=False).returncode
    ):
        pytest.skip("`make virtual-device` fails: it needs SoapySDR's headers and a C++ compiler")


@pytest.fixture(scope="session")
def gnuradio_python():
    python = "/usr/bin/python3"
    if (
        not Path(python).exists()
        or subprocess.run([python, "-c", "import gnuradio.zeromq"], capture_output=True, check=False).returncode
    ):
        pytest.skip("GNU Radio is not installed for the system's Python")
    return python
