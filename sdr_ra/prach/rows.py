"""Rows of subcarriers as kernels sweep them, and their products.

A block meets only a few rows at a time, where BLAS would spend more on packing than on arithmetic.
"""

import numpy as np

from sdr_ra.dsp import simd
from sdr_ra.dsp.arrays import Array, Complex, Real
from sdr_ra.dsp.jit import inline, kernel
from sdr_ra.dsp.lean import lean
from sdr_ra.dsp.simd import WIDTH

Rows = Array
"""(row, chunk, 2, 16) float32: sixteen real parts and then sixteen imaginary ones, padded with zeros."""


def as_rows(values: Complex) -> Rows:
    """From (row, column) complex."""
    return simd.planar(np.pad(values, ((0, 0), (0, -values.shape[1] % WIDTH))))


@kernel
def empty_rows(count: int, chunks: int) -> Rows:
    """They start on a cache line."""
    size = count * chunks * 2 * WIDTH
    raw = np.empty(size + WIDTH, np.float32)
    start = np.int64(-np.int64(raw.ctypes.data) % 64 // 4)
    return raw[start : start + size].reshape(count, chunks, 2, WIDTH)


@kernel
def products(a: Rows, b: Rows) -> Complex:
    """a · bᴴ, for four rows of b at a time."""
    result, last = np.empty((len(a), len(b)), np.complex128), len(b) - 1
    sums = np.empty(WIDTH // 2, np.complex64)
    for j in range(0, len(b), 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        for i in range(len(a)):
            s0 = s1 = s2 = s3 = simd.splat_complex(0)
            for chunk in range(a.shape[1]):
                left = simd.conjugate(simd.load_complex(a, (i, chunk)))
                s0 = simd.multiply_add(left, simd.load_complex(b, (j, chunk)), s0)
                s1 = simd.multiply_add(left, simd.load_complex(b, (j1, chunk)), s1)
                s2 = simd.multiply_add(left, simd.load_complex(b, (j2, chunk)), s2)
                s3 = simd.multiply_add(left, simd.load_complex(b, (j3, chunk)), s3)
            halves = simd.pair_sums(simd.pair_sums(s0, s1), simd.pair_sums(s2, s3))
            simd.store(sums, (0,), simd.pair_sums(halves, halves))
            for n in range(min(4, len(b) - j)):
                result[i, j + n] = np.conj(sums[n])
    return result


@kernel
def combine(weights: Complex, rows: Rows) -> Rows:
    """weights · rows, for complex64 weights."""
    result = empty_rows(len(weights), rows.shape[1])
    for i in range(len(weights)):
        for chunk in range(rows.shape[1]):
            simd.store(result, (i, chunk), simd.splat_complex(0))
        add_combination(result, i, weights, rows)
    return result


@lean
def add_combination(result: Rows, i: int, weights: Complex, rows: Rows) -> None:
    """result[i] += weights[i] · rows."""
    for j in range(weights.shape[1]):
        weight = simd.load_splat(weights, (i, j))
        for chunk in range(rows.shape[1]):
            term = simd.load_complex(rows, (j, chunk))
            simd.store(result, (i, chunk), simd.multiply_add(term, weight, simd.load_complex(result, (i, chunk))))


@kernel
def energies(rows: Rows) -> Real:
    result = np.empty(len(rows))
    for i in range(len(rows)):
        total = simd.splat(0)
        for chunk in range(rows.shape[1]):
            total = total + simd.power(simd.load_complex(rows, (i, chunk)))
        result[i] = simd.total(total)
    return result


@inline
def to_lane(rows: Rows, row: int, lanes: Array, lane: int) -> None:
    """Copy a row into one lane of (column, 2, 16) lanes, so that sixteen rows can be transformed side by side."""
    for chunk in range(rows.shape[1]):
        for n in range(WIDTH):
            column, across = np.uint64(chunk * WIDTH + n), np.uint64(lane)
            lanes[column, 0, across], lanes[column, 1, across] = rows[row, chunk, 0, n], rows[row, chunk, 1, n]
