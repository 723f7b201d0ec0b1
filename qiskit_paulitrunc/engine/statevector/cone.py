"""The light cone of an observable in the program's own gates, with a bit for each qubit."""

from __future__ import annotations

import random
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..control import Control
from ..paulis import num_words, unpack
from ..program import BARRIER, CHANNEL, ROTATION, UNITARY, Op, X, Z, split_angle
from ..transfer import POWERS, Angles
from .circuit import MAX_BITS, Circuit, Span, expected_work

#: The bits of a tag. A gate is wrongly left out with a chance of two to minus this power.
_TAG_BITS = 128
_INDICES = np.arange(16)


class NotUnitary(Exception):
    """The light cone has a channel."""


def cone_circuit(
    ops: Sequence[Op], num_qubits: int, keys: np.ndarray, initial_bits: int, control: Control
) -> Circuit | None:
    """The operations that can change some strings, or ``None`` if they are on too many qubits.

    Args:
        ops: The operations in time order.
        num_qubits: Their width.
        keys: The strings.
        initial_bits: This many of the lowest qubits are not known to start in ``|0>``.
        control: Polled for a stop.

    Raises:
        NotUnitary: If one of the operations found is a channel.
    """
    kept = _light_cone(ops, num_qubits, keys, control)
    if kept is None:
        return None
    bundles = _bundled(kept)
    ordered = [op for bundle in bundles for op in bundle]
    kinds, qubits, letters, offsets, slots, matrices, _ = (
        list(zip(*ordered, strict=True)) or [()] * 7
    )

    # A qubit gets its bit when it is first flipped, so the early gates act on a short state.
    axes = list(zip(qubits, letters, strict=True))
    numbers = {axis: number for number, axis in enumerate(dict.fromkeys(axes))}
    bits = {qubit: 1 << qubit for qubit in range(initial_bits)}
    for sites, axis in numbers:
        for site, qubit in enumerate(sites):
            if qubit not in bits and (not axis or axis[site] & X):
                bits[qubit] = 1 << len(bits)
    if len(bits) > MAX_BITS:
        return None
    masks = np.array([_masks(*axis, bits) for axis in numbers], dtype=np.int64).reshape(-1, 2)
    masks = masks[[numbers[axis] for axis in axes]]

    # A rotation is one string. A unitary is all 16 on the two bits that its masks hold.
    unitary = np.array(kinds) == UNITARY
    counts = np.where(unitary, 16, 1)
    first = np.concatenate([[0], np.cumsum(counts)])
    x, z = np.repeat(masks[:, 0], counts), np.repeat(masks[:, 1], counts)
    coeffs = np.zeros(len(x), dtype=complex)
    if unitary.any():
        strings, (a, b) = first[:-1][unitary, None] + _INDICES, masks[unitary].T[:, :, None]
        x[strings] = a * (_INDICES & 1) | b * (_INDICES >> 2 & 1)
        z[strings] = a * (_INDICES >> 1 & 1) | b * (_INDICES >> 3)
        coeffs[strings] = _pauli_sums(np.array([m for m in matrices if m is not None]))
    slot_array = np.array(slots, dtype=np.int64)
    angles = Angles(np.where(slot_array < 0, offsets, 0.0), np.ones(len(slots)), slot_array)
    starts = np.cumsum([0, *map(len, bundles)])
    span = Span({qubit: 1 << qubit for qubit in bits}, num_words(num_qubits))
    work = expected_work(x, first[starts[:-1]], initial_bits)
    return Circuit(span, None, x, z, coeffs, first, angles, starts, work)


