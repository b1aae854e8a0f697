"""What `simd` is built on: Numba types for vectors, and a way to define an operation by the LLVM that it emits."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

from sdr_ra.dsp.jit import FAST_MATH

WIDTH = 16
FLOAT, I16, I32 = ir.FloatType(), ir.IntType(16), ir.IntType(32)


def cpu_has(feature: str) -> bool:
    """Whether the kernels may use these instructions, by LLVM's name for them."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


class LanesType(types.Type):  # type: ignore[misc]
    """Numba's name for a vector of float32, or for a pair of them that holds real and imaginary parts."""

    def __init__(self, width: int, is_complex: bool) -> None:
        super().__init__(f"{'Complex' * is_complex}Lanes{width}")
        self.width, self.is_complex = width, is_complex


@register_model(LanesType)  # type: ignore[untyped-decorator]
def _model(manager: Any, kind: LanesType) -> Any:
    vector = ir.VectorType(FLOAT, kind.width)
    return models.PrimitiveModel(manager, kind, ir.LiteralStructType([vector] * 2) if kind.is_complex else vector)


REAL, COMPLEX = (functools.partial(LanesType, is_complex=is_complex) for is_complex in (False, True))


def TWO_REAL(width: int) -> Any:
    return types.UniTuple(REAL(width), 2)


class Emitter:
    """Shorthands over LLVM's builder, for one call of an operation."""

    def __init__(self, context: Any, builder: Any, signature: Any, width: int) -> None:
        self.context, self.ir, self.kinds, self.width = context, builder, signature.args, width
        self.vector = ir.VectorType(FLOAT, width)
        self.interleaved = [lane + half for lane in range(width) for half in (0, width)]

    def pointer(self, array: Any, index: Any, element: Any) -> Any:
        """The address of array[index], for the call's first two arguments. Missing trailing indices are 0."""
        kind, index_kinds = self.kinds[:2]
        parts = zip(cgutils.unpack_tuple(self.ir, index), index_kinds, strict=True)
        indices = [self.context.cast(self.ir, value, source, types.intp) for value, source in parts]
        indices += [self.context.get_constant(types.intp, 0)] * (kind.ndim - len(indices))
        view = self.context.make_array(kind)(self.context, self.ir, array)
        return self.ir.bitcast(
            cgutils.get_item_pointer(self.context, self.ir, kind, view, indices), element.as_pointer()
        )

    def load(self, array: Any, index: Any, element: Any, count: int) -> Any:
        return self.ir.load(self.pointer(array, index, ir.VectorType(element, count)), align=2)

    def store(self, array: Any, index: Any, vector: Any) -> None:
        self.ir.store(vector, self.pointer(array, index, vector.type), align=2)

    def pick(self, first: Any, second: Any, lanes: Iterable[int]) -> Any:
        chosen = list(lanes)
        return self.ir.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(chosen)), chosen))

    def splat(self, scalar: Any) -> Any:
        vector = self.ir.insert_element(ir.Constant(self.vector, ir.Undefined), scalar, I32(0))
        return self.pick(vector, vector, [0] * self.width)

    def pair(self, re: Any, im: Any) -> Any:
        empty = ir.Constant(ir.LiteralStructType([self.vector] * 2), ir.Undefined)
        return self.ir.insert_value(self.ir.insert_value(empty, re, 0), im, 1)

    def parts(self, value: Any) -> list[Any]:
        """The real vectors in a value: one for Lanes, two for ComplexLanes."""
        return [value] if value.type == self.vector else [self.ir.extract_value(value, part) for part in (0, 1)]

    def join(self, parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else self.pair(*parts)

    def all(self, element: Any, value: float, count: int | None = None) -> Any:
        lanes = count or self.width
        return ir.Constant(ir.VectorType(element, lanes), [value] * lanes)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        function = cgutils.get_or_insert_function(self.ir.module, ir.FunctionType(result, [a.type for a in args]), name)
        return self.ir.call(function, args, fastmath=FAST_MATH if result in (FLOAT, self.vector) else ())

    def each(self, name: str, *args: Any) -> Any:
        """One of LLVM's intrinsics that work lane by lane."""
        kind = args[0].type
        return self.call(f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, *args)

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self.each("fmuladd", a, b, c)

    def larger(self, a: Any, b: Any) -> Any:
        return self.ir.select(self.ir.fcmp_ordered(">", a, b), a, b)


def operation(result: Any, width: int = WIDTH) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that emits LLVM callable from kernels. It takes its arguments' width, or else this one.

    The result is a Numba type, a function from the width to one, or None for the first argument's.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def typed(*kinds: Any) -> Any:
            lanes = next((kind.width for kind in kinds if isinstance(kind, LanesType)), width)

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                value = emit(Emitter(context, builder, signature, lanes), *values)
                return context.get_dummy_value() if value is None else value

            returns = kinds[0] if result is None else result if isinstance(result, types.Type) else result(lanes)
            return returns(*kinds), generate

        fixed_arity = (lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c))
        definition = fixed_arity[emit.__code__.co_argcount - 2]
        definition.__name__, definition.__doc__ = emit.__name__, emit.__doc__
        compiled = intrinsic(definition)
        compiled.at_width = lambda other: operation(result, other)(emit)
        return compiled

    return define
