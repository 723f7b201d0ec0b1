"""Draws the README's picture, with default settings: ``python docs/images/kicked_ising.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_paulitrunc import PauliTruncEstimator, heavy_hex, plots

PRECISION = 0.01
#: For each kick, in units of π/16: its label, and the most steps to draw.
KICKS = {1: ("π/16", 20), 2: ("π/8", 20), 3: ("3π/16", 20), 4: ("π/4", 12)}
#: Steps and value, from Begušić, Gray and Chan, arXiv:2308.05077, Fig. 5.
PUBLISHED = [(9, 0.744223), (9, 0.478348), (20, 0.979), (20, 0.849), (20, 0.681)]


def main() -> None:
    every_z = [SparsePauliOp.from_sparse_list([("Z", [q], 1.0)], 127) for q in range(127)]
    estimator = PauliTruncEstimator(default_precision=PRECISION)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")

    chip = estimator.run([(heavy_hex.kicked_ising(np.pi / 4, 9), every_z)]).result()[0]
    plots.plot_lattice(chip.data.evs, heavy_hex.eagle(), label="⟨Z⟩", ax=left)
    left.set_title("127 qubits after 9 steps, θ = π/4")

    for kick, (label, most_steps) in KICKS.items():
        steps = range(1, most_steps + 1)
        pubs = [(heavy_hex.kicked_ising(kick * np.pi / 16, count), every_z[62]) for count in steps]
        rows = [(pub.data.evs, pub.data.stds) for pub in estimator.run(pubs).result()]
        right.errorbar(steps, *np.transpose(rows), fmt=".-", linewidth=1, label=f"θ = {label}")
    right.plot(*np.transpose(PUBLISHED), "ks", mfc="none", ms=8, label="published")
    right.set(title="Qubit 62, step by step", xlabel="steps", ylabel="⟨Z⟩", xticks=range(0, 21, 4))
    right.legend(loc="lower right", fontsize="small")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
