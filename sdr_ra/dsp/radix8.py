"""The 8-point DFT, y[r] = Σ_a x[a] exp(-j2π r a / 8), on independent lanes."""

import math

from sdr_ra.dsp.jit import inline
from sdr_ra.dsp.simd import ComplexLanes, times_minus_j

RADIX = 8
_ROOT_HALF = math.sqrt(0.5)


@inline
def dft4(x0: ComplexLanes, x1: ComplexLanes, x2: ComplexLanes, x3: ComplexLanes) -> tuple[ComplexLanes, ...]:
    even_sum, even_gap = x0 + x2, x0 - x2
    odd_sum, odd_gap = x1 + x3, times_minus_j(x1 - x3)
    return even_sum + odd_sum, even_gap + odd_gap, even_sum - odd_sum, even_gap - odd_gap


@inline
def join_halves(even: tuple[ComplexLanes, ...], odd: tuple[ComplexLanes, ...]) -> tuple[ComplexLanes, ...]:
    """The 8-point DFT, from the 4-point DFTs of its even and its odd inputs."""
    (e0, e1, e2, e3), (o0, o1, o2, o3) = even, odd
    o1 = (times_minus_j(o1) + o1) * _ROOT_HALF
    o2 = times_minus_j(o2)
    o3 = (times_minus_j(o3) - o3) * _ROOT_HALF
    return e0 + o0, e1 + o1, e2 + o2, e3 + o3, e0 - o0, e1 - o1, e2 - o2, e3 - o3


@inline
def dft8(x: tuple[ComplexLanes, ...]) -> tuple[ComplexLanes, ...]:
    return join_halves(dft4(x[0], x[2], x[4], x[6]), dft4(x[1], x[3], x[5], x[7]))
