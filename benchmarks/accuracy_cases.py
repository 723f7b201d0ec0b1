"""Circuits with exact answers, in families, for the calibration of ``stds``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate, efficient_su2, real_amplitudes
from qiskit.quantum_info import SparsePauliOp, Statevector, random_unitary
from scipy.optimize import minimize
from workloads import grid_edges, haar_staircase, pauli

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc.gradients import PauliTruncGradient

Edges = list[tuple[int, int]]
Model = tuple[QuantumCircuit, list[SparsePauliOp]]
WIDTH = 16


class Case(NamedTuple):
    circuit: QuantumCircuit
    observable: SparsePauliOp
    exact: float


def _lattice(rng: np.random.Generator) -> Edges:
    ring = [(q, (q + 1) % WIDTH) for start in (0, 1) for q in range(start, WIDTH, 2)]
    return grid_edges(4) if rng.random() < 0.5 else ring


def _bonds(edges: Edges, labels: list[str]) -> SparsePauliOp:
    terms = [(label, edge, 1 / len(edges)) for edge in edges for label in labels]
    return SparsePauliOp.from_sparse_list(terms, WIDTH)


def _local(edges: Edges, rng: np.random.Generator) -> list[SparsePauliOp]:
    edge = list(edges[rng.integers(len(edges))])
    return [pauli("Z", edge[:1], WIDTH), pauli(rng.choice(["ZZ", "XX", "YZ"]), edge, WIDTH)]


def random_model(index: int, rng: np.random.Generator) -> Model:
    """Haar blocks, or uniform angles in layers of rotations or in a hardware-efficient ansatz."""
    edges, circuit = _lattice(rng), QuantumCircuit(WIDTH)
    if index % 4 == 0:
        circuit = haar_staircase(4, int(rng.integers(1, 3)), seed=int(rng.integers(2**31)))
    elif index % 4 == 1:
        for edge in edges * (int(rng.integers(50, 80)) // len(edges)):
            circuit.unitary(random_unitary(4, seed=rng), edge)
    elif index % 4 == 2:
        for _ in range(rng.integers(4, 7)):
            for qubit in range(WIDTH):
                circuit.rx(rng.uniform(-np.pi, np.pi), qubit)
            for edge in edges:
                circuit.rzz(rng.uniform(-np.pi, np.pi), *edge)
    else:
        circuit = efficient_su2(WIDTH, entanglement="pairwise", reps=int(rng.integers(3, 7)))
        circuit = circuit.assign_parameters(rng.uniform(-np.pi, np.pi, circuit.num_parameters))
    return circuit, [*_local(edges, rng), _bonds(edges, ["XX", "ZZ"])]


def trotter_model(index: int, rng: np.random.Generator) -> Model:
    """Quenches of tilted-field Ising models, and of XXZ models from a Néel-like state."""
    edges, circuit, step = _lattice(rng), QuantumCircuit(WIDTH), rng.uniform(0.08, 0.5)
    field, tilt, anisotropy = rng.uniform(0.5, 2), rng.choice([0, 0.7]), rng.uniform(0.3, 1.5)
    if index % 2:
        circuit.x(range(0, WIDTH, 2))
    for _ in range(rng.integers(3, 7) if index % 2 else rng.integers(5, 13)):
        for edge in edges:
            circuit.rzz(step * anisotropy, *edge)
            if index % 2:
                circuit.rxx(step, *edge)
                circuit.ryy(step, *edge)
        if not index % 2:
            circuit.rz(step * tilt, range(WIDTH))
            circuit.rx(step * field, range(WIDTH))
    return circuit, [*_local(edges, rng), _bonds(edges, ["ZZ"])]


def qaoa_model(_: int, rng: np.random.Generator) -> Model:
    """MaxCut on random graphs, with annealing-like angles."""
    graph = rx.undirected_gnm_random_graph(WIDTH, int(rng.integers(20, 30)), int(rng.integers(999)))
    edges, circuit, depth = list(graph.edge_list()), QuantumCircuit(WIDTH), rng.integers(2, 6)
    circuit.h(range(WIDTH))
    cost, mixer = rng.uniform(0.5, 1.1), rng.uniform(0.7, 1.3)
    for time in (np.arange(depth) + 0.5) / depth:
        for edge in edges:
            circuit.rzz(cost * time, *edge)
        circuit.rx(-mixer * (1 - time), range(WIDTH))
    singles = [pauli("ZZ", list(edge), WIDTH) for edge in edges[:2]]
    return circuit, [*singles, _bonds(edges, ["ZZ"])]


def vqe_model(index: int, rng: np.random.Generator) -> Model:
    """Ansätze trained under truncation, which an optimiser can exploit."""
    edges = _lattice(rng)
    hamiltonian = _bonds(edges, ["XX", "YY", "ZZ"] if index % 2 else ["ZZ", "XI", "IX"])
    make = efficient_su2 if index % 4 < 2 else real_amplitudes
    ansatz = make(WIDTH, entanglement=edges, reps=int(rng.integers(2, 4)))
    estimator = PauliTruncEstimator(max_weight=5)
    gradient = PauliTruncGradient(estimator)
    trained = minimize(
        lambda x: float(estimator.run([(ansatz, hamiltonian, x)]).result()[0].data.evs),
        rng.normal(0, 0.4, ansatz.num_parameters),
        jac=lambda x: gradient.run([ansatz], [hamiltonian], [x]).result().gradients[0],
        method="L-BFGS-B",
        options={"maxiter": 25},
    )
    return ansatz.assign_parameters(trained.x), [*_local(edges, rng), hamiltonian]


def near_clifford_model(_: int, rng: np.random.Generator) -> Model:
    """Clifford layers with small errors in their angles, measured in stabilizers of the ideal."""
    edges, spread = _lattice(rng), rng.uniform(0.05, 0.3)
    circuit, ideal = QuantumCircuit(WIDTH), QuantumCircuit(WIDTH)
    for _ in range(rng.integers(3, 9)):
        for qubit in range(WIDTH):
            name, angle = rng.choice(["rx", "ry", "rz"]), rng.integers(4) * np.pi / 2
            getattr(ideal, name)(angle, qubit)
            getattr(circuit, name)(angle + rng.normal(0, spread), qubit)
        for index in rng.permutation(len(edges))[: WIDTH // 2]:
            circuit.cx(*edges[index])
            ideal.cx(*edges[index])
    chosen = [pauli("Z", [qubit], WIDTH).paulis[0] for qubit in rng.permutation(WIDTH)[:2]]
    stabilizers = [SparsePauliOp(each.evolve(ideal, frame="s")) for each in chosen]
    return circuit, [*stabilizers, _bonds(edges, ["XX", "ZZ"])]


def fourier_model(index: int, rng: np.random.Generator) -> Model:
    """Fourier transforms of product states, whose values are sums of many tiny terms."""
    circuit, phase = QuantumCircuit(WIDTH), rng.uniform(0, 2 * np.pi)
    for qubit in range(WIDTH):
        if index % 2:
            circuit.ry(rng.uniform(0, 3), qubit)
        else:  # as in phase estimation
            circuit.h(qubit)
            circuit.p(phase * 2**qubit, qubit)
    circuit.compose(QFTGate(WIDTH).definition.inverse(), inplace=True)
    qubits = WIDTH - 1, *rng.permutation(WIDTH - 1)[:2].tolist()
    return circuit, [pauli("Z", [qubit], WIDTH) for qubit in qubits]


FAMILIES: dict[str, Callable[[int, np.random.Generator], Model]] = {
    "random": random_model,
    "Trotter": trotter_model,
    "QAOA": qaoa_model,
    "trained VQE": vqe_model,
    "near-Clifford": near_clifford_model,
    "Fourier": fourier_model,
}


def cases(family: str, num_circuits: int, seed: int) -> Iterator[Case]:
    """Three observables for each of a family's circuits, with their state-vector values."""
    for index in range(num_circuits):
        circuit, observables = FAMILIES[family](index, np.random.default_rng([seed, index]))
        state = Statevector(circuit)
        for observable in observables:
            yield Case(circuit, observable, float(state.expectation_value(observable).real))
