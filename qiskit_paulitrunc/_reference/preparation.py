"""Initial states as noiseless operations on |0...0>."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix, Kraus, StabilizerState, Statevector

from .classical import Placed
from .translation import labelled


@singledispatch
def preparation(state: Any) -> tuple[int, list[Placed]]:
    """The width of a state, and the operations that make it."""
    raise ValueError(
        f"Aer has no exact value for a {type(state).__name__} as the initial state. "
        "Validate with the state that it stands for instead."
    )


@preparation.register(str)
def _(label: str) -> tuple[int, list[Placed]]:
    return _product([DensityMatrix.from_label(letter).data for letter in reversed(label)])


@preparation.register(list)
@preparation.register(tuple)
@preparation.register(np.ndarray)
def _(vectors: Any) -> tuple[int, list[Placed]]:
    return _product(
        [np.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]]) / 2 for x, y, z in vectors]
    )


@preparation.register(StabilizerState)
def _(state: StabilizerState) -> tuple[int, list[Placed]]:
    circuit = state.clifford.to_circuit()
    return state.num_qubits, [
        (labelled(each.operation.to_matrix()), tuple(map(circuit.qubits.index, each.qubits)))
        for each in circuit.data
    ]


@preparation.register(Statevector)
@preparation.register(DensityMatrix)
def _(state: Statevector | DensityMatrix) -> tuple[int, list[Placed]]:
    return state.num_qubits, [(state, tuple(range(state.num_qubits)))]


def _product(matrices: list[np.ndarray]) -> tuple[int, list[Placed]]:
    """Each qubit as a mixture of |0> and |1>, turned into its eigenbasis."""
    operations: list[Placed] = []
    for qubit, matrix in enumerate(matrices):
        (minor, major), basis = np.linalg.eigh(matrix)
        if minor > 1e-15:
            flip = Kraus([np.sqrt(major) * np.eye(2), np.sqrt(minor) * np.eye(2)[::-1]])
            operations.append((flip.to_instruction(), (qubit,)))
        operations.append((labelled(basis[:, ::-1]), (qubit,)))
    return len(matrices), operations
