"""The paper's three steps at the BS."""

import numpy as np
from scipy.linalg import hadamard


def despread(block, time_codes):
    """Eq. 16, as (code, antenna, subcarrier)."""
    return np.einsum("iq,mqn->imn", hadamard(time_codes), block[:, :time_codes]) / np.sqrt(time_codes)


def covariance(z):
    return z.T @ z.conj() / len(z)


def mdl(eigenvalues, snapshots):
    """Eq. 21, for every order."""
    n = len(eigenvalues)
    order = np.arange(n)
    logs, sums = np.cumsum(np.log(eigenvalues[::-1]))[::-1], np.cumsum(eigenvalues[::-1])[::-1]
    return order * (2 * n - order) * np.log(snapshots) / 2 - snapshots * (
        logs - (n - order) * np.log(sums / (n - order))
    )


def esprit(v):
    """Eq. 23, for eigenvectors in columns."""
    first, second = v[:-1], v[1:]
    return np.angle(np.linalg.eigvals(np.linalg.solve(first.conj().T @ first, first.conj().T @ second))) / (2 * np.pi)


def steering(offsets, subcarriers):
    return np.exp(2j * np.pi * np.outer(np.arange(subcarriers), offsets))


def least_squares(z, offsets):
    """Eq. 28, as (UE, antenna)."""
    c = steering(offsets, z.shape[1])
    return np.linalg.solve(c.conj().T @ c, c.conj().T @ z.T)


def step1(air, block):
    """Each UE's time code, frequency code, offset, delay and effective channel."""
    found = []
    for code, z in enumerate(despread(block, air.time_codes)):
        values, vectors = np.linalg.eigh(covariance(z))
        order = mdl(np.maximum(values[::-1], 1e-11 * values[-1]), len(z)).argmin()
        offsets = esprit(vectors[:, ::-1][:, :order])
        freq_codes = np.rint(air.subcarriers * (offsets + air.max_delay / (2 * air.fft_size))).astype(int)
        delays = air.fft_size * (freq_codes / air.subcarriers - offsets)
        found.append((np.full(order, code), freq_codes % air.subcarriers, offsets, delays, least_squares(z, offsets)))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def codes(air, time_code, offsets):
    """(UE, symbol, subcarrier)."""
    return hadamard(air.time_codes)[time_code][:, :, None] * steering(offsets, air.subcarriers).T[:, None]


def response(air, time_code, freq_code, channels, power_mw):
    """Eq. 31, as (antenna, symbol, subcarrier)."""
    beams = channels.conj() / np.linalg.norm(channels, axis=1, keepdims=True)
    return np.sqrt(power_mw) * np.tensordot(beams.T, codes(air, time_code, freq_code / air.subcarriers), 1)


def step3_levels(air, time_code, offsets, channels, block):
    """|r| / √M of eq. 43 to 48, and each candidate's combined burst."""
    combined = np.tensordot(channels.conj() / np.linalg.norm(channels, axis=1, keepdims=True), block, 1)
    r = (codes(air, time_code, offsets).conj() * combined[:, : air.time_codes]).sum(axis=(1, 2))
    return np.abs(r) / np.sqrt(air.time_codes * air.subcarriers * len(block)), combined
