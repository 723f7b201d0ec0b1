"""The dense engine's kernel: blocks applied to their groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..intrinsics import pointer, pointer_at, prefetch, shifted
from ..jit import Pointer, kernel, subkernel
from .lanes import add_outer, mix, save
from .layout import EARLIER, END, START, TOO_HEAVY

#: What is done besides mixing: nothing; saving the inputs on the tape; adding the inputs' outer
#: products with the tape to the gradient; counting one for each coefficient that is too heavy.
PLAIN, SAVE, DIFFERENTIATE, CHARGE = range(4)
#: Entries of a ledger.
LOST, LOST_SQUARES, LOST_LIMIT = range(3)

#: The two-qubit Pauli of each coefficient of a lane.
_PAULIS = np.array([1, 2, 3, 4, 8, 12, 5, 6, 7, 9, 10, 11, 13, 14, 15])
_POWERS_OF_3 = 3 ** np.arange(32)


class Pass(NamedTuple):
    """One pass of an array of coefficients through blocks.

    Attributes:
        matrices: (blocks, 16, 16) What each block multiplies by, transposed if ``transposed``.
        tape: The inputs of blocks, in the order of their groups.
        tape_starts: (blocks,) Where each block's part of the tape starts.
        tape_ends: (groups + 1,) The running total of the groups' sizes.
    """

    action: int
    coeffs: np.ndarray
    groups: np.ndarray
    blocks: np.ndarray
    matrices: np.ndarray
    transposed: bool
    tape: np.ndarray
    tape_starts: np.ndarray
    tape_ends: np.ndarray


def group_sizes(groups: np.ndarray) -> np.ndarray:
    """The number of coefficients in each group."""
    return _POWERS_OF_3[groups[:, 3] & 255] * np.where(groups[:, 2] == TOO_HEAVY, 6, 15)


@subkernel
def _mix_pairs(
    action: int, a: Pointer, b: Pointer, shape: int, columns: Pointer, tape: Pointer, sums: Pointer
) -> None:
    """Mix a group of two arrays. Each index skips the other two letters of its qubit's digit."""
    stride_a, stride_b = _POWERS_OF_3[shape >> 8 & 255], _POWERS_OF_3[shape >> 16]
    left_a, left_b = stride_a, stride_b
    for _ in range(_POWERS_OF_3[shape & 255]):
        lane = (a, stride_a, b, stride_b)
        if action == SAVE:
            save(lane, tape)
        elif action == DIFFERENTIATE:
            add_outer(lane, tape, sums)
        mix(lane, columns)
        tape = shifted(tape, 6)
        a = shifted(a, 1 + 2 * stride_a * (left_a == 1))
        b = shifted(b, 1 + 2 * stride_b * (left_b == 1))
        left_a = stride_a if left_a == 1 else left_a - 1
        left_b = stride_b if left_b == 1 else left_b - 1


@subkernel
def _mix_triples(
    action: int,
    arrays: tuple[Pointer, Pointer, Pointer],
    shape: int,
    columns: Pointer,
    tape: Pointer,
    sums: Pointer,
) -> None:
    """Mix a group of three arrays."""
    a, b, both = arrays
    stride_a, stride_b = _POWERS_OF_3[shape >> 8 & 255], _POWERS_OF_3[shape >> 16]
    left_a, left_b = stride_a, stride_b
    for _ in range(_POWERS_OF_3[shape & 255]):
        lane = (a, stride_a, b, stride_b, both)
        if action == SAVE:
            save(lane, tape)
        elif action == DIFFERENTIATE:
            add_outer(lane, tape, sums)
        mix(lane, columns)
        tape = shifted(tape, 15)
        skip_a, skip_b = 2 * stride_a * (left_a == 1), 2 * stride_b * (left_b == 1)
        a, b = shifted(a, 1 + skip_a), shifted(b, 1 + skip_b)
        both = shifted(both, 1 + skip_a + 3 * skip_b)
        left_a = stride_a if left_a == 1 else left_a - 1
        left_b = stride_b if left_b == 1 else left_b - 1


@subkernel
def _mix_groups(
    run: Pass, start: int, stop: int, tape: Pointer, local: Pointer, ledger: Pointer
) -> None:
    """Mix some groups. While the loss is counted, what is too heavy goes to a spare array."""
    coeffs, action = pointer(run.coeffs), run.action
    columns, sums, spare = local, shifted(local, 256), shifted(local, 512)
    counting = ledger[LOST] < ledger[LOST_LIMIT] or action == CHARGE
    for index in range(start, stop):
        group = shifted(pointer(run.groups), 4 * index)
        a, b, shape = (
            shifted(coeffs, 3 * group[0]),
            shifted(coeffs, 3 * group[1]),
            np.int64(group[3]),
        )
        lanes = _POWERS_OF_3[shape & 255]
        if index + 2 < stop:
            for line in range(0, min(3 * lanes + 7, 128), 8):
                prefetch(shifted(coeffs, 3 * group[8] + line))
                prefetch(shifted(coeffs, 3 * group[9] + line))
        if group[2] != TOO_HEAVY:
            _mix_triples(action, (a, b, shifted(coeffs, 3 * group[2])), shape, columns, tape, sums)
            tape = shifted(tape, 15 * lanes)
        elif counting and group[1]:
            for entry in range(9 * lanes):
                spare[entry] = action == CHARGE
            _mix_triples(action, (a, b, spare), shape, columns, tape, sums)
            lost = squares = 0.0
            for entry in range(9 * lanes):
                lost += abs(spare[entry])
                squares += spare[entry] ** 2
            ledger[LOST] += lost
            ledger[LOST_SQUARES] += squares
        else:
            _mix_pairs(action, a, b, shape, columns, tape, sums)
            tape = shifted(tape, 6 * lanes)


@kernel
def mix_blocks(
    run: Pass,
    order: np.ndarray,
    share: int,
    num_shares: int,
    scratch: np.ndarray,
    ledger: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Apply blocks in the given order, each to one share of its groups.

    ``scratch`` has 520 floats and room for the largest array that is dropped. The loss is added to
    ``ledger`` until it passes the limit there.
    """
    local = pointer_at((np.int64(scratch.ctypes.data) + 63) & -64, np.float64)
    for block in order:
        for column in range(15):
            for row in range(15):
                i, j = _PAULIS[row], _PAULIS[column]
                entry = run.matrices[block, j, i] if run.transposed else run.matrices[block, i, j]
                local[16 * column + row], local[256 + 16 * column + row] = entry, 0.0
            local[16 * column + 15] = local[256 + 16 * column + 15] = 0.0
        taped = run.action in (SAVE, DIFFERENTIATE)
        part, position = block, run.tape_starts[block] if taped else 0
        while part >= 0:
            first, count = run.blocks[part, START], run.blocks[part, END] - run.blocks[part, START]
            start, stop = (
                first + count * share // num_shares,
                first + count * (share + 1) // num_shares,
            )
            tape = pointer(run.tape)
            if taped:
                tape = shifted(tape, position + run.tape_ends[start] - run.tape_ends[first])
                position += run.tape_ends[first + count] - run.tape_ends[first]
            _mix_groups(run, start, stop, tape, local, pointer(ledger))
            part = run.blocks[part, EARLIER]
        if run.action == DIFFERENTIATE:
            for row in range(15):
                for column in range(15):
                    gradient[block, _PAULIS[row], _PAULIS[column]] += local[256 + 16 * row + column]
