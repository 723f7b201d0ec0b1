"""Read the published data of Kim et al., Nature 618, 500 (2023)."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

SOURCE = (
    "the data/ folder of https://github.com/youngseok-kim1/"
    "Evidence-for-the-utility-of-quantum-computing-before-fault-tolerance (CC BY-SA 4.0)"
)
STEPS = {"3a": 5, "3b": 5, "3c": 5, "4b": 20}


class Experiment(NamedTuple):
    """A figure's points, by increasing angle. The raw values come with no uncertainty."""

    theta_h: np.ndarray
    raw: np.ndarray
    mitigated: np.ndarray
    mitigated_stds: np.ndarray


def load_exact(folder: Path, figure: str, theta_h: np.ndarray) -> np.ndarray:
    """Return the exact values at these angles, interpolated by a spline on the file's fine grid."""
    from scipy.interpolate import CubicSpline

    angles, values = _table(folder, f"fig{figure}_exact.txt", columns=2)
    return CubicSpline(angles, values)(theta_h)


def load_experiment(folder: Path, figure: str) -> Experiment:
    """Return the measured values and the authors' choice of extrapolation to zero noise.

    That is the exponential fit where its uncertainty is below 0.5, else the linear fit on the same
    condition, else the raw value, whose uncertainty is then NaN.
    """
    theta_h, raw, *_ = _table(folder, f"fig{figure}_experiment_unmit.txt", columns=4)
    angles, linear, linear_std, exponential, exponential_std = _table(
        folder, f"fig{figure}_experiment_mit.txt", columns=5
    )
    if not np.array_equal(theta_h, angles):
        raise ValueError(f"The files of Fig. {figure} differ in their angles. Use {SOURCE}.")
    usable = [exponential_std < 0.5, linear_std < 0.5]
    mitigated = np.select(usable, [exponential, linear], raw)
    stds = np.select(usable, [exponential_std, linear_std], np.nan)
    return Experiment(theta_h, raw, mitigated, stds)


def _table(folder: Path, name: str, columns: int) -> np.ndarray:
    """Return a file's columns, sorted by the first."""
    path = Path(folder) / name
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. Download {SOURCE}.")
    try:
        rows = np.loadtxt(
            path, delimiter=",", usecols=range(columns), encoding="utf-8-sig", ndmin=2
        )
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error} Use {SOURCE}, unchanged.") from error
    return rows[np.unique(rows[:, 0], return_index=True)[1]].T
