"""Repeat IBM's 127-qubit kicked-Ising experiment: ``python benchmarks/kim2023.py FOLDER``.

Kim et al., Nature 618, 500 (2023). Prints a Markdown table for each part.

exact      Figs. 3a, 3b and 3c against the published exact values
hardware   Figs. 3b, 3c and 4b against the measured and the mitigated values
noise      five steps transpiled for FakeSherbrooke, with and without its noise
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from kim2023_data import SOURCE, STEPS, load_exact, load_experiment
from qiskit import generate_preset_pass_manager
from qiskit.primitives import DataBin

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc.comparison import compare
from qiskit_paulitrunc.heavy_hex import kicked_ising, kim_observable

EXACT_ANGLES = np.array([0.3, 0.8, 1.2, 1.5])
NOISE_ANGLE = 1.2
#: The fastest of this many rounds counts. The first also warms the kernels.
NOISE_ROUNDS = 5


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    print_row(*columns)
    print("|---" * len(columns) + "|")


def timed(estimator: PauliTruncEstimator, pub: tuple) -> tuple[DataBin, float]:
    start = time.perf_counter()
    data = estimator.run([pub]).result()[0].data
    return data, time.perf_counter() - start


def simulate(figure: str, theta_h: float, args: argparse.Namespace) -> tuple[DataBin, float]:
    estimator = PauliTruncEstimator(
        default_precision=args.deep_precision if figure == "4b" else args.precision,
        max_memory_mb=args.max_memory_mb,
        num_threads=args.threads,
    )
    return timed(estimator, (kicked_ising(theta_h, STEPS[figure]), kim_observable(figure)))


def against_exact(args: argparse.Namespace) -> None:
    exact = {f: load_exact(args.folder, f, EXACT_ANGLES) for f in args.figures if f != "4b"}
    print_header("Exact values", "figure", "θ", "exact", "ours", "stds", "error", "time, s")
    for figure, values in exact.items():
        for theta_h, value in zip(EXACT_ANGLES, values, strict=True):
            data, seconds = simulate(figure, theta_h, args)
            errors = f"{data.stds:.1e}", f"{abs(data.evs - value):.1e}"
            print_row(figure, theta_h, f"{value:.6f}", f"{data.evs:.6f}", *errors, f"{seconds:.2f}")


def against_hardware(args: argparse.Namespace) -> None:
    experiments = {f: load_experiment(args.folder, f) for f in args.figures if f != "3a"}
    print_header("Hardware", "figure", "θ", "measured", "mitigated", "ours", "z", "time, s")
    for figure, experiment in experiments.items():
        for theta_h, raw, mitigated, std in zip(*experiment, strict=True):
            data, seconds = simulate(figure, theta_h, args)
            (z,) = compare(
                mitigated, data.evs, hardware_stds=std, simulation_stds=data.stds
            ).z_scores
            values = (
                f"{raw:.3f}",
                f"{mitigated:.3f} ± {std:.3f}",
                f"{data.evs:.4f} ± {data.stds:.4f}",
            )
            print_row(figure, theta_h, *values, f"{z:+.1f}", f"{seconds:.2f}")
    print("\nz is (mitigated - ours) over the combined error.")


def with_noise(args: argparse.Namespace) -> None:
    from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

    backend = FakeSherbrooke()
    transpiler = generate_preset_pass_manager(1, backend, initial_layout=list(range(127)))
    circuit = transpiler.run(kicked_ising(NOISE_ANGLE, 5))
    options = {"min_abs_coeff": args.threshold, "num_threads": args.threads}

    def estimators() -> list[PauliTruncEstimator]:
        return [
            PauliTruncEstimator(**options),
            PauliTruncEstimator.from_backend(backend, **options),
        ]

    title = f"FakeSherbrooke at θ = {NOISE_ANGLE}, min_abs_coeff = {args.threshold:g}"
    print_header(title, "figure", "run", "noiseless", "noisy", "noiseless, s", "noisy, s", "ratio")
    for figure in (f for f in args.figures if f != "4b"):
        pub = (circuit, kim_observable(figure).apply_layout(circuit.layout))
        seconds = np.empty((NOISE_ROUNDS, 2, 2))
        for turn in range(NOISE_ROUNDS):
            pair = estimators()
            for run in range(2):
                (ideal, noisy), seconds[turn, run] = zip(
                    *(timed(e, pub) for e in pair), strict=True
                )
        for run, (fast, slow) in zip(("first", "repeated"), seconds.min(axis=0), strict=True):
            times = f"{fast:.3f}", f"{slow:.3f}", f"{slow / fast:.2f}"
            print_row(figure, run, f"{ideal.evs:.5f}", f"{noisy.evs:.5f}", *times)


PARTS = {"exact": against_exact, "hardware": against_hardware, "noise": with_noise}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path, help=SOURCE)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="default: all")
    add("--figures", nargs="+", choices=STEPS, default=list(STEPS), help="default: all")
    add("--precision", type=float, default=1e-3, help="for five steps (default: 1e-3)")
    add("--deep-precision", type=float, default=2e-2, help="for 20 steps (default: 2e-2)")
    add("--max-memory-mb", type=int, default=1000, help="where refining stops (default: 1000)")
    add("--threshold", type=float, default=1e-5, help="min_abs_coeff with noise (default: 1e-5)")
    add("--threads", type=int, default=2, help="default: 2")
    args = parser.parse_args()
    try:
        for part in args.parts:
            PARTS[part](args)
    except FileNotFoundError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
