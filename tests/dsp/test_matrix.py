import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_ra.dsp import matrix
from tests.twins.trial import gaussian

rngs, sizes = st.integers(0, 2**32).map(np.random.default_rng), st.integers(1, 50)


def draw(rng, *shape):
    return gaussian(rng, *shape).astype(np.complex64)


def unpack(packed):
    size = packed.shape[1]
    return (packed[:, :, 0] + 1j * packed[:, :, 1]).transpose(1, 0, 2).reshape(size, -1)[:, :size]


@given(rng=rngs, rows=st.integers(0, 50), depth=st.integers(0, 50), columns=sizes)
def test_multiply_and_adjoint(rng, rows, depth, columns):
    a, b = draw(rng, rows, depth), draw(rng, depth, columns)
    np.testing.assert_allclose(matrix.multiply(a, b), a.astype(complex) @ b, atol=1e-4)
    np.testing.assert_allclose(unpack(matrix.gram(b)), b.conj().T.astype(complex) @ b, atol=1e-4)
    np.testing.assert_array_equal(matrix.adjoint(a), a.conj().T)


@given(rng=rngs, half=sizes)
def test_vector_products_and_the_inverse(rng, half):
    size = 2 * half
    factor, row = draw(rng, size, size), draw(rng, size)
    positive = (factor @ factor.conj().T / size + np.eye(size)).astype(np.complex64)
    packed = matrix.pack(positive)
    product = matrix.times(row, packed)
    np.testing.assert_allclose(product, row.astype(complex) @ positive, atol=1e-4)
    assert matrix.dot(row, product) == pytest.approx(np.vdot(product, row), rel=1e-4)
    assert matrix.inner(row, product) == pytest.approx(np.vdot(product, row).real, rel=1e-4)
    matrix.add_outer(packed, product, 0.01, False)
    matrix.negative_inverse(packed)
    np.testing.assert_allclose(
        -unpack(packed), np.linalg.inv(positive + 0.01 * np.outer(product.conj(), product)), atol=1e-4
    )


@given(rng=rngs, count=st.integers(1, 30))
def test_orthonormalise_drops_a_repeated_row(rng, count):
    rows = draw(rng, count, 70)
    rows = np.concatenate([rows, rows[:1]])
    basis, triangle = matrix.orthonormalise(rows)
    np.testing.assert_allclose(basis @ basis.conj().T, np.diag([1] * count + [0]), atol=1e-4)
    np.testing.assert_allclose(triangle @ rows, basis, atol=1e-4)
