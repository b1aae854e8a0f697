"""The entry point of a run's processes. The plan comes as one line of JSON on standard input.

A process stops when its standard input closes, so that none outlives its supervisor, however that ends.
"""

import importlib
import os
import shutil
import signal
import sys
import threading
import time

import msgspec

from sdr_ra.dsp.jit import on_compile
from sdr_ra.live.nodes.node import Node
from sdr_ra.live.plan import Plan
from sdr_ra.scoring.events import Compiling

_GRACE_S = 5.0


def main(role: str) -> None:
    node = Node(role, msgspec.json.decode(sys.stdin.buffer.readline(), type=Plan))
    on_compile(lambda kernel: node.reporter.send(Compiling(kernel)))

    def wait_for_supervisor() -> None:
        sockets = node.plan.folder
        # With no word of farewell, the supervisor was killed and has left its folder behind.
        if not sys.stdin.buffer.read() and sockets.name.startswith("sdr-ra-"):
            shutil.rmtree(sockets, ignore_errors=True)
        node.stopping.set()

    for stop_signal in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop_signal, lambda number, _: _die_cleanly(node, number))
    node.spawn(wait_for_supervisor)
    module = role.partition(":")[0].replace("-", "_")
    package = "prach" if node.plan.hears_prach else "nodes"
    node.spawn(lambda: importlib.import_module(f"sdr_ra.live.{package}.{module}").serve(node))
    node.stopping.wait()
    threading.Timer(_GRACE_S, os._exit, [1]).start()
    status = node.finish()
    time.sleep(0.1 * status)  # For the last event to leave.
    os._exit(status)  # Threads may be waiting on a radio or a socket.


def _die_cleanly(node: Node, number: int) -> None:
    """Stop the radio and close the recording, then let the signal take its course."""
    signal.signal(number, signal.SIG_DFL)
    threading.Timer(_GRACE_S, os.kill, [os.getpid(), number]).start()
    node.stopping.set()
    node.finish()
    os.kill(os.getpid(), number)
