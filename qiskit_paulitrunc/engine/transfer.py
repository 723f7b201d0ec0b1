"""Pauli transfer matrices of runs of gates on one or two qubits, and their derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .jit import kernel, subkernel
from .program import ANGLE_TOLERANCE, CHANNEL, ROTATION, Op

#: ``P[a] @ P[b] == 1j ** POWERS[a, b] * P[a ^ b]``, for the letters of one qubit and of two.
_LETTER_POWERS = np.array([[0, 0, 0, 0], [0, 0, 3, 1], [0, 1, 0, 3], [0, 3, 1, 0]])
POWERS = (_LETTER_POWERS[None, :, None, :] + _LETTER_POWERS[:, None, :, None]).reshape(16, 16) % 4
_SWAPPED = np.arange(16).reshape(4, 4).T.ravel()


def cosines_and_sines(angles: np.ndarray) -> np.ndarray:
    """An array of shape (angles, 2) that is exactly 0 and ±1 at multiples of π/2."""
    values = np.empty((len(angles), 2))
    np.cos(angles, out=values[:, 0])
    np.sin(angles, out=values[:, 1])
    values[np.abs(values) <= ANGLE_TOLERANCE] = 0.0
    return values


class Angles(NamedTuple):
    """Angles of the form ``offsets + signs * slot_angles[slots]``. Fixed ones have slot -1."""

    offsets: np.ndarray
    signs: np.ndarray
    slots: np.ndarray

    def bind(self, slot_angles: np.ndarray) -> np.ndarray:
        """The angles, given those of a program's slots."""
        return self.offsets + self.signs * np.append(slot_angles, 0.0)[self.slots]

    def pull_back(self, gradient: np.ndarray, num_slots: int) -> np.ndarray:
        """The gradient by a program's slots, given that by these angles."""
        return np.bincount(self.slots + 1, self.signs * gradient, num_slots + 1)[1:]


class Runs:
    """Runs of operations, each on its own one or two qubits and multiplied into a 16 × 16 matrix.

    Args:
        runs: For each run, its qubits and its operations in time order.
    """

    def __init__(self, runs: Sequence[tuple[tuple[int, ...], Sequence[Op]]]) -> None:
        generators, offsets, slots = [], [], []
        fixed: list[np.ndarray] = []
        for qubits, ops in runs:
            for op in ops:
                if op.kind == ROTATION:
                    generators.append(_generator(op, qubits))
                else:
                    generators.append(-1 - len(fixed))
                    fixed.append(_fixed_matrix(op, qubits))
                offsets.append(op.angle if op.slot < 0 else 0.0)
                slots.append(op.slot)
        self._starts = np.cumsum([0] + [len(ops) for _, ops in runs])
        self._generators = np.array(generators, dtype=np.int64)
        self._fixed = np.array(fixed, dtype=float).reshape(-1, 16, 16)
        self._angles = Angles(np.array(offsets), np.ones(len(slots)), np.array(slots, dtype=int))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def matrices(self, slot_angles: np.ndarray) -> np.ndarray:
        """The matrix of each run, of shape (runs, 16, 16), at the slot angles."""
        matrices = np.zeros((len(self), 16, 16))
        turns = cosines_and_sines(self._angles.bind(slot_angles))
        _multiply(self._starts, self._generators, turns, self._fixed, matrices, np.empty((16, 16)))
        return matrices

    def pull_back(self, slot_angles: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The gradient by the slot angles, given that by each entry of ``matrices``."""
        turns = cosines_and_sines(self._angles.bind(slot_angles))
        by_op = np.zeros(len(turns))
        history = np.empty((np.diff(self._starts).max(initial=0) + 3, 16, 16))
        _pull_back(self._starts, self._generators, turns, self._fixed, gradients, history, by_op)
        return self._angles.pull_back(by_op, len(slot_angles))


def _generator(op: Op, qubits: tuple[int, ...]) -> int:
    index = 0
    for qubit, letter in zip(op.qubits, op.letters, strict=True):
        index += letter if qubit == qubits[0] else 4 * letter
    return index


def _fixed_matrix(op: Op, qubits: tuple[int, ...]) -> np.ndarray:
    if op.kind == CHANNEL and op.matrix is None:
        return np.diag(np.where(POWERS[_generator(op, qubits)] & 1, op.angle, 1.0))
    assert op.matrix is not None
    matrix = op.matrix if len(op.qubits) == 2 else np.kron(np.eye(4), op.matrix)
    return matrix if op.qubits[0] == qubits[0] else matrix[_SWAPPED][:, _SWAPPED]


@subkernel
def _rotate_rows(matrix: np.ndarray, generator: int, cos: float, sin: float) -> None:
    for row in range(16):
        if POWERS[row, generator] == 1:
            other = row ^ generator
            for column in range(16):
                a, b = matrix[row, column], matrix[other, column]
                matrix[row, column] = cos * a - sin * b
                matrix[other, column] = cos * b + sin * a


@subkernel
def _left_multiply(
    factor: np.ndarray, transposed: bool, matrix: np.ndarray, scratch: np.ndarray
) -> None:
    for row in range(16):
        for column in range(16):
            scratch[row, column] = matrix[row, column]
            matrix[row, column] = 0.0
    for row in range(16):
        for inner in range(16):
            entry = factor[inner, row] if transposed else factor[row, inner]
            for column in range(16):
                matrix[row, column] += entry * scratch[inner, column]


@kernel
def _multiply(
    starts: np.ndarray,
    generators: np.ndarray,
    turns: np.ndarray,
    fixed: np.ndarray,
    matrices: np.ndarray,
    scratch: np.ndarray,
) -> None:
    for run in range(len(matrices)):
        matrix = matrices[run]
        for row in range(16):
            matrix[row, row] = 1.0
        for op in range(starts[run + 1] - 1, starts[run] - 1, -1):
            if generators[op] >= 0:
                _rotate_rows(matrix, generators[op], turns[op, 0], turns[op, 1])
            else:
                _left_multiply(fixed[-1 - generators[op]], False, matrix, scratch)


@kernel
def _pull_back(
    starts: np.ndarray,
    generators: np.ndarray,
    turns: np.ndarray,
    fixed: np.ndarray,
    gradients: np.ndarray,
    history: np.ndarray,
    by_op: np.ndarray,
) -> None:
    """``history[k]`` is the product of a run's operations from its ``k``-th on."""
    adjoint, scratch = history[-1], history[-2]
    for run in range(len(gradients)):
        first, count = starts[run], starts[run + 1] - starts[run]
        for row in range(16):
            for column in range(16):
                history[count, row, column] = row == column
                adjoint[row, column] = gradients[run, row, column]
        for k in range(count - 1, -1, -1):
            op = first + k
            for row in range(16):
                for column in range(16):
                    history[k, row, column] = history[k + 1, row, column]
            if generators[op] >= 0:
                _rotate_rows(history[k], generators[op], turns[op, 0], turns[op, 1])
            else:
                _left_multiply(fixed[-1 - generators[op]], False, history[k], scratch)
        for k in range(count):
            op, generator = first + k, generators[first + k]
            if generator < 0:
                _left_multiply(fixed[-1 - generator], True, adjoint, scratch)
                continue
            total = 0.0
            for row in range(16):
                if POWERS[row, generator] == 1:
                    other = row ^ generator
                    for column in range(16):
                        total += (
                            adjoint[other, column] * history[k, row, column]
                            - adjoint[row, column] * history[k, other, column]
                        )
            by_op[op] = total
            _rotate_rows(adjoint, generator, turns[op, 0], -turns[op, 1])
