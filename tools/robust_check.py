"""The robust detector's false alarms on 10,000 noise-only occasions: python -m tools.robust_check [NOISE.sc16]"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import sdr_ra

Noise = Callable[[int, int], np.ndarray]
"""(antennas, samples) -> complex noise."""


def white(rng: np.random.Generator) -> Noise:
    return lambda antennas, count: rng.standard_normal((antennas, 2 * count), np.float32).view(np.complex64)


def recorded(path: Path, rng: np.random.Generator) -> Noise:
    """Each antenna gets a stretch of its own from a random place, shifted by a random whole number of subcarriers."""
    recording = np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)
    turns = np.exp(2j * np.pi * np.arange(1024) / 1024).astype(np.complex64)

    def draw(antennas: int, count: int) -> np.ndarray:
        room, time = len(recording) - count, np.arange(count)
        starts = (rng.integers(room) + np.arange(antennas) * (room // antennas)) % room
        return recording[starts[:, None] + time] * turns[rng.integers(1024, size=(antennas, 1)) * time & 1023]

    return draw


def alarm_share(antennas: int, noise: Noise, occasions: int) -> float:
    receiver = sdr_ra.Receiver(sdr_ra.load_flowgraph("testbed", {"protocol": "three-step"}), antennas)
    return sum(bool(receiver.detect(noise(antennas, receiver.samples_needed))) for _ in range(occasions)) / occasions


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    source = recorded(Path(sys.argv[1]), generator) if sys.argv[1:] else white(generator)
    for size in (2, 3, 4, 8, 16, 32, 64, 128):
        print(f"{size} antennas: {alarm_share(size, source, 10_000):.2%}", flush=True)
