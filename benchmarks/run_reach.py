"""Runs tasks with only a precision on `PauliTruncEstimator()`, beside quimb and Aer.

    python benchmarks/run_reach.py                      # every task of reach.py
    python benchmarks/run_reach.py kicked-9 floquet-8
    python benchmarks/run_reach.py --angles             # kicked-20 at every multiple of π/16

Each run has its own process and warm kernels, and its time includes compiling and the whole search.
quimb gets one BLAS thread, its faster setting, and the smallest bond known to meet the precision.
That favours it, since a user would not know that bond.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
from reach import ANGLES, TASKS

#: Each task's rival, with its bond.
RIVALS = {
    "kicked-9-weak": ("quimb", "16"),
    "kicked-9": ("quimb", "48"),
    "kicked-20": ("quimb", "32"),
    "floquet-8": ("quimb", "48"),
    "chain-sweep": ("mps", "16"),
    "chain-depths": ("mps", "16"),
    "small-deep-14": ("statevector",),
    "small-deep-22": ("statevector",),
    "excitations-12": ("statevector",),
}
#: Where a task has none here, Aer's values are the right ones.
RIGHT = {
    # Begušić, Gray and Chan, arXiv:2308.05077, Fig. 5a, exact.
    "kicked-9-weak": 0.744223,
    "kicked-9": 0.478348,
    # Their Fig. 5b, by the MIX method, to about 0.005. The two Clifford points are exact.
    "kicked-20": 0.681,
    **{
        f"kicked-20-at-{k}": value for k, value in enumerate([1, 0.979, 0.849, 0.681, 0.269, 0.016])
    },
    "kicked-20-at-8": 0.0,
    # The Quantum Advantage Tracker's network of bond 512, read from its plot to about 0.005.
    "floquet-8": 0.359,
    # Exact Pauli propagation, edge by edge.
    "maxcut-100": -88.695788,
}
#: The meson less the vacuum, by a matrix product state of bond 1600, to about 0.002
#: (github.com/ThisIsBarney/quantx).
HADRON_DIFFERENCE = 0.117


def timed(name: str, runner: str, *bond: str) -> dict:
    """One run of `rivals.py`."""
    command = [sys.executable, str(Path(__file__).with_name("rivals.py")), runner, name, *bond]
    threads = {"OPENBLAS_NUM_THREADS": "1"} if runner == "quimb" else {}
    done = subprocess.run(command, env=os.environ | threads, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def row(name: str, ours: dict, rival: dict | None) -> str:
    """A task of many values shows its first value, and its largest error and std."""
    right = RIGHT.get(name, rival and rival["values"])
    error = "" if right is None else f"{np.abs(np.subtract(ours['values'], right)).max():.1e}"
    cells = [f"`{name}`", f"{(TASKS | ANGLES)[name]().precision:g}", f"{ours['values'][0]:.6f}"]
    cells += [error, f"{ours['std']:.1e}", ours["engine"], ours["warning"] or "none"]
    cells += [f"{ours['seconds']:.2f}", "", "", ""]
    if rival:
        ratio = rival["seconds"] / ours["seconds"]
        cells[-3:] = ", bond ".join(RIVALS[name]), f"{rival['seconds']:.2f}", f"{ratio:.1f}×"
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}")
    parser.add_argument("--angles", action="store_true", help="kicked-20 at each multiple of π/16")
    arguments = parser.parse_args()
    names = arguments.tasks + list(ANGLES) * arguments.angles or list(TASKS)
    if unknown := set(names) - set(TASKS | ANGLES):
        parser.error(f"There is no task {', '.join(sorted(unknown))}.")
    print("| task | precision | value | error | stds | engine | warning | s | rival | s | ratio |")
    print("|---|--:|--:|--:|--:|---|---|--:|---|--:|--:|")
    values, over_quimb = {}, []
    for name in names:
        ours = timed(name, "paulitrunc")
        rival = timed(name, *RIVALS[name]) if name in RIVALS else None
        print(row(name, ours, rival), flush=True)
        values[name] = ours["values"][0]
        if rival and RIVALS[name][0] == "quimb":
            over_quimb.append(rival["seconds"] / ours["seconds"])
    if over_quimb:
        print(
            f"\nGeometric mean of the ratios to quimb: {statistics.geometric_mean(over_quimb):.1f}×"
        )
    if {"hadron-meson", "hadron-vacuum"} <= set(values):
        difference = values["hadron-meson"] - values["hadron-vacuum"]
        print(f"\nMeson less vacuum: {difference:.4f}, against {HADRON_DIFFERENCE}")


if __name__ == "__main__":
    main()
