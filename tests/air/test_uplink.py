import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_ra.air.burst import bursts
from sdr_ra.air.codes import code_and_delay
from sdr_ra.air.identity import NO_IDENTITY, identity_word, word_identity
from sdr_ra.air.numerology import Air
from sdr_ra.dsp import convolutional
from tests.twins import coding

identities = st.integers(0, 2**40 - 1)


@pytest.mark.parametrize(
    ("identity", "word", "coded"),
    [
        (0x1, "9e3779b97ff01ca5", "f0f52ecb21f2588f131f29da55f5d638f93ab176edf4d466"),
        (0xC0FFEE1234, "39c8d69bcccbe453", "45aa9c00f735117e4080b1f9cf36bc75142526430a637eba"),
    ],
)
def test_the_air_interface_vectors(identity, word, coded):
    bits = identity_word(identity)
    assert np.packbits(bits).tobytes().hex() == word
    assert np.packbits(convolutional.encode(bits, 192)).tobytes().hex() == coded


@given(
    identity=identities,
    subcarriers=st.sampled_from([4, 8, 12, 13]),
    codes=st.sampled_from([1, 2, 4]),
    pick=st.integers(0, 99),
)
def test_bursts_match_their_twin(identity, subcarriers, codes, pick):
    air, time_code, freq_code = Air(subcarriers=subcarriers, time_codes=codes), pick % codes, pick % subcarriers
    [burst] = bursts(air, np.array([time_code]), np.array([freq_code]), np.array([identity]))
    np.testing.assert_allclose(burst, coding.burst(air, time_code, freq_code, identity), atol=1e-6)
    np.testing.assert_array_equal(bursts(air, np.array([time_code]), np.array([freq_code]))[0], burst[:codes])


@given(identity=identities, flipped=st.integers(0, 63))
def test_the_crc_catches_a_flipped_bit(identity, flipped):
    word = identity_word(identity)
    assert word_identity(word) == identity
    word[flipped] ^= 1
    assert word_identity(word) == NO_IDENTITY


@given(seed=st.integers(0, 2**32), count=st.integers(40, 200), length=st.integers(80, 900))
def test_viterbi_matches_its_twin_even_on_noise(seed, count, length):
    soft = np.random.default_rng(seed).integers(-(2**15), 2**15, max(length, 2 * count)).astype(np.float32)
    np.testing.assert_array_equal(convolutional.decode(soft, count), coding.viterbi(soft[None], count)[0])


@pytest.mark.parametrize("delay", [-3.0, 0.0, 47.0, 50.0])
def test_a_delay_at_either_end_keeps_its_code(delay):
    offsets = (np.arange(8) / 8 - delay / 1024 + 0.5) % 1 - 0.5
    codes, delays = code_and_delay(Air(), offsets)
    assert codes.tolist() == list(range(8))
    assert delays == pytest.approx(delay)
