"""Sixteen numbers at a time, as a value that kernels can add and multiply.

`Lanes` is 16 float32 and `ComplexLanes` is 16 complex64, with the real and imaginary parts apart. LLVM maps each
to one AVX-512 register, two AVX2 or four NEON registers, so a kernel is vectorised by construction, on any CPU.
Loads and stores take an array and an index, and cover the memory from that element on, unchecked.

The operations also take the narrower lanes that `register` makes.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload

from sdr_ra.dsp.arrays import Array, Complex, aligned_zeros
from sdr_ra.dsp.jit import FAST_MATH
from sdr_ra.dsp.lanes import COMPLEX, FLOAT, I16, I32, REAL, TWO_REAL, Emitter, LanesType, cpu_has, operation
from sdr_ra.dsp.lanes import WIDTH as WIDTH

Lanes = Any
ComplexLanes = Any


def planar(values: Complex, width: int = WIDTH) -> Array:
    """(..., width × n) complex as (..., n, 2, width) float32: the layout that `load_complex` reads."""
    chunks = values.reshape(*values.shape[:-1], -1, 1, width)
    table = aligned_zeros((*chunks.shape[:-2], 2, width), np.float32)
    table[:] = np.concatenate([chunks.real, chunks.imag], axis=-2)
    return table


@operation(REAL)
def load(e: Emitter, array: Any, index: Any) -> Any:
    """16 floats."""
    return e.load(array, index, FLOAT, e.width)


@operation(COMPLEX)
def load_complex(e: Emitter, array: Any, index: Any) -> Any:
    """16 real parts, then 16 imaginary parts."""
    both = e.load(array, index, FLOAT, 2 * e.width)
    return e.pair(e.pick(both, both, range(e.width)), e.pick(both, both, range(e.width, 2 * e.width)))


@operation(types.void)
def store(e: Emitter, array: Any, index: Any, value: Any) -> None:
    """The reverse of `load` or `load_complex`."""
    pointer = e.pointer(array, index, e.vector)
    for offset, part in enumerate(e.parts(value)):
        e.ir.store(part, e.ir.gep(pointer, [I32(offset)]), align=4)


def _float_pairs(e: Emitter, array: Any, index: Any) -> Any:
    both = e.load(array, index, FLOAT, 2 * e.width)
    return e.pair(*(e.pick(both, both, range(part, 2 * e.width, 2)) for part in (0, 1)))


@operation(COMPLEX)
def load_iq(e: Emitter, array: Any, index: Any) -> Any:
    """16 I, Q pairs, from an array of int16, float32 or complex64."""
    if e.kinds[0].dtype != types.int16:
        return _float_pairs(e, array, index)
    words, half = e.load(array, index, I32, e.width), e.all(I32, 16)
    return e.pair(*(e.ir.sitofp(e.ir.ashr(top, half), e.vector) for top in (e.ir.shl(words, half), words)))


@operation(COMPLEX)
def load_raised(e: Emitter, array: Any, index: Any) -> Any:
    """Like `load_iq`, but int16 comes 65536 times too large, which spares a shift."""
    if e.kinds[0].dtype != types.int16:
        return _float_pairs(e, array, index)
    words = e.load(array, index, I32, e.width)
    tops = e.ir.shl(words, e.all(I32, 16)), e.ir.and_(words, e.all(I32, -65536))
    return e.pair(*(e.ir.sitofp(top, e.vector) for top in tops))


@operation(types.void)
def store_iq(e: Emitter, array: Any, index: Any, value: Any) -> None:
    """The reverse of `load_iq`. To int16 it rounds and saturates values that lie within ±2³¹."""
    parts = e.parts(value)
    if e.kinds[0].dtype != types.int16:
        e.store(array, index, e.pick(parts[0], parts[1], e.interleaved))
        return
    # Four real parts and then their imaginary ones is the order in which x86 packs with saturation.
    order = [lane + quad + half for quad in range(0, e.width, 4) for half in (0, e.width) for lane in range(4)]
    whole, short = ir.VectorType(I32, e.width), ir.VectorType(I16, 2 * e.width)
    if e.width == 8 and cpu_has("avx2"):  # From the general form, LLVM makes nine instructions of these three.
        rounded = (e.call("llvm.x86.avx.cvt.ps2dq.256", whole, part) for part in parts)
        packed = e.call("llvm.x86.avx2.packssdw", short, *rounded)
    else:
        re, im = (e.ir.fptosi(e.each("rint", part), whole) for part in parts)
        words = e.each("smax", e.pick(re, im, order), e.all(I32, -32768, 2 * e.width))
        packed = e.ir.trunc(e.each("smin", words, e.all(I32, 32767, 2 * e.width)), short)
    e.store(array, index, e.pick(packed, packed, map(order.index, e.interleaved)))


@operation(REAL)
def track_peak(e: Emitter, array: Any, index: Any, peak: Any) -> Any:
    """Fold the sizes of 16 I, Q pairs into `peak`, which starts as 0, and whose bits only `peak_sizes` can read."""
    if e.kinds[0].dtype != types.int16:
        return e.larger(e.larger(*(e.each("fabs", part) for part in e.parts(_float_pairs(e, array, index)))), peak)
    values = e.load(array, index, I16, 2 * e.width)
    sizes = e.each("abs", values, ir.IntType(1)(0))
    return e.ir.bitcast(e.each("umax", sizes, e.ir.bitcast(peak, values.type)), e.vector)


@operation(REAL)
def peak_sizes(e: Emitter, array: Any, peak: Any) -> Any:
    """In each lane, the largest |I| or |Q| that `track_peak` saw in this array."""
    if e.kinds[0].dtype != types.int16:
        return peak
    words = e.ir.bitcast(peak, ir.VectorType(I32, e.width))
    halves = e.ir.and_(words, e.all(I32, 0xFFFF)), e.ir.lshr(words, e.all(I32, 16))
    return e.larger(*(e.ir.sitofp(half, e.vector) for half in halves))


@operation(types.float32)
def peak_size(e: Emitter, sizes: Any) -> Any:
    """The largest of the lanes that `peak_sizes` gave."""
    for half in (8, 4, 2, 1)[e.width == 8 :]:
        sizes = e.larger(sizes, e.pick(sizes, sizes, (lane ^ half for lane in range(e.width))))
    return e.ir.extract_element(sizes, I32(0))


@operation(REAL)
def splat(e: Emitter, value: Any) -> Any:
    """One real number in every lane."""
    return e.splat(e.context.cast(e.ir, value, e.kinds[0], types.float32))


@operation(COMPLEX)
def splat_complex(e: Emitter, value: Any) -> Any:
    """One complex number in every lane."""
    number = e.context.make_complex(e.ir, types.complex64, e.context.cast(e.ir, value, e.kinds[0], types.complex64))
    return e.pair(e.splat(number.real), e.splat(number.imag))


@operation(COMPLEX)
def load_splat(e: Emitter, array: Any, index: Any) -> Any:
    """One element of a complex64 array in every lane."""
    pointer = e.pointer(array, index, FLOAT)
    return e.pair(*(e.splat(e.ir.load(e.ir.gep(pointer, [I32(part)]))) for part in (0, 1)))


@operation(types.void)
def prefetch(e: Emitter, array: Any, index: Any) -> None:
    """Start fetching 16 I, Q pairs into the cache. An index past the array's end does no harm."""
    pointer = e.pointer(array, index, ir.IntType(8))
    for offset in range(0, 2 * e.width * e.kinds[0].dtype.bitwidth // 8, 64):
        e.call("llvm.prefetch.p0", ir.VoidType(), e.ir.gep(pointer, [I32(offset)]), I32(0), I32(3), I32(1))


@operation(REAL)
def pair_sums(e: Emitter, a: Any, b: Any) -> Any:
    """The sums of neighbouring lanes of a, then of b.

    Complex lanes are first halved likewise: real parts, then imaginary.
    """

    def halve(first: Any, second: Any) -> Any:
        return e.ir.fadd(*(e.pick(first, second, range(start, 2 * e.width, 2)) for start in (0, 1)))

    return halve(*(value if value.type == e.vector else halve(*e.parts(value)) for value in (a, b)))


@operation(COMPLEX)
def multiply_add(e: Emitter, a: Any, b: Any, c: Any) -> Any:
    """a b + c for complex lanes, in four fused operations."""
    (a_re, a_im), (b_re, b_im), (c_re, c_im) = e.parts(a), e.parts(b), e.parts(c)
    return e.pair(e.fma(e.ir.fneg(a_im), b_im, e.fma(a_re, b_re, c_re)), e.fma(a_im, b_re, e.fma(a_re, b_im, c_im)))


@operation(COMPLEX)
def times_minus_j(e: Emitter, value: Any) -> Any:
    """A quarter turn clockwise, which costs nothing."""
    re, im = e.parts(value)
    return e.pair(im, e.ir.fneg(re))


@operation(COMPLEX)
def conjugate(e: Emitter, value: Any) -> Any:
    """The complex conjugate of each lane."""
    re, im = e.parts(value)
    return e.pair(re, e.ir.fneg(im))


@operation(REAL)
def maximum(e: Emitter, a: Any, b: Any) -> Any:
    """The larger of each pair of lanes."""
    return e.larger(a, b)


@operation(REAL)
def absolute(e: Emitter, value: Any) -> Any:
    """The magnitude of each real lane."""
    return e.each("fabs", value)


@operation(REAL)
def root(e: Emitter, value: Any) -> Any:
    """The square root of each real lane."""
    return e.each("sqrt", value)


@operation(types.float32)
def total(e: Emitter, value: Any) -> Any:
    """The sum of the real lanes."""
    return e.call(f"llvm.vector.reduce.fadd.v{e.width}f32", FLOAT, FLOAT(-0.0), value)


@operation(types.complex64)
def complex_total(e: Emitter, value: Any) -> Any:
    """The sum of the complex lanes."""
    re, im = e.parts(value)
    low = [lane + half for quad in range(0, e.width, 4) for lane in (quad, quad + 1) for half in (0, e.width)]
    sums = e.ir.fadd(e.pick(re, im, low), e.pick(re, im, (lane + 2 for lane in low)))  # I, Q, I, Q, ...
    while (half := sums.type.count // 2) > 1:
        sums = e.ir.fadd(e.pick(sums, sums, range(half)), e.pick(sums, sums, range(half, 2 * half)))
    return cgutils.make_anonymous_struct(e.ir, [e.ir.extract_element(sums, I32(part)) for part in (0, 1)])


@operation(REAL)
def swap_pairs(e: Emitter, value: Any) -> Any:
    """a1 a0 a3 a2 ...: for eight complex numbers as they lie in memory, each one's two parts exchanged."""
    return e.pick(value, value, (lane ^ 1 for lane in range(e.width)))


@operation(TWO_REAL)
def split(e: Emitter, value: Any) -> Any:
    """The real and the imaginary parts of complex lanes."""
    return cgutils.pack_array(e.ir, e.parts(value))


@operation(COMPLEX)
def join(e: Emitter, re: Any, im: Any) -> Any:
    """The reverse of `split`."""
    return e.pair(re, im)


@operation(COMPLEX)
def multiply(e: Emitter, a: Any, b: Any) -> Any:
    """a b for complex lanes."""
    (a_re, a_im), (b_re, b_im) = e.parts(a), e.parts(b)
    return e.pair(e.fma(e.ir.fneg(a_im), b_im, e.ir.fmul(a_re, b_re)), e.fma(a_im, b_re, e.ir.fmul(a_re, b_im)))


@operation(REAL)
def power(e: Emitter, value: Any) -> Any:
    """The squared magnitude of each complex lane."""
    re, im = e.parts(value)
    return e.fma(re, re, e.ir.fmul(im, im))


@operation(COMPLEX)
def phasors(e: Emitter, cycles: Any) -> Any:
    """exp(j 2π cycles), to within 1e-6: Taylor's series at half the angle, and then its square."""
    fraction = e.ir.fsub(cycles, e.each("rint", cycles))
    half = e.ir.fmul(fraction, e.all(FLOAT, math.pi))
    square, series = e.ir.fmul(half, half), []
    for first in (0, 1):
        value = e.all(FLOAT, 0)
        for k in range(6, -1, -1):
            value = e.fma(value, square, e.all(FLOAT, (-1) ** k / math.factorial(2 * k + first)))
        series.append(value)
    cos, sin = series[0], e.ir.fmul(series[1], half)
    return e.pair(e.fma(e.ir.fneg(sin), sin, e.ir.fmul(cos, cos)), e.ir.fmul(e.ir.fadd(cos, cos), sin))


@operation(types.uint16)
def greater_bits(e: Emitter, a: Any, b: Any) -> Any:
    """Bit i is set where lane i of a exceeds that of b."""
    return e.ir.bitcast(e.ir.fcmp_ordered(">", a, b), I16)


@operation(TWO_REAL)
def interleave(e: Emitter, a: Any, b: Any) -> Any:
    """a0 b0 a1 b1 ... a15 b15, as two vectors."""
    return cgutils.pack_array(e.ir, [e.pick(a, b, e.interleaved[: e.width]), e.pick(a, b, e.interleaved[e.width :])])


@operation(TWO_REAL)
def deinterleave(e: Emitter, a: Any, b: Any) -> Any:
    """The reverse of `interleave`."""
    return cgutils.pack_array(e.ir, [e.pick(a, b, range(start, 2 * e.width, 2)) for start in (0, 1)])


def _lane_by_lane(python_operator: Any, instruction: str, complex_on_right: bool) -> None:
    @operation(None)
    def apply(e: Emitter, a: Any, b: Any) -> Any:
        if not isinstance(e.kinds[1], LanesType):
            b = e.splat(e.context.cast(e.ir, b, e.kinds[1], types.float32))
        left, right = e.parts(a), e.parts(b) * 2  # A real vector on the right acts on both parts.
        return e.join([getattr(e.ir, instruction)(x, y, flags=FAST_MATH) for x, y in zip(left, right, strict=False)])

    def fits(a: Any, b: Any) -> bool:
        return isinstance(a, LanesType) and (
            a == b if complex_on_right else b == REAL(a.width) or b in types.real_domain
        )

    overload(python_operator)(lambda a, b: (lambda a, b: apply(a, b)) if fits(a, b) else None)


_lane_by_lane(operator.add, "fadd", complex_on_right=True)
_lane_by_lane(operator.sub, "fsub", complex_on_right=True)
_lane_by_lane(operator.mul, "fmul", complex_on_right=False)
_lane_by_lane(operator.truediv, "fdiv", complex_on_right=False)
