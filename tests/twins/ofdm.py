"""OFDM by the full FFT."""

import numpy as np


def to_complex(pairs):
    return pairs[..., 0].astype(float) + 1j * pairs[..., 1]


def to_pairs(signal, dtype=np.float32):
    pairs = np.stack([signal.real, signal.imag], axis=-1)
    return np.clip(np.rint(pairs), -32768, 32767).astype(dtype) if dtype == np.int16 else pairs.astype(dtype)


def demodulate(signal, fft_size, cp_len, symbols, subcarriers):
    """(antenna, sample) -> (antenna, symbol, subcarrier)."""
    windows = signal[:, : symbols * (fft_size + cp_len)].reshape(len(signal), symbols, -1)[..., cp_len:]
    return np.fft.fft(windows, norm="ortho")[..., np.asarray(subcarriers)]


def modulate(values, fft_size, cp_len, first_subcarrier):
    """(antenna, symbol, subcarrier) -> (antenna, sample). first_subcarrier may differ by antenna and symbol."""
    grid = np.zeros((*values.shape[:2], fft_size), complex)
    bins = (np.asarray(first_subcarrier)[..., None] + np.arange(values.shape[2])) % fft_size
    np.put_along_axis(grid, np.broadcast_to(bins, values.shape), values, axis=2)
    symbols = np.fft.ifft(grid, norm="ortho")
    return np.concatenate([symbols[..., fft_size - cp_len :], symbols], axis=2).reshape(len(values), -1)


def arriving(air, block, delay, cfo=0.0):
    """One slot of a (symbol, subcarrier) burst, evaluated exactly at a fractional delay and with a CFO."""
    symbol, within = np.divmod(np.arange(air.slot_len) - delay, air.symbol_len)
    inside = (symbol >= 0) & (symbol < len(block))
    tones = np.exp(2j * np.pi * np.outer(within - air.cp_len, air.block_subcarriers) / air.fft_size)
    signal = (block[np.clip(symbol, 0, len(block) - 1).astype(int)] * tones).sum(axis=1) * inside
    return signal / np.sqrt(air.fft_size) * np.exp(2j * np.pi * cfo * np.arange(air.slot_len) / air.fft_size)
