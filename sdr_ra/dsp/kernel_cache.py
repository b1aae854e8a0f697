"""Compiled kernels on disk, outside the install: one file for each kernel and signature.

Numba's own cache notices changes to a kernel's own file only, and would keep stale copies of the functions and
constants that it takes from others. Here a file's name holds a digest of all the source that the kernel imports, so
a stale file is never found. The digest leaves out the path, so that copies of one release share their kernels.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.core.registry import cpu_target

from sdr_ra.errors import UserError
from sdr_ra.files import replace_file, writable_folder

KEEP_DAYS = 30
KEEP_BYTES = 500 << 20
"""One release's kernels take a few per cent of this."""

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from sdr_ra((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
_DECORATORS = _PACKAGE / "dsp" / "jit.py"  # Only its options shape a kernel, and they are in the digest themselves.
_SUFFIXES = (".kernel", ".lock", ".tmp", ".nbi", ".nbc")  # The last two are Numba's, which version 0.1 wrote.
_POLL_S = 0.02
_polls_left = iter(range(1500))  # 30 s in all, after which a process waits no more: the other may have been suspended.


@functools.cache
def cache_root() -> Path | None:
    """The first writable home for compiled kernels, since the install may be read-only."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    for folder in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), user_cache)):
        root = Path(folder, "sdr-ra")
        try:
            writable_folder(root)
        except UserError:
            continue
        return root
    return None


@functools.cache
def source_digest(path: Path) -> str:
    """A digest of a module's source and that of the modules it imports from this package."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for dotted, names in _IMPORT.findall(source.decode()):
        place = _PACKAGE.joinpath(*dotted.split("."))
        modules = [place / name for name in re.findall(r"\w+", names)] if place.is_dir() else [place]
        for module in (module.with_suffix(".py") for module in modules):
            if module.exists() and module != _DECORATORS:
                digest.update(source_digest(module).encode())
    return digest.hexdigest()


@functools.cache
def prune(root: Path) -> None:
    """Delete what has gone unused for KEEP_DAYS, and the least recently used beyond KEEP_BYTES. Once per process.

    A process reads a file whole, so it cannot be harmed, and any install compiles again what it finds missing.
    """
    files = []
    for path in (*root.glob("*"), *root.glob("*/*")):
        with contextlib.suppress(OSError):
            if path.suffix in _SUFFIXES:
                status = path.stat()
                files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for last_used, size, path in sorted(files, reverse=True):
        total += size
        if total > KEEP_BYTES or last_used < time.time() - KEEP_DAYS * 86400:
            with contextlib.suppress(OSError):
                path.unlink()
                if path.parent != root:
                    path.parent.rmdir()  # This succeeds with the folder's last file.


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One kernel's files, as Numba's dispatcher loads and saves them. A failure of the disk only costs the caching."""

    def __init__(self, root: Path, function: Callable[..., Any], options: object) -> None:
        self._root, self._function, code = root, function, function.__code__
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        switches = options, numba.config.OPT, numba.config.BOUNDSCHECK
        self._key = source_digest(Path(code.co_filename)), code.co_firstlineno, versions, switches

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature)
        try:
            parts = pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # It is in use, so `prune` keeps it.
        return compiler.CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # It holds addresses in this process.
            return
        prune(self._root)
        with contextlib.suppress(OSError):
            replace_file(self._path(signature), serialize.dumps(compiled._reduce()))

    @contextlib.contextmanager
    def claim(self, signature: Any) -> Iterator[None]:
        """Wait for any other process that is compiling this signature, and make the others wait in turn.

        A claim is only ever held while claiming the kernel's callees, so no two processes can wait for each other.
        """
        path = self._path(signature)
        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError):
                if not path.exists():
                    self._root.mkdir(parents=True, exist_ok=True)
                    lock = held.enter_context(path.with_suffix(".lock").open("w"))
                    held.callback(path.with_suffix(".lock").unlink, missing_ok=True)
                    while not _try_lock(lock.fileno()) and next(_polls_left, None) is not None:
                        time.sleep(_POLL_S)
            yield

    def _path(self, signature: Any) -> Path:
        function, processor = self._function, cpu_target.target_context.codegen().magic_tuple()
        digest = hashlib.sha256(repr((self._key, processor, [str(kind) for kind in signature])).encode())
        for cell in function.__closure__ or ():
            digest.update(serialize.dumps(cell.cell_contents))
        return self._root / f"{function.__module__}.{function.__name__}-{digest.hexdigest()[:24]}.kernel"


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
