"""How well ``stds`` describes the true error: ``python benchmarks/accuracy.py [--data FOLDER]``.

Every circuit with an exact answer is run under each setting. Cases where nothing was lost, or
where both the error and ``stds`` are rounding, are left out. A family is calibrated if the error
is at most 3 stds in 90% of its cases, and the median of stds/error is at most 10.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from accuracy_cases import FAMILIES, Case, cases
from kim2023_data import SOURCE, load_exact

from qiskit_paulitrunc import PauliTruncEstimator, heavy_hex

#: The factors in the package's error estimate were fitted on these families, with other seeds.
TUNED = ("random", "Trotter", "trained VQE", "Fourier", "127 qubits")
SETTINGS = {
    "max_weight": (3, 4, 5),
    "min_abs_coeff": (4e-3, 1e-3, 3e-4),
    "max_terms": (500, 20_000),
    "default_precision": (1e-2, 3e-3),
}
#: The search for a precision is cut short, so that hard cases end soon, with a warning.
MEMORY_MB = dict.fromkeys(SETTINGS, 2000) | {"default_precision": 200}


def published_cases(folder: Path) -> Iterator[Case]:
    angles = np.array([0.3, 0.5, 0.7, 0.8, 0.9, 1.0, 1.2, 1.4])
    for figure in ("3a", "3b", "3c"):
        for angle, exact in zip(angles, load_exact(folder, figure, angles), strict=True):
            yield Case(heavy_hex.kicked_ising(angle, 5), heavy_hex.kim_observable(figure), exact)


def measure(family: Iterable[Case]) -> dict[str, np.ndarray]:
    """For each kind of setting, rows of the error, stds and error_bounds."""
    rows: dict[str, list] = {name: [] for name in SETTINGS}
    for circuit, observable, exact in family:
        weight = (observable.paulis.x | observable.paulis.z).sum(axis=1).max()
        for name, values in SETTINGS.items():
            for value in values:
                if name == "max_weight" and value < weight:
                    continue
                estimator = PauliTruncEstimator(**{name: value}, max_memory_mb=MEMORY_MB[name])
                data = estimator.run([(circuit, observable)]).result()[0].data
                error = abs(data.evs - exact)
                if data.error_bounds and max(error, data.stds) > 1e-12:
                    rows[name].append((error, data.stds, data.error_bounds))
    return {name: np.reshape(found, (-1, 3)) for name, found in rows.items()}


def summary(rows: np.ndarray) -> str:
    if not len(rows):
        return "none"
    error, std, _ = rows.T
    ratio = np.median(std / np.maximum(error, 1e-16))
    return f"{np.mean(error <= 3 * std):.0%}, {ratio:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=f"for the 127-qubit family: {SOURCE}")
    parser.add_argument("--circuits", type=int, default=8, help="in each family")
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The precision .* was not reached")
    families = {name: cases(name, arguments.circuits, arguments.seed) for name in FAMILIES}
    if arguments.data:
        families["127 qubits"] = published_cases(arguments.data)
    print("Each cell: the share of errors within 3 stds, and the median of stds/error.\n")
    print("| family | tuned on | cases | all |", " | ".join(SETTINGS), "| bounds held |")
    print("|---" * (5 + len(SETTINGS)) + "|")
    for name, family in families.items():
        by_setting = measure(family)
        every = np.concatenate(list(by_setting.values()))
        held = np.mean(every[:, 0] <= every[:, 2] + 1e-10)
        cells = [name, "yes" if name in TUNED else "no", len(every), summary(every)]
        cells += [*map(summary, by_setting.values()), f"{held:.0%}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
