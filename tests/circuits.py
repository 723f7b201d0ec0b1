"""Random circuits over the whole gate set, and their exact values from dense matrices."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Reset
from qiskit.circuit.library import (
    PauliEvolutionGate,
    PauliGate,
    PermutationGate,
    RYGate,
    UnitaryGate,
    XGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_quantum_channel,
    random_unitary,
)
from qiskit.synthesis import SuzukiTrotter

STANDARD_GATES = {
    name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}
DEPHASING = Kraus([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])])


def random_circuit(num_qubits: int, depth: int, seed: int, channels: bool = False):
    """``depth`` layers of standard and other gates, with resets and Kraus channels if asked."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(num_qubits)
    for _ in range(depth):
        free = rng.permutation(num_qubits).tolist()
        while free:
            draw = rng.random()
            make = _standard_gate if draw < 0.7 else _other_gate
            operation = (_channel if channels and draw < 0.15 else make)(len(free), rng)
            circuit.append(operation, [free.pop() for _ in range(operation.num_qubits)])
    return circuit


def random_observable(num_qubits: int, num_terms: int, seed) -> SparsePauliOp:
    """Uniformly random Pauli strings with normal coefficients."""
    rng = np.random.default_rng(seed)
    labels = ["".join(rng.choice(list("IXYZ"), num_qubits)) for _ in range(num_terms)]
    return SparsePauliOp(labels, rng.normal(size=num_terms))


def exact_value(circuit: QuantumCircuit, observable) -> float:
    """The value of an observable after a bound circuit. Every measurement dephases its qubit."""
    if isinstance(observable, str):
        observable = SparseObservable(observable)
    if isinstance(observable, SparseObservable):
        observable = SparsePauliOp.from_sparse_observable(observable)
    return float(exact_state(circuit).expectation_value(observable).real)


def exact_state(circuit: QuantumCircuit):
    """The state after a bound circuit: a vector while it is pure, and then a density matrix."""
    start = Statevector.from_int(0, (2,) * circuit.num_qubits)
    return _evolve(start, circuit, range(circuit.num_qubits))


def _evolve(state, circuit, qubits):
    for instruction in circuit.data:
        operation = instruction.operation
        sites = [qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
        if not sites or operation.name in ("barrier", "delay"):
            continue
        if operation.name in ("measure", "reset", "kraus", "quantum_channel"):
            channel = DEPHASING if operation.name == "measure" else Kraus(operation)
            state = DensityMatrix(state).evolve(channel, sites)
        elif operation.name == "PauliEvolution" or not hasattr(operation, "__array__"):
            definition = getattr(operation, "definition", None)
            if definition is None:
                state = _apply(state, operation, sites)
            else:
                state = _evolve(state, definition, sites)
        else:
            state = _apply(state, operation, sites)
    return state


def _apply(state, operation, sites):
    return state.evolve(Operator(operation), sites)


def _angle(rng):
    return rng.integers(-4, 5) * np.pi / 2 if rng.random() < 0.2 else rng.uniform(-np.pi, np.pi)


def _standard_gate(room, rng):
    gates = [gate for gate in STANDARD_GATES.values() if gate.num_qubits <= room]
    gate = gates[rng.integers(len(gates))]
    return gate.base_class(*(_angle(rng) for _ in gate.params))


def _other_gate(room, rng):
    width = int(rng.integers(1, min(room, 3) + 1))
    makers = [
        lambda: UnitaryGate(random_unitary(2**width, seed=rng)),
        lambda: random_clifford(width, seed=rng),
        lambda: PauliGate("".join(rng.choice(list("IXYZ"), width))),
        lambda: PermutationGate(rng.permutation(width)),
        lambda: PauliEvolutionGate(random_observable(width, 3, rng), _angle(rng)),
        lambda: PauliEvolutionGate(
            random_observable(width, 2, rng), _angle(rng), synthesis=SuzukiTrotter(2)
        ),
        lambda: _custom_gate(width, rng),
    ]
    if width > 1:
        state = int(rng.integers(2 ** (width - 1)))
        makers += [
            lambda: XGate().control(width - 1, ctrl_state=state, annotated=False),
            lambda: RYGate(_angle(rng)).control(width - 1, ctrl_state=state, annotated=True),
        ]
    return makers[rng.integers(len(makers))]()


def _custom_gate(width, rng):
    inner = QuantumCircuit(width)
    for _ in range(3):
        gate = _standard_gate(width, rng)
        inner.append(gate, rng.permutation(width)[: gate.num_qubits].tolist())
    return inner.to_gate()


def _channel(room, rng):
    if rng.random() < 0.3:
        return Reset()
    size = 2 ** int(rng.integers(1, min(room, 2) + 1))
    return Kraus(random_quantum_channel(size, rank=2, seed=rng)).to_instruction()
