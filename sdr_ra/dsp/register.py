"""Lanes that fill one register: 16 with AVX-512, and else 8.

An 8-point DFT holds 16 vectors at once. At `simd`'s width that is twice what AVX2's registers take, and moving them to
memory and back would cost as much as the arithmetic. These make lanes as their namesakes in `simd` do.
"""

from sdr_ra.dsp import simd
from sdr_ra.dsp.lanes import cpu_has

WIDTH = 16 if cpu_has("avx512f") else 8

load = simd.load.at_width(WIDTH)
load_complex = simd.load_complex.at_width(WIDTH)
load_raised = simd.load_raised.at_width(WIDTH)
load_splat = simd.load_splat.at_width(WIDTH)
splat = simd.splat.at_width(WIDTH)
splat_complex = simd.splat_complex.at_width(WIDTH)
