"""Kernels that never allocate, and the clock that they can read.

Numba counts references to every array that a kernel touches, with atomic instructions. Code that works only in
buffers it was given has no need of that, and both compiles and runs faster without it.
"""

import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdr_ra.dsp.jit import kernel

F = TypeVar("F", bound=Callable[..., Any])


def lean(function: F) -> F:
    """A kernel that neither makes an array nor returns one."""
    compiled = kernel(function)
    cast(Any, compiled).targetoptions.update(_nrt=False)
    return compiled


@intrinsic  # type: ignore[untyped-decorator]
def now(_: Any) -> Any:
    """Seconds on the monotonic clock. `clock_gettime` is called by name, so a cached kernel holds no address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, clock, real = ir.IntType(64), ir.IntType(32), ir.DoubleType()
        reading = cgutils.alloca_once(builder, whole, size=2)
        kind = ir.FunctionType(clock, [clock, reading.type])
        function = cgutils.get_or_insert_function(builder.module, kind, "clock_gettime")
        builder.call(function, [clock(time.CLOCK_MONOTONIC), reading])
        seconds, nanoseconds = (builder.sitofp(builder.load(builder.gep(reading, [clock(i)])), real) for i in (0, 1))
        return builder.fadd(seconds, builder.fmul(nanoseconds, real(1e-9)))

    return types.float64(), generate


def on_kernel_clock(reading: float) -> float:
    """A `time.perf_counter` reading as `now` would give it."""
    return reading - time.perf_counter() + time.clock_gettime(time.CLOCK_MONOTONIC)
