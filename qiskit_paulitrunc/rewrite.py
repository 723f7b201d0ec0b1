"""Circuits rewritten as Clifford gates and Pauli rotations."""

from __future__ import annotations

import math
from collections.abc import Iterable
from types import MappingProxyType

from qiskit import QuantumCircuit
from qiskit.circuit import Gate, library
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Pauli

from ._inputs.arguments import check_circuit
from .compile.gates import GATES, STANDARD_GATES
from .compile.lowering import Lowering
from .compile.modifiers import node_rotations
from .compile.nodes import BARRIER_NODE, CLASSICAL, GATE, Angle, Rotation, checked_angle, unroll
from .engine.program import LETTERS

_CLIFFORDS = frozenset(
    name
    for name, entry in GATES.items()
    if not STANDARD_GATES[name].params
    and all(angle % (math.pi / 2) == 0 for label, angle in entry() if label.strip("I"))
)
_ROTATION_GATES = MappingProxyType(
    {
        "X": library.RXGate,
        "Y": library.RYGate,
        "Z": library.RZGate,
        "XX": library.RXXGate,
        "YY": library.RYYGate,
        "ZZ": library.RZZGate,
        "ZX": library.RZXGate,
    }
)


def to_clifford_rotations(circuit: QuantumCircuit) -> QuantumCircuit:
    """An equivalent circuit of Clifford gates and Pauli rotations.

    Parameters, registers, the layout and the global phase are kept, and so are measurements,
    resets, delays, barriers and channels. Boxes and loops are unrolled. A rotation with no standard
    gate becomes a ``PauliProductRotationGate``, or a one-term ``PauliEvolutionGate`` in versions of
    Qiskit without that class.

    Raises:
        ValueError: If an instruction is not supported, or the circuit is past a limit.
    """
    check_circuit(circuit)
    rewritten = circuit.copy_empty_like()
    phases = []
    for node in unroll(Lowering().circuit(circuit), circuit.num_qubits, circuit.num_clbits):
        kind, qubits, name, data = node
        if kind == CLASSICAL:  # it may write to a variable of a block that is gone
            for variable in expr.iter_vars(data[0].lvalue):
                if variable.standalone and not rewritten.has_var(variable):
                    rewritten.add_uninitialized_var(variable)
        if kind >= BARRIER_NODE:
            rewritten.append(data[0], qubits, data[1])
        elif kind == GATE and name in _CLIFFORDS:
            rewritten.append(STANDARD_GATES[name], qubits)
        else:
            phases += _append_rotations(rewritten, node_rotations(node))
    rewritten.global_phase = _total(phases)
    return rewritten


def _append_rotations(circuit: QuantumCircuit, rotations: Iterable[Rotation]) -> list[Angle]:
    """Append those that act on qubits, and return the phases that the others stand for."""
    phases = []
    for qubits, letters, angle in rotations:
        angle = checked_angle(angle, qubits)
        if qubits:
            label = "".join(LETTERS[letter] for letter in letters)
            circuit.append(_rotation_gate(label, angle), qubits, copy=False)
        else:
            phases.append(-angle / 2)
    return phases


def _rotation_gate(label: str, angle: Angle) -> Gate:
    if label in _ROTATION_GATES:
        return _ROTATION_GATES[label](angle)
    if hasattr(library, "PauliProductRotationGate"):
        return library.PauliProductRotationGate(Pauli(label[::-1]), angle)
    return library.PauliEvolutionGate(Pauli(label[::-1]), angle / 2)


def _total(phases: list[Angle]) -> Angle:
    """A sum by halves, which keeps a symbolic one shallow."""
    if len(phases) < 2:
        return phases[0] if phases else 0.0
    middle = len(phases) // 2
    return _total(phases[:middle]) + _total(phases[middle:])
