"""A bucket of terms in the cache: its arrays, its hash table and its bit-sliced copy.

A term keeps its slot for a whole step. One that is dropped stays, with a zero coefficient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..intrinsics import (
    lowest_bit,
    pointer_at,
    popcount,
    scalar,
    shifted,
    transpose_bits,
    xor_keys,
)
from ..jit import Pointer, inlined, subkernel, wide
from .pages import linear_hash

#: Entries of ``Bucket.counts``. ``SALT`` seeds the current operation's draws.
SLOTS, LIVE, SLICED, TAPED, SALT = range(5)
#: Entries of ``Bucket.tally``: the dropped coefficients' 1-norm and squares; the fields of their
#: ``AddBack``; the terms visited; and the most terms alive, which alone is not a sum.
LOST, LOST_SQUARES, ADDED, ADDED_SQUARES, ADDED_VARIANCE, WORK, PEAK = range(7)
TALLY_SIZE = PEAK + 1

_LINE_BYTES, _LINE_WORDS = 64, 8
#: Extra slots, and extra words in each column, so that arrays fall in different cache sets.
_PADDING, _STRIDE_PADDING = 128, 8


class Bucket(NamedTuple):
    """Pointers into one scratch buffer, for at most ``capacity`` slots (a power of two).

    Attributes:
        keys: (capacity, width)
        coeffs: (capacity,)
        ranks: (capacity,) What a coefficient is multiplied by before it meets the threshold.
        hashes: (capacity,) Linear hashes of the keys.
        table: (2 * capacity,) Open addressing on the hash; a slot plus one, or zero.
        present: A bit for each of ``32 * capacity`` hash values. It answers most look-ups.
        columns: (64 * width, stride) For each bit of a key, that bit of 64 slots to a word.
        odd: (stride,) The slots that anticommute with the current string.
        negative: (stride,) The slots whose product with it has a minus sign.
        planes: (stride, 4) The bits of each slot's local index, for the current channel.
        mean_field: (qubits, 4) The mean-field state before the current operation.
        hits, singles, partners, likely, saved, dropped: (capacity,) Lists for one operation.
    """

    width: int
    capacity: int
    stride: int
    hash_table: Pointer
    counts: Pointer
    tally: Pointer
    square: Pointer
    keys: Pointer
    coeffs: Pointer
    ranks: Pointer
    saved: Pointer
    dropped: Pointer
    mean_field: Pointer
    columns: Pointer
    odd: Pointer
    negative: Pointer
    planes: Pointer
    present: Pointer
    hashes: Pointer
    table: Pointer
    hits: Pointer
    singles: Pointer
    partners: Pointer
    likely: Pointer


def bucket_bytes(width: int, capacity: int) -> int:
    """The size of the buffer that ``carve`` needs: its arrays, in the same order."""
    size, stride = capacity + _PADDING, capacity // 64 + _STRIDE_PADDING
    words = 2 * _LINE_WORDS + 64 + width * size + (64 * width + 6) * stride + size // 2
    return _LINE_BYTES + 8 * words + 8 * (4 * size + 128 * width) + 4 * 7 * size


@inlined
def _words(address: int, count: int) -> tuple[Pointer, int]:
    """An array of 64-bit integers at an address, and the address after it."""
    return pointer_at(address, np.int64), address + 8 * count


@inlined
def _floats(address: int, count: int) -> tuple[Pointer, int]:
    return pointer_at(address, np.float64), address + 8 * count


@inlined
def _indices(address: int, count: int) -> tuple[Pointer, int]:
    return pointer_at(address, np.int32), address + 4 * count


@subkernel
def carve(address: int, width: int, capacity: int, hash_table: Pointer) -> Bucket:
    """Lay out a bucket's arrays one after another, from the first cache line at an address."""
    size, stride = capacity + _PADDING, capacity // 64 + _STRIDE_PADDING
    free = (address + _LINE_BYTES - 1) & -_LINE_BYTES
    # Totals, and scratch for transposing 64 words.
    counts, free = _words(free, _LINE_WORDS)
    tally, free = _floats(free, _LINE_WORDS)
    square, free = _words(free, 64)
    # The terms.
    keys, free = _words(free, width * size)
    coeffs, free = _floats(free, size)
    ranks, free = _floats(free, size)
    saved, free = _floats(free, size)
    dropped, free = _floats(free, size)
    mean_field, free = _floats(free, 128 * width)
    # Their bit-sliced copy, and masks of slots.
    columns, free = _words(free, 64 * width * stride)
    odd, free = _words(free, stride)
    negative, free = _words(free, stride)
    planes, free = _words(free, 4 * stride)
    # The hash table.
    present, free = _words(free, size // 2)
    hashes, free = _indices(free, size)
    table, free = _indices(free, 2 * size)
    # Lists of slots.
    hits, free = _indices(free, size)
    singles, free = _indices(free, size)
    partners, free = _indices(free, size)
    likely, free = _indices(free, size)
    return Bucket(
        width=width,
        capacity=capacity,
        stride=stride,
        hash_table=hash_table,
        counts=counts,
        tally=tally,
        square=square,
        keys=keys,
        coeffs=coeffs,
        ranks=ranks,
        saved=saved,
        dropped=dropped,
        mean_field=mean_field,
        columns=columns,
        odd=odd,
        negative=negative,
        planes=planes,
        present=present,
        hashes=hashes,
        table=table,
        hits=hits,
        singles=singles,
        partners=partners,
        likely=likely,
    )


@subkernel
def index_terms(bucket: Bucket, count: int) -> None:
    """Start a step, with the first ``count`` keys and coefficients in place."""
    table, present = bucket.table, bucket.present
    for entry in range(2 * bucket.capacity):
        table[entry] = 0
    for entry in range(bucket.capacity // 2):
        present[entry] = 0
    for entry in range(_LINE_WORDS):
        bucket.counts[entry] = 0
        bucket.tally[entry] = 0.0
    for slot in range(count):
        key = shifted(bucket.keys, slot * bucket.width)
        bucket.hashes[slot] = linear_hash(bucket.hash_table, key, bucket.width)
        bucket.ranks[slot] = 1.0
    for slot in range(count):
        _enter(bucket, slot)
    bucket.counts[SLOTS] = bucket.counts[LIVE] = count


@inlined
def _enter(bucket: Bucket, slot: int) -> None:
    code = wide(bucket.hashes[slot])
    bit = code & (32 * bucket.capacity - 1)
    bucket.present[bit >> 6] |= 1 << (bit & 63)
    mask = 2 * bucket.capacity - 1
    while bucket.table[code & mask]:
        code += 1
    bucket.table[code & mask] = slot + 1


@inlined
def may_hold(bucket: Bucket, code: int) -> int:
    """0 if no slot has this hash."""
    bit = code & (32 * bucket.capacity - 1)
    return bucket.present[bit >> 6] >> (bit & 63) & 1


@inlined
def find(bucket: Bucket, key: Pointer, string: Pointer, code: int) -> int:
    """The slot of the product of a key and a string, whose hash is ``code``, or -1."""
    mask, entry = 2 * bucket.capacity - 1, code
    while True:
        slot = wide(bucket.table[entry & mask]) - 1
        if slot < 0:
            return slot
        if bucket.hashes[slot] == code:
            other, word = shifted(bucket.keys, slot * bucket.width), 0
            while other[word] ^ key[word] == string[word]:
                word += 1
                if word == bucket.width:
                    return slot
        entry += 1


@inlined
def append(bucket: Bucket, parent: int, string: Pointer, code: int, rank: float) -> int:
    """Give a slot to the product of a term and a string whose hash is ``code``."""
    slot, width = bucket.counts[SLOTS], bucket.width
    bucket.counts[SLOTS] = slot + 1
    xor_keys(
        shifted(bucket.keys, slot * width), shifted(bucket.keys, parent * width), string, width
    )
    bucket.hashes[slot] = bucket.hashes[parent] ^ code
    bucket.ranks[slot] = rank
    bucket.coeffs[slot] = 0.0
    _enter(bucket, slot)
    return slot


@subkernel
def slice_new_terms(bucket: Bucket) -> None:
    """Bring ``columns`` up to date: by bits for a few terms, by transposing blocks for more."""
    start, stop = bucket.counts[SLICED], bucket.counts[SLOTS]
    bucket.counts[SLICED] = stop
    width, stride, square = bucket.width, bucket.stride, bucket.square
    while start < stop:
        block = start >> 6
        end = min(stop, 64 * block + 64)
        for word in range(width):
            columns = shifted(bucket.columns, 64 * word * stride + block)
            if start & 63 and end - start < 10:
                for slot in range(start, end):
                    bits = bucket.keys[slot * width + word]
                    while bits:
                        columns[lowest_bit(bits) * stride] |= 1 << (slot & 63)
                        bits &= bits - 1
                continue
            for row in range(64):
                square[row] = scalar(bucket.keys, (64 * block + row) * width + word)
            transpose_bits(square)
            filled = -1 if end == 64 * block + 64 else (1 << (end & 63)) - 1
            for bit in range(64):
                columns[bit * stride] = scalar(square, bit) & filled
        start = end


@subkernel
def multiply_columns(bucket: Bucket, string: Pointer) -> None:
    """Set ``odd`` and ``negative`` to the two bits of the power of i in each ``term @ string``."""
    blocks, words = (bucket.counts[SLICED] + 63) >> 6, bucket.width // 2
    odd, negative, kept = bucket.odd, bucket.negative, 0
    for word in range(words):
        support = string[word] | string[words + word]
        while support:
            bit = lowest_bit(support)
            support &= support - 1
            has_x, has_z = -(string[word] >> bit & 1), -(string[words + word] >> bit & 1)
            xs = shifted(bucket.columns, (64 * word + bit) * bucket.stride)
            zs = shifted(xs, 64 * words * bucket.stride)
            for block in range(blocks):
                x, z, carry = xs[block], zs[block], odd[block] & kept
                differs = (x & has_z) ^ (z & has_x)
                minus = (x & ~has_z) | ((z ^ ~has_x) & has_z)
                negative[block] = (negative[block] & kept) ^ ((carry ^ minus) & differs)
                odd[block] = carry ^ differs
            kept = -1
    if not kept:
        for block in range(blocks):
            odd[block] = negative[block] = 0


@subkernel
def list_hits(bucket: Bucket) -> int:
    """List the slots that are set in ``odd``, and return their number.

    Four are written whether they exist or not, which saves a mispredicted branch in most words.
    """
    count, hits = 0, bucket.hits
    for block in range((bucket.counts[SLICED] + 63) >> 6):
        bits = bucket.odd[block]
        end = count + popcount(bits)
        while True:
            for step in range(4):
                hits[count + step] = 64 * block + lowest_bit(bits)
                bits &= bits - 1
            if not bits:
                break
            count += 4
        count = end
    return count


@inlined
def sign_of(bucket: Bucket, slot: int) -> float:
    """The sign that ``negative`` holds for a slot."""
    return 1.0 - 2.0 * (bucket.negative[slot >> 6] >> (slot & 63) & 1)
