"""Swap MDL for Akaike's criterion, and ESPRIT for root-MUSIC, and compare them with the paper's on the same draws."""

import numpy as np

import sdr_ra


def akaike(eigenvalues: np.ndarray, antennas: int) -> int:
    """The number of UEs on one time code, from its eigenvalues, largest first."""
    size = len(eigenvalues)

    def cost(order: int) -> float:
        rest = eigenvalues[order:]
        return antennas * len(rest) * (np.log(rest.mean()) - np.log(rest).mean()) + order * (2 * size - order)

    return min(range(size), key=cost)


def root_music(covariance: np.ndarray, order: int) -> np.ndarray:
    """Each UE's effective offset, l / N - delay / fft_size, from the covariance across subcarriers."""
    size = len(covariance)
    noise = np.linalg.eigh(covariance)[1][:, : size - order]
    projector = noise @ noise.conj().T
    roots = np.roots([projector.trace(lag) for lag in range(size - 1, -size, -1)])
    inside = roots[np.argsort(np.abs(roots))][: size - 1]
    return np.angle(inside[-order:]) / (2 * np.pi)


if __name__ == "__main__":
    flowgraph = sdr_ra.load_flowgraph("paper")
    variants = {
        "MDL, ESPRIT": {},
        "Akaike, ESPRIT": {"order_estimator": akaike},
        "MDL, root-MUSIC": {"delay_estimator": root_music},
    }
    for name, estimators in variants.items():
        summary = sdr_ra.simulate(flowgraph, trials=300, seed=1, **estimators)
        low, high = summary["detected_share_above_5db_ci95"]
        print(
            f"{name:16} detects {low:.3f} to {high:.3f} above 5 dB, "
            f"with a delay RMSE of {summary['delay_rmse_samples']:.1f} samples"
        )
