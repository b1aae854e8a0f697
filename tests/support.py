"""What several test files share: signals made without the package's transmitter, and commands left running."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from tests.twins import coding, ofdm
from tests.twins.trial import gaussian

ROOT = Path(__file__).parents[1]
PATIENCE_S = 240  # Enough to compile on a slow and busy host. No test depends on how long anything takes.
SMALL = "--set air.fft_size=128 --set air.sample_rate=1.92e6"


def ue(time_code, freq_code, delay, snr_db, identity=None, cfo=0.0):
    return {
        "time_code": time_code,
        "freq_code": freq_code,
        "delay": delay,
        "snr_db": snr_db,
        "identity": identity,
        "cfo": cfo,
    }


def slot(air, antennas, ues, rng, noise=1.0):
    """(antenna, sample) complex128 with Rayleigh fading, for noise of power 1."""
    signal = noise * gaussian(rng, antennas, air.slot_len)
    for each in ues:
        waveform = ofdm.arriving(
            air, coding.burst(air, each["time_code"], each["freq_code"], each["identity"]), each["delay"], each["cfo"]
        )
        signal += np.outer(each.get("channel", gaussian(rng, antennas)), waveform) * 10 ** (each["snr_db"] / 20)
    return signal


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


class Background:
    """sdr-ra in a process group of its own, with its output gathered as it comes."""

    def __init__(self, arguments, folder, prefix=(), env=None, read_output=True):
        command = [*prefix, sys.executable, "-m", "sdr_ra", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(
            command, cwd=folder, env=os.environ | (env or {}), start_new_session=True, **pipes
        )
        self.out, self.err, self._readers = [], [], []
        self._read(self.process.stderr, self.err)
        if read_output:
            self.read_output()

    def read_output(self):
        self._read(self.process.stdout, self.out)

    def _read(self, pipe, lines):
        def gather():
            with pipe:
                for line in pipe:
                    lines.append(line)

        self._readers.append(threading.Thread(target=gather, daemon=True))
        self._readers[-1].start()

    @property
    def said(self):
        return "".join(self.err)

    def wait_for(self, condition, what):
        def met():
            running = self.process.poll() is None
            result = condition()
            assert result or running, f"it ended before {what}: {self.said}"
            return result

        return eventually(met, what)

    def wait_to_say(self, text, times=1):
        self.wait_for(lambda: self.said.count(text) >= times, repr(text))

    def wait_for_frame(self, test=lambda frame: frame.get("admitted")):
        """The next --json frame from now on that passes the test."""
        start = len(self.out)
        return self.wait_for(
            lambda: next((frame for frame in map(json.loads, self.out[start:]) if test(frame)), None), "such a frame"
        )

    def pid(self, role):
        return int(
            self.wait_for(lambda: re.findall(rf"{role} is ready, as process (\d+)", self.said), f"{role} being ready")[
                -1
            ]
        )

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def finish(self):
        status = self.process.wait(PATIENCE_S)
        for reader in self._readers:
            reader.join(PATIENCE_S)
        return status

    def interrupt(self):
        """Ctrl-C, and the --json summary."""
        os.killpg(self.process.pid, signal.SIGINT)
        self.finish()
        return json.loads(self.out[-1])["summary"]

    def end(self):
        print(self.process.args, self.said, *self.out[-2:], sep="\n")  # pytest shows it if the test failed.
        if self.process.poll() is None:
            with contextlib.suppress(psutil.Error):
                for child in self.children():
                    child.resume()
            self.process.terminate()
            try:
                self.process.wait(20)
            except subprocess.TimeoutExpired:
                self.process.kill()
