"""Giving a role with deadlines a core of its own, while at least one core stays free for everything else."""

import contextlib
import fcntl
import os
import resource
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sdr_ra.dsp.lean import lean, now
from sdr_ra.radio.settings import Hardware

_PAUSE_S = 0.001  # About what the default frame has to spare for a grant.


class Core(NamedTuple):
    """What a role was given."""

    number: int | None = None
    """None if it has no core, and so must sleep and not spin."""
    has_priority: bool = False

    @property
    def spins(self) -> bool:
        """Whether it may poll without end. Linux stops a thread with priority for 50 ms a second if it does."""
        return self.number is not None and not self.has_priority


def take_core(hardware: Hardware, note: Callable[[str], None]) -> Core:
    """Pin the calling thread to a core that no other role on this host has, and raise its priority if that is set."""
    number = _claim() if hardware.pin_cores else None
    if number is not None:
        os.sched_setaffinity(0, {number})
        spin_until(0.0)
    if not hardware.realtime_priority:
        return Core(number)
    try:
        policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
        os.sched_setscheduler(0, policy, os.sched_param(hardware.realtime_priority))
    except PermissionError:
        note(
            f"realtime_priority {hardware.realtime_priority} is not permitted, so the run goes on without it: "
            "raise rtprio in /etc/security/limits.conf"
        )
        return Core(number)
    return Core(number, True)


def _claim() -> int | None:
    """The claim is a lock on the core's own folder, which lasts as long as this process. The first core stays free."""
    for number in sorted(os.sched_getaffinity(0))[:0:-1]:
        with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
            folder = os.open(f"/sys/devices/system/cpu/cpu{number}", os.O_RDONLY)
            undo.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            undo.pop_all()
            return number
    return None


def confine(pid: int, cores: set[int], but: int | None = None) -> None:
    """Keep a process's threads on these cores, but for one of them."""
    with contextlib.suppress(OSError):
        for thread in [int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()]:
            with contextlib.suppress(OSError):
                if thread != but:
                    os.sched_setaffinity(thread, cores)


def advice(hardware: Hardware) -> list[str]:
    """What would help this host to keep its deadlines."""
    cores, system, tips = os.sched_getaffinity(0), Path("/sys/devices/system/cpu"), []
    if len(cores) < 2:
        tips.append("with one core, nothing can spin on a core of its own: allow the run a second")
    elif not hardware.pin_cores:
        tips.append("pin_cores is off, so every wait is a sleep, and waking can take a millisecond")
    if not hardware.realtime_priority:
        allowed = os.geteuid() == 0 or resource.getrlimit(resource.RLIMIT_RTPRIO)[0] != 0
        tips.append(
            "on a host with other work, set realtime_priority = 50"
            + ("" if allowed else ", after raising rtprio in /etc/security/limits.conf")
        )
    with contextlib.suppress(OSError):
        if (governor := (system / f"cpu{max(cores)}/cpufreq/scaling_governor").read_text().strip()) != "performance":
            tips.append(f"the CPU's governor is {governor}: `cpupower frequency-set -g performance` keeps it fast")
    with contextlib.suppress(OSError):
        if (siblings := (system / f"cpu{max(cores)}/topology/thread_siblings_list").read_text().strip()).strip(
            "0123456789"
        ):
            tips.append(f"CPUs {siblings} share one core: keep other work off them, or turn SMT off")
    return tips


@lean
def spin_until(moment: float) -> int:
    """Wait for a `time.monotonic` reading, with the core awake and the GIL free. Returns how often it was paused."""
    pauses, last = 0, now()
    while last < moment:
        before, last = last, now()
        pauses += last - before > _PAUSE_S
    return pauses
