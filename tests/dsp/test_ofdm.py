import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_ra.dsp.demodulate import Demodulator
from sdr_ra.dsp.modulate import Modulator
from tests.twins import ofdm
from tests.twins.trial import gaussian

seeds, fft_sizes = st.integers(0, 2**32), st.integers(1, 32).map(lambda multiple: 128 * multiple)
LAYOUTS = {
    "rows": lambda pairs: pairs,
    "interleaved": lambda pairs: np.ascontiguousarray(pairs.transpose(1, 0, 2)).transpose(1, 0, 2),
    "strided": lambda pairs: np.repeat(pairs, 2, axis=1)[:, ::2],
}


def demodulate(samples, fft_size, cp_len, bins, symbols, extra=0):
    block = np.empty((len(samples), symbols, len(bins) - extra), np.complex64)
    probes, clipped = np.empty((len(samples), 1, extra), np.complex64), np.zeros(len(samples), np.int64)
    Demodulator(fft_size, cp_len, bins[: len(bins) - extra], bins[len(bins) - extra :])(samples, block, probes, clipped)
    return block, probes, clipped


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@given(seed=seeds, fft_size=fft_sizes, cp_len=st.integers(0, 99), antennas=st.integers(1, 35), count=st.integers(1, 21))
def test_demodulator_matches_the_fft(layout, dtype, seed, fft_size, cp_len, antennas, count):
    rng = np.random.default_rng(seed)
    bins = rng.integers(-fft_size // 2, fft_size // 2, count + 3)
    pairs = rng.integers(-30000, 30000, (antennas, 2 * (fft_size + cp_len), 2)).astype(dtype)
    block, probes, clipped = demodulate(LAYOUTS[layout](pairs), fft_size, cp_len, bins, 2, extra=3)
    expected = ofdm.demodulate(ofdm.to_complex(pairs), fft_size, cp_len, 2, bins)
    np.testing.assert_allclose(block, expected[..., :count], atol=0.2)
    np.testing.assert_allclose(probes, expected[:, :1, count:], atol=0.2)
    assert not clipped.any()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_clipped_samples_are_counted_per_antenna(layout):
    pairs = np.zeros((20, 274, 2), np.int16)
    pairs[3, 20], pairs[3, 150, 1], pairs[19, 273, 0], pairs[5, 30, 0] = (32767, -32768), -32768, 32752, 32000
    clipped = demodulate(LAYOUTS[layout](pairs), 128, 9, range(8), 2)[2]
    assert {antenna: count for antenna, count in enumerate(clipped) if count} == {3: 2, 19: 1}


def test_short_input_is_refused_before_any_unchecked_load():
    with pytest.raises(ValueError, match="do not match"):
        demodulate(np.zeros((2, 273, 2), np.int16), 128, 9, range(8), 2)


@given(seed=seeds, fft_size=fft_sizes, cp_len=st.integers(0, 128), width=st.integers(1, 100))
def test_modulator_matches_the_inverse_fft(seed, fft_size, cp_len, width):
    rng = np.random.default_rng(seed)
    values, first = 3000 * gaussian(rng, 3, 2, width), rng.integers(-fft_size // 2, fft_size // 2, (3, 2))
    expected, modulator = ofdm.modulate(values, fft_size, cp_len, first), Modulator(fft_size, cp_len)
    floats = modulator(values, first, np.empty((*expected.shape, 2), np.float32))
    np.testing.assert_allclose(ofdm.to_complex(floats), expected, atol=0.02)
    np.testing.assert_allclose(modulator(values, first), ofdm.to_pairs(expected), atol=0.52)


def test_modulator_saturates():
    samples = Modulator(128, 0)(np.full((1, 1, 1), 1e9 - 1e9j), 0)
    assert (samples == [32767, -32768]).all()
