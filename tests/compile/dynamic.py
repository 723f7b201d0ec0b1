"""Random circuits with feed-forward, and their state by branching on every outcome.

Each condition is built twice, as a Qiskit expression and as a Python function of the clbits.
"""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import library
from qiskit.circuit.classical import expr
from qiskit.quantum_info import DensityMatrix, Operator, random_unitary

NUM_BITS = 3


def random_dynamic_circuit(seed, num_qubits=3, length=9, errors=None, readout=None):
    """A circuit and its final state. ``errors`` holds a channel by instruction name."""
    builder = _Builder(np.random.default_rng(seed), num_qubits, errors or {}, readout)
    steps = [builder.gate(library.RYGate(0.5 + q), [q]) for q in range(num_qubits)]
    steps += [builder.measure(), builder.measure(), *builder.steps(length, 2)]
    steps += [builder.gate(library.RXGate(0.3), [q]) for q in range(num_qubits)]
    start = DensityMatrix.from_int(0, (2,) * num_qubits)
    return builder.circuit, sum(_run(steps, [(0, start)]).values(), 0 * start)


def _run(steps, branches):
    """Branches are pairs of the register's value and a state whose trace is their probability."""
    merged = dict(branches)
    for step in steps:
        parts, merged = [part for pair in merged.items() for part in step(*pair)], {}
        for value, state in parts:
            merged[value] = merged[value] + state if value in merged else state
    return merged


class _Builder:
    def __init__(self, rng, num_qubits, errors, readout):
        self.rng, self.errors = rng, errors
        self.readout = np.eye(2) if readout is None else readout
        self.bits = ClassicalRegister(NUM_BITS)
        self.circuit = QuantumCircuit(QuantumRegister(num_qubits), self.bits)

    def pick(self, count):
        return int(self.rng.integers(count))

    def qubits(self, count):
        return self.rng.permutation(self.circuit.num_qubits)[:count].tolist()

    def steps(self, length, depth):
        makers = [self.random_gate] * 4 + [self.measure] * 2 + [self.reset, self.store]
        makers += [lambda: self.if_else(depth - 1)] * 4 + [lambda: self.switch(depth - 1)]
        return [makers[self.pick(len(makers) if depth else 8)]() for _ in range(length)]

    def noisy(self, name, state, qubits):
        return state.evolve(self.errors[name], qubits) if name in self.errors else state

    def gate(self, gate, qubits):
        self.circuit.append(gate, qubits)
        return lambda v, state: [(v, self.noisy(gate.name, state.evolve(gate, qubits), qubits))]

    def random_gate(self):
        angle = self.rng.uniform(-3, 3)
        gates = [library.XGate(), library.ZGate(), library.HGate(), library.CXGate()]
        gates += [library.RYGate(angle), library.RZGate(angle), library.RZXGate(angle)]
        gates += [library.UnitaryGate(random_unitary(4, seed=self.pick(99)))]
        gate = gates[self.pick(len(gates))]
        return self.gate(gate, self.qubits(gate.num_qubits))

    def reset(self):
        qubits = self.qubits(1)
        self.circuit.reset(qubits)
        return lambda value, state: [(value, self.noisy("reset", state.reset(qubits), qubits))]

    def measure(self):
        qubits, bit = self.qubits(1), self.pick(NUM_BITS)
        self.circuit.measure(qubits, bit)

        def step(value, state):
            state = self.noisy("measure", state, qubits)
            for outcome, read in np.argwhere(self.readout).tolist():
                part = state.evolve(Operator.from_label(str(outcome)), qubits)
                yield value & ~(1 << bit) | read << bit, self.readout[outcome, read] * part

        return step

    def condition(self):
        bits, (i, j), k = self.bits, self.rng.permutation(NUM_BITS)[:2].tolist(), self.pick(8)
        options = [
            (expr.lift(bits[i]), lambda v: v >> i & 1),
            (expr.logic_not(bits[i]), lambda v: not v >> i & 1),
            (expr.bit_xor(bits[i], bits[j]), lambda v: (v >> i ^ v >> j) & 1),
            (expr.equal(bits[i], bits[j]), lambda v: not (v >> i ^ v >> j) & 1),
            (expr.logic_or(bits[i], bits[j]), lambda v: (v >> i | v >> j) & 1),
            (expr.less(bits, k), lambda v: v < k),
            (expr.not_equal(expr.bit_and(bits, k), 0), lambda v: v & k != 0),
            ((bits[i], k & 1), lambda v: v >> i & 1 == k & 1),
            ((bits, k % 4), lambda v: v == k % 4),
        ]
        return options[self.pick(len(options))]

    def store(self):
        (condition, holds), bit = self.condition(), self.pick(NUM_BITS)
        if isinstance(condition, tuple):
            condition = expr.lift_legacy_condition(condition)
        self.circuit.store(self.bits[bit], condition)
        return lambda value, state: [(value & ~(1 << bit) | holds(value) << bit, state)]

    def if_else(self, depth):
        (condition, holds), no = self.condition(), []
        with self.circuit.if_test(condition) as otherwise:
            yes = self.steps(1 + self.pick(2), depth)
        if self.pick(2):
            with otherwise:
                no = self.steps(1, depth)
        return lambda value, state: _run(yes if holds(value) else no, [(value, state)]).items()

    def switch(self, depth):
        values, blocks = self.rng.permutation(4).tolist(), []
        with self.circuit.switch(self.bits) as case:
            for labels in (values[:1], values[1:3], [case.DEFAULT]):
                with case(*labels):
                    blocks.append(self.steps(1, depth))
        chosen = {values[0]: blocks[0], values[1]: blocks[1], values[2]: blocks[1]}
        return lambda value, state: _run(chosen.get(value, blocks[2]), [(value, state)]).items()
