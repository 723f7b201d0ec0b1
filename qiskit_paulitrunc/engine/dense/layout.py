"""Which supports an observable reaches, where their arrays lie, and which groups each block mixes.

None of it depends on the angles. A block on a pair that was met before takes over the groups of
that earlier block, and adds only those of the supports that are new since.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..control import Control, OverBudget
from ..intrinsics import lowest_bit, pointer, popcount, shifted
from ..jit import Pointer, kernel, subkernel

#: Entries of ``_Index.counts``.
_SUPPORTS, _GROUPS, _TRIPLES = range(3)
#: Columns of ``Layout.blocks``.
START, END, EARLIER, SIZE, _KNOWN = range(5)
#: The ``R + a + b`` of a group where it is too heavy.
TOO_HEAVY = -1


class Layout(NamedTuple):
    """The plan of a sweep. Offsets count triples of coefficients.

    Attributes:
        supports: (supports, words) The qubits of each support, as bits.
        offsets: (supports + 1,) Where each one's array starts. Zeros lie before the first, and
            stand for the arrays that a one-qubit block has no use for.
        groups: (groups, 4) The offsets of ``R + a``, ``R + b`` and ``R + a + b``, and the shape
            ``len(R) | below_a << 8 | below_b << 16``, which counts the qubits of ``R``.
        blocks: (blocks, 5) A block's new groups are ``START`` to ``END``; it also has those of
            block ``EARLIER``, unless that is -1. ``SIZE`` is the coefficients in all of them.
        first: The support of each string of the observable.
    """

    supports: np.ndarray
    offsets: np.ndarray
    groups: np.ndarray
    blocks: np.ndarray
    first: np.ndarray

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return 3 * int(self.offsets[-1])

    @property
    def num_bytes(self) -> int:
        """The memory of the layout itself."""
        return sum(array.nbytes for array in self)


class _Index(NamedTuple):
    """The supports so far. ``columns[q]`` has a bit for each one that holds qubit ``q``."""

    counts: np.ndarray
    supports: np.ndarray
    offsets: np.ndarray
    stamps: np.ndarray
    table: np.ndarray
    columns: np.ndarray


def lay_out(
    supports: np.ndarray,
    pairs: np.ndarray,
    limits: np.ndarray,
    num_qubits: int,
    control: Control,
    most_coeffs: float,
) -> Layout:
    """Plan a sweep.

    Args:
        supports: (strings, words) The support of each string of the observable. None is empty.
        pairs: (blocks, 2) The qubits of each block; the second is ``num_qubits`` if it has one.
        limits: (blocks,) The greatest weight that is kept after each block.
        num_qubits: The number of qubits.
        control: The memory limit, which covers the layout and one array of coefficients.
        most_coeffs: Give up past this many coefficients.
    """
    blocks, latest = np.zeros((len(pairs), 5), dtype=np.int64), {}
    for block, kind in enumerate(zip(*pairs.T.tolist(), limits.tolist(), strict=True)):
        blocks[block, EARLIER], latest[kind] = latest.get(kind, -1), block
    heaviest = int(limits.max(initial=1))
    possible = sum(math.comb(num_qubits, weight) for weight in range(1, heaviest + 1))
    capacity = 2 ** max(len(supports), min(possible, 2**16), 64).bit_length()
    groups = np.empty((min(possible * len(pairs), 2**18) + 1, 4), dtype=np.int32)
    index, first = _new_index(supports, capacity, num_qubits, 3**heaviest)
    block, most_coeffs = 0, min(most_coeffs, 3 * 2**30)
    while block < len(pairs):
        block, need = _add_blocks(index, pairs, limits, blocks, groups, block, most_coeffs / 3)
        count, num_groups, triples = index.counts.tolist()
        control.check()
        if 3 * triples > most_coeffs:
            raise OverBudget
        control.require(24 * triples + 16 * (num_groups + need) + 64 * capacity)
        if num_groups + need > len(groups):
            groups.resize((3 * (num_groups + need) // 2, 4), refcheck=False)
        if count + 2 * need > capacity:
            capacity = 2 ** (2 * (count + 2 * need)).bit_length()
            index, _ = _new_index(index.supports[:count], capacity, num_qubits, 3**heaviest)
            index.counts[_GROUPS] = num_groups
    count, num_groups, _ = index.counts.tolist()
    groups.resize((num_groups, 4), refcheck=False)
    return Layout(
        index.supports[:count].copy(), index.offsets[: count + 1].copy(), groups, blocks, first
    )


def _new_index(
    supports: np.ndarray, capacity: int, num_qubits: int, zeros: int
) -> tuple[_Index, np.ndarray]:
    index = _Index(
        np.array([0, 0, zeros]),
        np.empty((capacity + 2, supports.shape[1]), dtype=np.int64),
        np.empty(capacity + 1, dtype=np.int64),
        np.zeros(capacity, dtype=np.int32),
        np.zeros(2 * capacity, dtype=np.int32),
        np.zeros((num_qubits + 1, capacity // 64 + 8), dtype=np.int64),
    )
    index.offsets[0] = zeros
    found = np.empty(len(supports), dtype=np.int64)
    _add_supports(index, supports, found)
    return index, found


@subkernel
def _find_or_add(index: _Index, support: Pointer) -> int:
    words, mask, code = index.supports.shape[1], len(index.table) - 1, 0
    supports, table, counts = pointer(index.supports), pointer(index.table), pointer(index.counts)
    for word in range(words):
        code = (code ^ support[word] ^ support[word] >> 29) * 0x2545F4914F6CDD1D
        code = (code ^ code >> 32) * 0x2545F4914F6CDD1D
    code >>= 32
    while table[code & mask]:
        found, word = table[code & mask] - 1, 0
        while supports[found * words + word] == support[word]:
            word += 1
            if word == words:
                return found
        code += 1
    found, size = counts[_SUPPORTS], 1
    for word in range(words):
        bits = supports[found * words + word] = support[word]
        while bits:
            column = (64 * word + lowest_bit(bits)) * index.columns.shape[1]
            pointer(index.columns)[column + (found >> 6)] |= 1 << (found & 63)
            bits &= bits - 1
            size *= 3
    table[code & mask] = counts[_SUPPORTS] = found + 1
    counts[_TRIPLES] += size // 3
    pointer(index.offsets)[found + 1] = counts[_TRIPLES]
    return found


@kernel
def _add_supports(index: _Index, supports: np.ndarray, found: np.ndarray) -> None:
    for row in range(len(supports)):
        found[row] = _find_or_add(index, shifted(pointer(supports), row * supports.shape[1]))


@subkernel
def _add_group(index: _Index, member: int, a: int, b: int, limit: int, group: Pointer) -> int:
    """Write the group of a support, stamp its members, and return its number of coefficients."""
    words, offsets = index.supports.shape[1], pointer(index.offsets)
    source = shifted(pointer(index.supports), member * words)
    key = shifted(pointer(index.supports), (len(index.supports) - 1) * words)
    linked = b < len(index.columns) - 1
    role = (source[a >> 6] >> (a & 63) & 1) + 2 * (source[b >> 6] >> (b & 63) & 1 if linked else 0)
    rest = below_a = below_b = 0
    for word in range(words):
        bit_a, bit_b = (word == a >> 6) << (a & 63), (word == b >> 6) << (b & 63)
        key[word] = bits = source[word] & ~(bit_a | bit_b)
        rest += popcount(bits)
        below_a += popcount(bits & bit_a - 1) * (word <= a >> 6)
        below_b += popcount(bits & bit_b - 1) * (word <= b >> 6)
    group[1], group[2], group[3] = 0, TOO_HEAVY, rest | below_a << 8 | below_b << 16
    roles = (3 if rest + 2 <= limit else 2) if linked else 1
    for other in range(1, roles + 1):
        found = member
        if other != role:
            key[a >> 6] ^= (other & 1) << (a & 63)
            key[b >> 6] ^= (other >> 1) << (b & 63)
            found = _find_or_add(index, key)
            key[a >> 6] ^= (other & 1) << (a & 63)
            key[b >> 6] ^= (other >> 1) << (b & 63)
        pointer(index.stamps)[found] = pointer(index.stamps)[member]
        group[other - 1] = offsets[found]
    size = 15 if roles == 3 else 6
    for _ in range(rest):
        size *= 3
    return size


@kernel
def _add_blocks(
    index: _Index,
    pairs: np.ndarray,
    limits: np.ndarray,
    blocks: np.ndarray,
    groups: np.ndarray,
    start: int,
    most_triples: float,
) -> tuple[int, int]:
    """Plan blocks for a while. Returns the next block, and the most groups that it may add."""
    counts, stamps, pause = index.counts, pointer(index.stamps), index.counts[_GROUPS] + 2**21
    for block in range(start, len(pairs)):
        a, b, earlier = pairs[block, 0], pairs[block, 1], blocks[block, EARLIER]
        known, count = blocks[earlier, _KNOWN] if earlier >= 0 else 0, counts[_SUPPORTS]
        need = 0
        for word in range(known >> 6, (count + 63) >> 6):
            need += popcount(index.columns[a, word] | index.columns[b, word])
        if count + 2 * need > len(index.stamps) or counts[_GROUPS] + need > len(groups):
            return block, need
        if counts[_TRIPLES] > most_triples or counts[_GROUPS] > pause:
            return block, 0
        blocks[block, START], size = counts[_GROUPS], blocks[earlier, SIZE] if earlier >= 0 else 0
        for word in range(known >> 6, (count + 63) >> 6):
            bits = index.columns[a, word] | index.columns[b, word]
            while bits:
                member = 64 * word + lowest_bit(bits)
                bits &= bits - 1
                if known <= member < count and stamps[member] != block + 1:
                    stamps[member] = block + 1
                    group = shifted(pointer(groups), 4 * counts[_GROUPS])
                    size += _add_group(index, member, a, b, limits[block], group)
                    counts[_GROUPS] += 1
        blocks[block, END], blocks[block, SIZE] = counts[_GROUPS], size
        blocks[block, _KNOWN] = counts[_SUPPORTS]
        if earlier >= 0 and blocks[earlier, START] == blocks[earlier, END]:
            blocks[block, EARLIER] = blocks[earlier, EARLIER]
    return len(pairs), 0
