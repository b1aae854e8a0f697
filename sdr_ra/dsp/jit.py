"""How kernels are compiled: without the GIL, and once only, into a cache on disk."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from sdr_ra.dsp.code_library import in_haste
from sdr_ra.dsp.kernel_cache import KernelCache, cache_root

F = TypeVar("F", bound=Callable[..., Any])
Index = int | np.int64
"""Pass a constant as np.int64, since Numba compiles a function anew for each literal."""

# Sums may be reordered and fused, but NaN and infinity must still propagate: that is how bad samples are found.
FAST_MATH = ("reassoc", "contract", "arcp", "nsz")
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function on its first call, or load it from the cache."""
    return function if numba.config.DISABLE_JIT else cast(F, _Kernel(function, _OPTIONS))


def inline(function: F) -> F:
    """Compile a small function into each kernel that calls it."""
    return cast(F, numba.jit(function, forceinline=True, no_cpython_wrapper=True, fastmath=set(FAST_MATH), **_OPTIONS))


def load(function: Callable[..., Any], *arguments: Any) -> None:
    """Have a kernel ready for arguments like these, without running it, so that no deadline waits for that."""
    if isinstance(function, CPUDispatcher):
        function.compile(tuple(map(numba.typeof, arguments)))


def on_compile(announce: Callable[[str], object]) -> None:
    """Call `announce` with a kernel's name whenever this process finds it missing from the cache."""

    class Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            if isinstance(dispatcher := started.data["dispatcher"], _Cached):
                announce(dispatcher.__name__.lstrip("_"))

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())


class _Cached(CPUDispatcher):  # type: ignore[misc]
    """Numba's dispatcher with our cache. Of a run's processes, one compiles a kernel and the others then load it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions=options | {"fastmath": set(FAST_MATH)})
        root = cache_root()
        self._files = KernelCache(root, function, (options, FAST_MATH)) if root else None
        if self._files:
            self._cache = self._files

    def compile(self, signature: Any) -> Any:
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        if arguments in self.overloads:
            return self.overloads[arguments].entry_point
        claim = self._files.claim(arguments) if self._files else contextlib.nullcontext()
        with global_compiler_lock, claim, in_haste(self.targetctx):
            return super().compile(arguments)


class _Kernel(_Cached):
    """What Python calls. Other kernels call a copy that has no entry from Python, and so compiles in half the time."""

    @functools.cached_property
    def _callee(self) -> _Cached:
        options = {name: value for name, value in self.targetoptions.items() if name != "fastmath"}
        return _Cached(self.py_func, options | {"no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_
