"""The number of UEs on a time code, by minimum description length (eq. 21 and 22).

    MDL(l) = l (2N - l) ln(M) / 2 - M (N - l) ln g(l)

g(l) is the geometric over the arithmetic mean of the N - l smallest eigenvalues, and M counts the snapshots.
"""

import numpy as np

from sdr_ra.dsp.arrays import Ints, Real
from sdr_ra.dsp.jit import kernel

_FLOOR = 1e-11  # Eigenvalues this far below the largest are rounding error, and count as equal.


@kernel
def description_lengths(eigenvalues: Real, snapshots: int) -> Real:
    """MDL(l) for l = 0..N-1, from eigenvalues sorted largest first."""
    size = len(eigenvalues)
    lengths = np.empty(size)
    total = log_total = 0.0
    for order in range(size - 1, -1, -1):
        value = max(eigenvalues[order] / eigenvalues[0], _FLOOR)
        total += value
        log_total += np.log(value)
        fit = log_total - (size - order) * np.log(total / (size - order))
        lengths[order] = order * (2 * size - order) * np.log(snapshots) / 2 - snapshots * fit
    return lengths


@kernel
def mdl_orders(eigenvalues: Real, snapshots: int) -> Ints:
    """The order that minimises MDL for each row of (code, rank) eigenvalues. Silence has order 0."""
    orders = np.zeros(len(eigenvalues), np.int64)
    for code in range(len(orders)):
        if eigenvalues[code, 0] > 0:
            orders[code] = np.argmin(description_lengths(eigenvalues[code], snapshots))
    return orders
