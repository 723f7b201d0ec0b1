"""Observables on a state that Aer has computed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit.library import HGate, SdgGate
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Pauli,
    PauliList,
    SparseObservable,
    SparsePauliOp,
    Statevector,
    SuperOp,
)

#: Projectors stay unexpanded in a ``SparseObservable``.
Observable: TypeAlias = SparsePauliOp | SparseObservable


def support(observable: Observable) -> list[int]:
    """The qubits that an observable acts on."""
    if isinstance(observable, SparseObservable):
        return sorted(set(observable.indices[:].tolist()))
    return np.flatnonzero((observable.paulis.x | observable.paulis.z).any(axis=0)).tolist()


def value(
    observable: Observable, state: Statevector | DensityMatrix, positions: Mapping[int, int]
) -> float:
    """The value on a state that holds the qubits of ``positions``, in their order."""
    if isinstance(observable, SparsePauliOp):
        z, x = (bits[:, list(positions)] for bits in (observable.paulis.z, observable.paulis.x))
        narrowed = SparsePauliOp(PauliList.from_symplectic(z, x), observable.coeffs)
        return float(state.expectation_value(narrowed).real)
    total = 0.0
    for label, qubits, coeff in observable.to_sparse_list():
        applied = state.data
        for letter, qubit in zip(label, qubits, strict=True):
            blocks = applied.reshape(len(state.data) >> positions[qubit] + 1, 2, -1)
            applied = (Operator.from_label(letter).data @ blocks).reshape(state.data.shape)
        pure = isinstance(state, Statevector)
        total += (coeff * (np.vdot(state.data, applied) if pure else np.trace(applied))).real
    return float(total)


def as_read_out(chances: np.ndarray, error: Any) -> SuperOp:
    """The map of a qubit's state after which each Pauli has the mean of the sign that is read.

    A Pauli is measured by a turn to Z, then Aer's ``error`` of a measurement, then the measurement,
    whose outcome ``i`` is read as ``j`` with ``chances[i, j]``.
    """
    sign = DensityMatrix(np.diag(chances @ [1, -1]))
    if error is not None:
        sign = sign.evolve(SuperOp(error.to_quantumchannel()).adjoint())
    turns = {"X": Operator(HGate()), "Y": Operator(SdgGate()) & HGate(), "Z": Operator(np.eye(2))}
    read = {"I": np.eye(2)} | {p: sign.evolve(turn.adjoint()).data for p, turn in turns.items()}
    columns = [(Pauli(p).to_matrix().ravel("F"), mean.ravel("F")) for p, mean in read.items()]
    return SuperOp(sum(np.outer(pauli, mean.conj()) for pauli, mean in columns) / 2)
