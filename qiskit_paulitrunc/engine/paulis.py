"""Pauli strings as bit-packed keys.

A key on ``n`` qubits is ``2 * num_words(n)`` words of type ``int64``: the x bits, then the z bits,
with qubit ``q`` at bit ``q % 64`` of word ``q // 64``. It stands for the Hermitian string with Y
where both bits are set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Terms(NamedTuple):
    """A real sum of distinct Pauli strings: ``keys`` is (terms, 2 * words), ``coeffs`` (terms,)."""

    keys: np.ndarray
    coeffs: np.ndarray


def num_words(num_qubits: int) -> int:
    """The words that hold one bit for each qubit."""
    return max(1, -(-num_qubits // 64))


def pack(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Keys from boolean arrays of shape (terms, qubits)."""
    count, width = x.shape
    padded = 64 * num_words(width)
    bits = np.zeros((count, 2 * padded), dtype=bool)
    bits[:, :width] = x
    bits[:, padded : padded + width] = z
    return np.packbits(bits, axis=1, bitorder="little").view(np.int64)


def unpack(keys: np.ndarray, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """The x and z bits of keys, as boolean arrays of shape (terms, qubits)."""
    raw = np.ascontiguousarray(keys).view(np.uint8)
    bits = np.unpackbits(raw, axis=1, bitorder="little").view(bool)
    half = bits.shape[1] // 2
    return bits[:, :num_qubits], bits[:, half : half + num_qubits]


def weights(keys: np.ndarray) -> np.ndarray:
    """The number of qubits that each key acts on."""
    words = keys.shape[1] // 2
    support = (keys[:, :words] | keys[:, words:]).view(np.uint64)
    return np.bitwise_count(support).sum(axis=1, dtype=np.int64)
