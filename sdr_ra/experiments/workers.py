"""Where trials run: in this process, on this host's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager

from sdr_ra.errors import RunFailed, UserError, require
from sdr_ra.version import __version__

_CONNECT_S = 5


def choose_workers(workers: int | None, scheduler: str | None) -> AbstractContextManager[Executor | None]:
    require(workers is None or scheduler is None, "give --workers or --scheduler, not both")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cluster_workers(scheduler) if scheduler else local_workers(workers or cores)


@contextmanager
def local_workers(count: int) -> Iterator[Executor | None]:
    """None stands for this process."""
    if count == 1:
        yield None
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _serve_parent)
    try:
        yield pool
    except BrokenProcessPool as error:
        raise RunFailed("a worker process died: was it killed, or out of memory?") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def follow() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()


@contextmanager
def cluster_workers(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise UserError(
            "--scheduler needs Dask: install the `cluster` extra, as in pip install '.[cluster]'"
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(
            f"no Dask scheduler answers at {address}: start one with `dask scheduler`, or check the address"
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_S)
        except TimeoutError as error:
            raise UserError(
                f"the scheduler at {address} has no workers: start some with `dask worker {address}`"
            ) from error
        versions = client.run(lambda: __import__("sdr_ra").__version__, on_error="return")
        unfit = [worker for worker, version in versions.items() if version != __version__]
        require(not unfit, f"workers {', '.join(unfit[:3])} lack sdr-ra {__version__}: install it there")
        yield client.get_executor(pure=False)