def _light_cone(
    ops: Sequence[Op], num_qubits: int, keys: np.ndarray, control: Control
) -> list[Op] | None:
    """The operations that matter, from the last to the first.

    Going backward, every term is a product of the observable's strings and of the axes of the
    rotations met so far. A rotation that commutes with all those changes nothing. To test that
    quickly each of them has a random tag, and each qubit holds the XOR of the tags of those with
    an x bit there, and of those with a z bit.
    """
    new_tag = random.Random(0).getrandbits
    x_tags, z_tags = [0] * num_qubits, [0] * num_qubits
    few = len(keys) <= _TAG_BITS
    x_bits, z_bits = unpack(keys if few else np.bitwise_or.reduce(keys)[None], num_qubits)
    reached = set(np.flatnonzero((x_bits | z_bits).any(axis=0)).tolist())
    if len(reached) > MAX_BITS:
        return None
    for tags, present in ((x_tags, x_bits), (z_tags, z_bits)):
        for string, qubit in np.argwhere(present).tolist():
            tags[qubit] |= 1 << string if few else new_tag(_TAG_BITS)

    kept, misses = [], reached.isdisjoint
    for op in control.watched(reversed(ops)):
        if misses(op[1]):
            continue
        kind, qubits, letters, angle, slot, matrix, _ = op
        if kind == BARRIER:
            continue
        # The tags of the strings that do not commute with the operation.
        met = 0
        for site, qubit in enumerate(qubits):
            if matrix is not None:
                met |= x_tags[qubit] | z_tags[qubit]
                continue
            if letters[site] & X:
                met ^= z_tags[qubit]
            if letters[site] & Z:
                met ^= x_tags[qubit]
        if not met or (kind == ROTATION and slot < 0 and not angle):
            continue
        if kind == CHANNEL:
            raise NotUnitary
        kept.append(op)
        reached.update(qubits)
        if len(reached) > MAX_BITS:
            return None
        if kind == UNITARY:
            for qubit in qubits:
                x_tags[qubit], z_tags[qubit] = new_tag(_TAG_BITS), new_tag(_TAG_BITS)
            continue
        # A quarter turn multiplies those strings by its axis. Any other angle adds its axis.
        turns = _quarter_turns(angle) if slot < 0 else None
        tag = new_tag(_TAG_BITS) if turns is None else met * (turns & 1)
        for site, qubit in enumerate(qubits):
            if letters[site] & X:
                x_tags[qubit] ^= tag
            if letters[site] & Z:
                z_tags[qubit] ^= tag
    return kept


@lru_cache(maxsize=256)
def _quarter_turns(angle: float) -> int | None:
    turns, rest = split_angle(angle)
    return None if rest else turns


def _bundled(backward: list[Op]) -> list[list[Op]]:
    """Runs of operations on the same two qubits, in time order.

    One-qubit gates wait for the qubit's next run, so that it joins the state as late as it can.
    """
    bundles: list[list[Op]] = []
    following: dict[int, list[Op]] = {}
    last_gates: dict[int, list[Op]] = {}
    for op in backward:
        qubits = op[1]
        bundle = following.get(qubits[0])
        if len(qubits) == 1:
            (bundle or last_gates.setdefault(qubits[0], [])).append(op)
        elif len(qubits) > 2:
            bundles += [last_gates.pop(qubit) for qubit in qubits if qubit in last_gates]
            bundles.append([op])
            for qubit in qubits:
                following.pop(qubit, None)
        elif bundle and bundle is following.get(qubits[1]):
            bundle.append(op)
        else:
            bundles.append([*last_gates.pop(qubits[0], ()), *last_gates.pop(qubits[1], ()), op])
            following[qubits[0]] = following[qubits[1]] = bundles[-1]
    bundles += last_gates.values()
    return [bundle[::-1] for bundle in reversed(bundles)]


def _masks(qubits: Sequence[int], letters: Sequence[int], bits: dict[int, int]) -> tuple[int, int]:
    """The x and z bits of a rotation, or the two bits of a unitary."""
    if not letters:
        return bits[qubits[0]], bits[qubits[1]]
    x = z = 0
    for qubit, letter in zip(qubits, letters, strict=True):
        bit = bits.get(qubit, 0)  # Z is 1 on a qubit that is never flipped
        x, z = x | bit * (letter & 1), z | bit * (letter >> 1)
    return x, z


def _pauli_sums(transfers: np.ndarray) -> np.ndarray:
    """The coefficients ``u`` of ``U = Σ_b u[b] P[b]``, up to a phase, from transfer matrices.

    ``Σ_j P[j] P[a] (U† P[j] U) = 16 conj(u[a]) U``, and ``a`` is taken where ``|u[a]|`` is largest.
    """
    diagonals = np.diagonal(transfers, axis1=1, axis2=2)
    a = np.einsum("gj,ja->ga", diagonals, 1.0 - 2 * (POWERS & 1)).argmax(axis=1)[:, None, None]
    b, j = _INDICES[:, None], _INDICES
    i = j ^ a ^ b
    phases = np.array([1, 1j, -1, -1j])[(POWERS[j, a] + POWERS[j ^ a, i]) & 3]
    sums = (phases * transfers[np.arange(len(transfers))[:, None, None], i, j]).sum(axis=2)
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)
