"""The qubits that an observable can reach, going backward through a circuit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit.circuit import (
    CircuitInstruction,
    Gate,
    IfElseOp,
    QuantumCircuit,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import PTM, Operator

from ._inputs.arguments import check_circuit
from ._inputs.observables import observable_terms
from .engine.paulis import unpack

_FEED_FORWARD = (IfElseOp, SwitchCaseOp, WhileLoopOp)
_GENERIC_ANGLES = (0.71, 1.13, 1.91, 2.39)


def light_cone(circuit: QuantumCircuit, observable: Any) -> list[int]:
    """Return, in order, the qubits on which the value of `observable` can depend.

    Commutation counts: a layer of RZZ gates widens the cone by one coupler, in any order. The
    cone holds for every value of the unbound parameters. It may be wider than the true one, and
    is never narrower.
    """
    check_circuit(circuit)
    x, z = unpack(observable_terms(observable, circuit.num_qubits).keys, circuit.num_qubits)
    letters = np.stack([np.ones_like(x), x & ~z, x & z, ~x & z], axis=-1).sum(axis=0) > 0
    reached = (x | z).any(axis=0)
    _spread(circuit, range(circuit.num_qubits), letters, reached)
    return np.flatnonzero(reached).tolist()


def _spread(
    circuit: QuantumCircuit, wires: Sequence[int], letters: np.ndarray, reached: np.ndarray
) -> None:
    """Take `letters`, (qubits, 4), which of I, X, Y and Z may stand on each, back through gates."""
    for item in reversed(circuit.data):
        if isinstance(item.operation, _FEED_FORWARD):
            raise ValueError(
                f"The light cone does not follow the classical condition of '{item.name}'. "
                "Replace the feed-forward with controlled gates."
            )
        qubits = [wires[circuit.find_bit(qubit).index] for qubit in item.qubits]
        if item.is_directive() or not letters[qubits, 1:].any():
            continue
        support = _support(item)
        if support is not None:
            letters[qubits] = _preimage(support, letters[qubits])
        elif isinstance(item.operation, Gate) and item.operation.definition is not None:
            _spread(item.operation.definition, qubits, letters, reached)
        else:
            letters[qubits] = True
        reached[qubits] |= letters[qubits, 1:].any(axis=1)


def _support(item: CircuitInstruction) -> np.ndarray | None:
    """Return where the Pauli transfer matrix of a one- or two-qubit gate can be non-zero."""
    if len(item.qubits) > 2:
        return None
    if item.is_standard_gate():
        angles = _GENERIC_ANGLES[: len(item.params)] if item.is_parameterized() else item.params
        return _gate_support(item.operation.base_class, tuple(map(float, angles)))
    return _nonzero(item.operation) if isinstance(item.operation, UnitaryGate) else None


@lru_cache(maxsize=256)
def _gate_support(gate_class: type[Gate], angles: tuple[float, ...]) -> np.ndarray:
    return _nonzero(gate_class(*angles))


def _nonzero(gate: Gate) -> np.ndarray:
    return np.abs(PTM(Operator(gate)).data) > 1e-12


def _preimage(support: np.ndarray, letters: np.ndarray) -> np.ndarray:
    if len(letters) == 1:
        return support[letters[0]].any(axis=0)
    pairs = support[np.outer(letters[1], letters[0]).ravel()].any(axis=0).reshape(4, 4)
    return np.stack([pairs.any(axis=0), pairs.any(axis=1)])
