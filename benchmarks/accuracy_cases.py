"""Circuits with exact answers, in families, for the calibration of ``stds``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate, QFTGate, efficient_su2, real_amplitudes
from qiskit.quantum_info import SparsePauliOp, random_unitary
from qiskit.synthesis import adder_qft_d00, adder_ripple_c04, multiplier_qft_r17
from qiskit_aer import AerSimulator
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


def _basis_state(index: int, rng: np.random.Generator, ones: float) -> QuantumCircuit:
    """A random basis state. Every other one is tilted a little."""
    circuit = QuantumCircuit(WIDTH)
    circuit.x([0, *(1 + np.flatnonzero(rng.random(WIDTH - 1) < ones)).tolist()])
    for qubit in range(WIDTH * (index % 2)):
        circuit.ry(rng.normal(0, 0.2), qubit)
    return circuit


def _outputs(qubits: Iterable[int]) -> list[SparsePauliOp]:
    return [pauli("Z", [int(qubit)], WIDTH) for qubit in qubits]


def reversible_model(index: int, rng: np.random.Generator) -> Model:
    """Ripple adders, chains of Toffolis, and random reversible logic."""
    circuit, kind = _basis_state(index, rng, rng.choice([0.5, 0.9])), index // 2 % 4
    if kind == 0:
        return circuit.compose(adder_ripple_c04(7, "full")), _outputs([15, 14, 13])
    if kind == 1:
        for _ in range(2):
            for qubit in range(0, WIDTH - 2, 2):
                circuit.ccx(qubit, qubit + 1, qubit + 2)
            circuit.cx(WIDTH - 2, 0)
        return circuit, _outputs([14, 12, 0])
    for _ in range(rng.integers(25, 45)):
        *controls, target = rng.permutation(WIDTH)[: rng.integers(2, 2 + kind)].tolist()
        circuit.mcx(controls, target)
    return circuit, _outputs([target, *rng.permutation(WIDTH)[:2]])


def fourier_arithmetic_model(index: int, rng: np.random.Generator) -> Model:
    """Draper's adder, and a multiplier, which both add in the Fourier basis."""
    circuit = _basis_state(index, rng, 0.5)
    if index // 2 % 2:
        return circuit.compose(multiplier_qft_r17(4)), _outputs([15, 13, 11])
    return circuit.compose(adder_qft_d00(8, "fixed")), _outputs([15, 14, 12])


def excitation_model(index: int, rng: np.random.Generator) -> Model:
    """Many weak double excitations of a filled state, as at the start of a UCCSD optimisation."""
    electrons, size = int(rng.integers(3, 6)), 10 ** rng.uniform(-2.6, -1.3)
    signs = {"XXXY": 1, "XXYX": 1, "XYXX": -1, "YXXX": -1}
    signs |= {"YYYX": -1, "YYXY": -1, "YXYY": 1, "XYYY": 1}
    moves = list(product(combinations(range(electrons), 2), combinations(range(electrons, 13), 2)))
    rotations, couplings = [], []
    for chosen in rng.permutation(len(moves))[:80]:
        qubits, angle = sum(moves[chosen], ()), size * (rng.normal() if index % 2 else 1)
        rotations += [(label, qubits, sign * angle / 8) for label, sign in signs.items()]
        couplings += [(label, qubits, rng.normal(0, 0.01)) for label in ("XXXX", "XYXY")]
    circuit = QuantumCircuit(WIDTH)
    circuit.x(range(electrons))
    generator = SparsePauliOp.from_sparse_list(rotations, WIDTH)
    circuit.append(PauliEvolutionGate(generator), circuit.qubits)
    orbitals = [("Z", [q], rng.uniform(0.2, 1) * (-1) ** (q >= electrons)) for q in range(13)]
    sums = [
        SparsePauliOp.from_sparse_list(rows, WIDTH) for rows in (orbitals, orbitals + couplings)
    ]
    return circuit, [*_outputs([0]), *sums]


def echo_model(index: int, rng: np.random.Generator) -> Model:
    """A circuit, a small kick on every qubit, and the circuit undone."""
    edges, forward = _lattice(rng), QuantumCircuit(WIDTH)
    field, coupling = rng.uniform(0.3, 1.1), rng.choice([np.pi / 2, rng.uniform(0.3, 1)])
    for _ in range(rng.integers(3, 6)):
        for qubit in range(WIDTH):
            forward.rx(field + index % 2 * rng.normal(0, 0.5), qubit)
        for edge in edges:
            forward.rzz(coupling, *edge)
    circuit = forward.copy()
    circuit.ry(rng.choice([0.02, 0.1, 0.3]), range(WIDTH))
    return circuit.compose(forward.inverse()), [*_outputs(edges[0]), _bonds(edges, ["ZI"])]


def site_sum_model(index: int, rng: np.random.Generator) -> Model:
    """Sums over all sites of a uniform Floquet circuit, where every site errs the same way."""
    edges, circuit = _lattice(rng), QuantumCircuit(WIDTH)
    coupling = [np.pi / 2, np.pi / 3, rng.uniform(0.2, 0.8)][index % 3]
    field, tilt = rng.uniform(0.2, 0.9), rng.choice([0, 0.15, 0.5])
    for _ in range(rng.integers(4, 10)):
        circuit.rx(field, range(WIDTH))
        circuit.rz(tilt, range(WIDTH))
        for edge in edges:
            circuit.rzz(coupling, *edge)
    return circuit, [_bonds(edges, labels) for labels in (["ZI", "IZ"], ["XI", "IX"], ["ZZ"])]


FAMILIES: dict[str, Callable[[int, np.random.Generator], Model]] = {
    "random": random_model,
    "Trotter": trotter_model,
    "QAOA": qaoa_model,
    "trained VQE": vqe_model,
    "near-Clifford": near_clifford_model,
    "Fourier": fourier_model,
    "reversible logic": reversible_model,
    "Fourier arithmetic": fourier_arithmetic_model,
    "weak excitations": excitation_model,
    "echoes": echo_model,
    "sums over sites": site_sum_model,
}


def cases(family: str, num_circuits: int, seed: int) -> Iterator[Case]:
    """Three observables for each of a family's circuits, with their state-vector values."""
    for index in range(num_circuits):
        circuit, observables = FAMILIES[family](index, np.random.default_rng([seed, index]))
        plain = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
        plain.save_statevector()
        state = AerSimulator(max_parallel_threads=1).run(plain).result().get_statevector()
        for observable in observables:
            yield Case(circuit, observable, float(state.expectation_value(observable).real))
