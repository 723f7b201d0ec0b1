"""Deep circuits of 12 to 26 qubits: `PauliTruncEstimator()` beside Aer's state vector, in one run.

    python benchmarks/statevector.py [--qubits 12 16 20] [--families haar qft] [--threads 1]

The target is at most twice Aer's time plus 50 ms. Our time includes compiling the circuit and
choosing the engine. Aer's leaves out the translation that it needs for some gates.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate, QFTGate, efficient_su2, quantum_volume
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2

from qiskit_paulitrunc import PauliTruncEstimator

PRECISION = 1e-3


def haar(width: int) -> QuantumCircuit:
    """Brickwork of random two-qubit unitaries, twice as deep as it is wide."""
    circuit, rng = QuantumCircuit(width), np.random.default_rng(width)
    for layer in range(2 * width):
        for qubit in range(layer % 2, width - 1, 2):
            circuit.unitary(random_unitary(4, seed=rng), [qubit, qubit + 1])
    return circuit


def ansatz(width: int, reps: int = 6, entanglement: str = "full") -> QuantumCircuit:
    """A hardware-efficient ansatz at random angles."""
    circuit = efficient_su2(width, reps=reps, entanglement=entanglement)
    angles = np.random.default_rng(width).uniform(-np.pi, np.pi, circuit.num_parameters)
    return circuit.assign_parameters(angles)


def fourier(width: int) -> QuantumCircuit:
    """The Fourier transform of an entangled state."""
    circuit = ansatz(width, 2, "linear")
    circuit.append(QFTGate(width), circuit.qubits)
    return circuit


def excitations(width: int) -> QuantumCircuit:
    """Random double excitations of a half-filled state, with their Jordan-Wigner strings."""
    rng, rows = np.random.default_rng(width), []
    signs = dict.fromkeys(["XXXY", "XXYX", "YXYY", "XYYY"], 1)
    signs |= dict.fromkeys(["XYXX", "YXXX", "YYYX", "YYXY"], -1)
    for _ in range(4 * width):
        i, j, k, m = sites = sorted(rng.choice(width, 4, replace=False).tolist())
        between, angle = [*range(i + 1, j), *range(k + 1, m)], rng.uniform(-0.1, 0.1)
        rows += [(p + "Z" * len(between), sites + between, s * angle) for p, s in signs.items()]
    circuit = QuantumCircuit(width)
    circuit.x(range(0, width, 2))
    circuit.append(PauliEvolutionGate(SparsePauliOp.from_sparse_list(rows, width)), circuit.qubits)
    return circuit


def on_hardware(circuit: QuantumCircuit) -> QuantumCircuit:
    """In the gates of an IBM processor."""
    return transpile(circuit, basis_gates=["cz", "rz", "sx", "x"], seed_transpiler=0)


FAMILIES: dict[str, Callable[[int], QuantumCircuit]] = {
    "haar": haar,
    "volume": lambda width: quantum_volume(width, seed=width),
    "volume-transpiled": lambda width: on_hardware(quantum_volume(width, seed=width)),
    "random": lambda width: random_circuit(width, 2 * width, seed=width),
    "random-transpiled": lambda width: on_hardware(random_circuit(width, width, seed=width)),
    "ansatz": ansatz,
    "qft": fourier,
    "uccsd": excitations,
    "uccsd-transpiled": lambda width: on_hardware(excitations(width)),
}


def heisenberg(width: int) -> SparsePauliOp:
    """The Heisenberg chain."""
    rows = [(2 * letter, [q, q + 1], 1.0) for q in range(width - 1) for letter in "XYZ"]
    return SparsePauliOp.from_sparse_list(rows, width)


def for_aer(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit, with the gates that Aer lacks written out."""
    target = AerSimulator(method="statevector", n_qubits=circuit.num_qubits).target
    return transpile(circuit, target=target, optimization_level=0)


def timed(estimator: BaseEstimatorV2, circuit: QuantumCircuit) -> tuple[float, float, dict]:
    """The value of the Heisenberg chain, the seconds that it took, and the metadata."""
    pub = circuit, heisenberg(circuit.num_qubits)
    start = time.perf_counter()
    result = estimator.run([pub]).result()[0]
    return float(result.data.evs), time.perf_counter() - start, result.metadata


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--qubits", type=int, nargs="+", default=[12, 14, 16, 20, 22])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--threads", type=int)
    args = parser.parse_args()
    aer_options = {"method": "statevector", "max_parallel_threads": args.threads or 0}

    def compare(circuit: QuantumCircuit) -> tuple[tuple, tuple]:
        ours = PauliTruncEstimator(default_precision=PRECISION, num_threads=args.threads)
        aer = EstimatorV2(options={"backend_options": aer_options})
        return timed(ours, circuit), timed(aer, for_aer(circuit))

    for family in args.families:  # loads the kernels
        compare(FAMILIES[family](10))
    print("| circuit | qubits | engine | ours | Aer | speed-up | error | target |")
    print("|---|--:|---|--:|--:|--:|--:|---|")
    missed = False
    for width in args.qubits:
        for family in args.families:
            (value, ours, metadata), (exact, aer, _) = compare(FAMILIES[family](width))
            met = ours <= 2 * aer + 0.05 and abs(value - exact) <= PRECISION
            missed |= not met
            print(
                f"| {family} | {width} | {metadata['engine']} | {ours:.3f} s | {aer:.3f} s | "
                f"{aer / ours:.1f} | {abs(value - exact):.0e} | {'met' if met else 'MISSED'} |",
                flush=True,
            )
    sys.exit(missed)


if __name__ == "__main__":
    main()
