"""How well ``stds`` describes the true error: ``python benchmarks/accuracy.py [--data FOLDER]``.

Every circuit with an exact answer is run under each setting. Cases where nothing was lost, or
where both the error and ``stds`` are rounding, are left out. The automatic mode keeps to Pauli
propagation, since a state vector would be exact. ``fit_errors.py`` has seen none of these circuits.

The targets: at least 97% of errors within 3 stds, in each family and under each kind of setting;
none beyond 10 stds without a warning; and a median of stds/error of at most 5 in each family.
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

SETTINGS = {
    "max_weight": (3, 4, 5),
    "min_abs_coeff": (4e-3, 1e-3, 3e-4),
    "max_terms": (500, 20_000),
    "default_precision": (1e-2, 3e-3),
}
#: The search for a precision is cut short, so that hard cases end soon, with a warning.
MEMORY_MB = dict.fromkeys(SETTINGS, 2000) | {"default_precision": 40}
#: The exact values are good to this.
ROUNDING = 1e-9


def published_cases(folder: Path) -> Iterator[Case]:
    angles = np.array([0.3, 0.5, 0.7, 0.8, 0.9, 1.0, 1.2, 1.4])
    for figure in ("3a", "3b", "3c"):
        for angle, exact in zip(angles, load_exact(folder, figure, angles), strict=True):
            yield Case(heavy_hex.kicked_ising(angle, 5), heavy_hex.kim_observable(figure), exact)


def measure(family: Iterable[Case]) -> dict[str, np.ndarray]:
    """For each kind of setting, rows of the error, stds, error_bounds and whether it warned."""
    rows: dict[str, list] = {name: [] for name in SETTINGS}
    for circuit, observable, exact in family:
        weight = (observable.paulis.x | observable.paulis.z).sum(axis=1).max()
        for name, values in SETTINGS.items():
            for value in values:
                if name == "max_weight" and value < weight:
                    continue
                options = {name: value, "max_memory_mb": MEMORY_MB[name], "method": "pauli"}
                with warnings.catch_warnings(record=True) as warned:
                    warnings.simplefilter("always")
                    pub = (circuit, observable)
                    data = PauliTruncEstimator(**options).run([pub]).result()[0].data
                error = abs(data.evs - exact)
                if data.error_bounds and max(error, data.stds) > ROUNDING:
                    rows[name].append((error, data.stds, data.error_bounds, bool(warned)))
    return {name: np.reshape(found, (-1, 4)) for name, found in rows.items()}


def covered(rows: np.ndarray) -> str:
    """The share of errors within 3 stds."""
    return f"{np.mean(rows[:, 0] <= 3 * rows[:, 1] + ROUNDING):.0%}" if len(rows) else "exact"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=f"for the 127-qubit family: {SOURCE}")
    parser.add_argument("--circuits", type=int, default=8, help="in each family")
    parser.add_argument("--seed", type=int, default=4)
    arguments = parser.parse_args()
    families = {name: cases(name, arguments.circuits, arguments.seed) for name in FAMILIES}
    if arguments.data:
        families["127 qubits"] = published_cases(arguments.data)
    titles = ["family", "cases", *(f"within 3 `stds`: `{name}`" for name in SETTINGS)]
    titles += ["largest error / `stds`, unwarned", "median `stds` / error", "bounds held"]
    print("|", " | ".join(titles), "|\n|---" + "|--:" * (len(titles) - 1) + "|")
    for name, family in families.items():
        by_setting = measure(family)
        error, std, bound, warned = np.concatenate(list(by_setting.values())).T
        ratios = error / (std + ROUNDING)
        cells = [name, len(error), *map(covered, by_setting.values())]
        cells += [f"{ratios[warned == 0].max():.1f}", f"{1 / np.median(ratios):.1f}"]
        cells.append(f"{np.mean(error <= bound + ROUNDING):.0%}")
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
