"""Peak memory of short and ten times longer jobs, which should be the same: python -m tools.memory"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil


def peak_mb(*arguments: object) -> float:
    """The largest sum of the resident sizes of a command's processes."""
    process = psutil.Popen(
        [sys.executable, "-m", "sdr_ra", *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    peak = 0
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"sdr-ra {arguments[0]} failed")
    return peak / 1e6


def compare(name: str, short: list[object], long: list[object]) -> None:
    peak_mb(*short)  # Compiling takes memory of its own.
    before, after = peak_mb(*short), peak_mb(*long)
    print(f"{name:42} {before:6.0f} MB {after:6.0f} MB  {after / before:.2f} ×", flush=True)


def main() -> None:
    for name, command, count in (
        ("simulate, 1,000 and 10,000 trials", ["simulate", "paper", "--workers", 1, "--trials"], 1000),
        ("run, 60 and 600 frames", ["run", "paper", "--frames"], 60),
        ("profile, 200 and 2,000 frames", ["profile", "paper", "--no-search", "--frames"], 200),
    ):
        compare(name, [*command, count], [*command, 10 * count])
    with tempfile.TemporaryDirectory() as folder:
        commands = []
        for gigabytes in (1, 10):
            with Path(folder, f"{gigabytes}.sc16").open("wb") as file:
                file.truncate(gigabytes * 10**9)  # Sparse: all zeros, and no disk used.
            commands.append(["detect", file.name, "--antennas", 16, "--flowgraph", "paper"])
        compare("detect, 1 and 10 GB", *commands)


if __name__ == "__main__":
    main()
