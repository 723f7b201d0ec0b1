"""What kind of circuit a binding is, as far as a search or an error estimate depends on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem import Binding
from ..program import ANGLE_TOLERANCE, QUARTER_TURN, ROTATION, UNITARY, Program, split_angle

#: Blocks with this share of large entries scramble.
_SCRAMBLING = 0.3
#: An angle this far from a Clifford's is wide. Seven in eight uniform angles are.
_WIDE = 0.1
#: Fewer wide angles than this are too few to tell.
_LEAST_WIDE_ANGLES = 16


class _Gates(NamedTuple):
    """A program's rotations as arrays, and a number for each of its two-qubit matrices.

    Attributes:
        axes: Equal for rotations about the same string.
        invariants: Equal for matrices that differ by inversion or by one-qubit gates.
        links_by_clifford: Whether some Clifford acts on several qubits.
    """

    angles: np.ndarray
    slots: np.ndarray
    axes: np.ndarray
    invariants: np.ndarray
    links_by_clifford: bool


def scrambles(binding: Binding) -> bool:
    """Whether the angles look random, and each block spreads a string over many others."""
    if "scrambles" not in binding.traits:
        binding.traits["scrambles"] = _scrambles(binding)
    return binding.traits["scrambles"]


def _scrambles(binding: Binding) -> bool:
    planner = binding.planner
    if not planner.turns_widely() or not has_random_angles(binding) or not planner.chain():
        return False
    return float((np.abs(binding.matrices()[:, 1:, 1:]) > 0.05).mean()) >= _SCRAMBLING


def has_random_angles(binding: Binding) -> bool:
    """Whether the angles look wide and independent, so that paths add up with random signs.

    Trotter steps and arithmetic repeat their angles. An echo repeats them too, or else turns about
    each axis by a total of nearly zero.
    """
    if "random angles" not in binding.traits:
        binding.traits["random angles"] = _look_random(_gates(binding), binding.angles)
    return binding.traits["random angles"]


def is_clifford(binding: Binding) -> bool:
    """Whether every gate is a fixed Clifford, so that no term ever splits."""
    ops = binding.planner.program.ops

    def look() -> bool:
        return not any(
            op.kind == UNITARY or op.kind == ROTATION and (op.slot >= 0 or split_angle(op.angle)[1])
            for op in ops
        )

    return binding.planner.for_program("clifford", look, 0)


def may_be_arithmetic(binding: Binding) -> bool:
    """Whether Cliffords link qubits between wide rotations, as CX and T do in a Toffoli gate."""
    gates = _gates(binding)
    sizes = np.abs(_rests(gates, binding.angles))
    wide, turning = (sizes > QUARTER_TURN / 5).sum(), (sizes > ANGLE_TOLERANCE).sum()
    return gates.links_by_clifford and bool(wide > turning / 20)


def _rests(gates: _Gates, slot_angles: np.ndarray) -> np.ndarray:
    """Each angle, less the nearest Clifford's."""
    angles = gates.angles + np.append(slot_angles, 0.0)[gates.slots]
    return angles - QUARTER_TURN * np.rint(angles / QUARTER_TURN)


def _look_random(gates: _Gates, slot_angles: np.ndarray) -> bool:
    rests = _rests(gates, slot_angles)
    sizes = np.abs(rests)
    wide = np.sort(np.concatenate([sizes[sizes > _WIDE], 1 + gates.invariants]))
    narrow = int(np.count_nonzero((sizes > ANGLE_TOLERANCE) & (sizes <= _WIDE)))
    if len(wide) < max(narrow, _LEAST_WIDE_ANGLES):
        return False
    distinct = np.count_nonzero(np.diff(wide) > 1e-9) / len(wide)
    # For independent signs, the squared total about an axis is on average the sum of the squares.
    totals, squares = np.square(np.bincount(gates.axes, rests)).sum(), rests @ rests
    return bool(distinct > 0.7 and 0.4 * squares <= totals <= 2.5 * squares)


def _gates(binding: Binding) -> _Gates:
    planner = binding.planner
    return planner.for_program("gates", lambda: _read_gates(planner.program), 0)


def _read_gates(program: Program) -> _Gates:
    rotations = [op for op in program.ops if op.kind == ROTATION]
    matrices = [op.matrix for op in program.ops if op.kind == UNITARY and op.matrix is not None]
    numbers: dict[object, int] = {}
    axes = [numbers.setdefault((op.qubits, op.letters), len(numbers)) for op in rotations]
    angles = np.array([op.angle for op in rotations], dtype=float)
    linking = np.array([len(op.qubits) > 1 for op in rotations], dtype=bool)
    return _Gates(
        angles=angles,
        slots=np.array([op.slot for op in rotations], dtype=np.int64),
        axes=np.array(axes, dtype=np.int64),
        invariants=np.array([np.square(matrix[1:4, 1:4]).sum() for matrix in matrices]),
        links_by_clifford=bool((np.abs(np.cos(angles[linking])) < 1e-9).any()),
    )
