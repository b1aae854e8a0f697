"""How kernels are compiled: without the GIL, and once only, into a cache on disk."""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

COMPILING = "compiling kernels for this machine, which happens once and takes under a minute"

# Sums may be reordered and fused, but NaN and infinity must still propagate: that is how bad samples are found.
FAST_MATH = ("reassoc", "contract", "arcp", "nsz")
_OPTIONS = {"nogil": True, "fastmath": set(FAST_MATH), "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile a function on its first call, or load it from the cache."""
    root = _cache_root()
    if root is None:
        return cast(F, numba.njit(**_OPTIONS)(function))
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(root / _source_digest(function.__module__))
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual
    if cache := getattr(dispatcher, "_cache", None):
        cache.save_overload = functools.partial(_one_at_a_time, root, cache.save_overload)
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """Compile a small function into each kernel that calls it."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def on_first_compile(announce: Callable[[], None]) -> None:
    """Call `announce` when this process first finds a kernel missing from the cache."""
    pending = [announce]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def _one_at_a_time(root: Path, save: Callable[..., None], *arguments: Any) -> None:
    """A run's processes compile side by side, and two that save at once could give their files the same number."""
    with contextlib.suppress(OSError), (root / "lock").open("w") as lock:  # A full disk only costs the caching.
        fcntl.flock(lock, fcntl.LOCK_EX)
        save(*arguments)


@functools.cache
def _source_digest(module_name: str) -> str:
    """A digest of a module's source and that of the modules it imports from this package.

    Numba notices changes to a kernel's own file only, and would keep stale copies of what it calls in others.
    """
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(module.__file__ or "").read_bytes())
    owners = {getattr(value, "__module__", None) or getattr(value, "__name__", "") for value in vars(module).values()}
    for owner in sorted(name for name in owners if isinstance(name, str)):
        if owner.startswith("sdr_ra.") and owner != module_name:
            digest.update(_source_digest(owner).encode())
    return digest.hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    """The first writable home for compiled kernels. It is outside the install, which may be read-only."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    for folder in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), user_cache)):
        root = Path(folder, "sdr-ra")
        try:
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError:
            continue
        return root
    return None
