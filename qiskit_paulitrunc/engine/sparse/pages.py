"""Terms in memory: buckets made of small pages, which are reused as soon as they are read.

A step reads its input and fills its output from the same pages, so it needs little more memory
than the larger of the two. A page is the address of the next page, then rows of a key and the bits
of a coefficient.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..control import Control
from ..intrinsics import as_float, as_word, copy_key, pointer, pointer_at, prefetch, scalar, shifted
from ..jit import Pointer, kernel, subkernel, wide
from ..paulis import Terms

PAGE_ROWS = 64
#: The terms that a thread copies out at a time.
SHARE_TERMS = 32768
_HUGE_PAGE_BYTES = 4 << 20


class Partition(NamedTuple):
    """A hash that sends terms that can meet before operation ``end`` to the same bucket."""

    end: int
    num_buckets: int
    table: np.ndarray


@dataclass
class Store:
    """Terms by bucket. ``lists[thread, bucket]`` is the newest page, and the number of rows."""

    partition: Partition
    lists: np.ndarray

    def sizes(self) -> np.ndarray:
        """The number of terms in each bucket."""
        return self.lists[:, :, 1].sum(axis=0)

    def count(self) -> int:
        """The number of terms."""
        return int(self.lists[:, :, 1].sum())

    def shares(self, terms: int) -> list[range]:
        """Ranges of buckets that hold about this many terms each."""
        if self.partition.num_buckets == 1:
            return [range(1)]
        totals = self.sizes().cumsum()
        ends = np.searchsorted(totals, np.arange(terms, totals[-1], terms)) + 1
        edges = sorted({0, *ends.tolist(), len(totals)})
        return [range(*pair) for pair in pairwise(edges)]


class Pool:
    """The memory of one run, kept within the limit.

    Attributes:
        spare: For each thread, the number of its free pages and then their addresses.
    """

    def __init__(self, width: int, control: Control) -> None:
        self.width = width
        self.control = control
        self.spare = [np.zeros(1, dtype=np.int64) for _ in range(control.num_threads)]
        self.page_bytes = 8 * (1 + PAGE_ROWS * (width + 1))
        self.num_bytes = 0
        self._num_pages = self._aside = 0
        self._slabs: list[np.ndarray] = []
        self._buffers: dict[tuple[str, int], np.ndarray] = {}
        self._lock = threading.Lock()

    def new_store(self, partition: Partition) -> Store:
        """An empty store."""
        return Store(partition, np.zeros((len(self.spare), partition.num_buckets, 2), np.int64))

    def buffer(self, name: str, thread: int, num_bytes: int) -> np.ndarray:
        """Scratch memory that a thread keeps between calls."""
        key = (name, thread)
        held = self._buffers[key].nbytes if key in self._buffers else 0
        if held < num_bytes or not held:
            self._buffers.pop(key, None)
            self._charge(num_bytes - held)
            self._buffers[key] = np.empty(num_bytes // 8 + 1, dtype=np.int64)
        return self._buffers[key]

    def set_aside(self, num_bytes: int) -> None:
        """Count memory that the run holds outside the pool, in place of what was last set aside."""
        self._charge(num_bytes - self._aside)
        self._aside = num_bytes

    def provide(self, thread: int, rows: int, num_buckets: int) -> None:
        """Give a thread the free pages to write this many rows, and room for those it frees."""
        spare = self.spare[thread]
        free = int(spare[0])
        count = rows // PAGE_ROWS + min(rows, num_buckets) + 1 - free
        if count > 0:
            ample = max(_HUGE_PAGE_BYTES * (num_buckets > 1), self.num_bytes // 16)
            room = (self.control.max_bytes - self.num_bytes) / (2 * len(self.spare))
            count = max(count, int(min(ample, room)) // self.page_bytes)
            self._charge(count * self.page_bytes)
            slab = np.empty(count * self.page_bytes, dtype=np.uint8)
            with self._lock:
                self._slabs.append(slab)
                self._num_pages += count
        if len(spare) <= self._num_pages:
            spare = np.concatenate([spare[: free + 1], np.empty(2 * self._num_pages, np.int64)])
            self.spare[thread] = spare
        if count > 0:
            spare[1 + count : 1 + count + free] = spare[1 : 1 + free].copy()
            spare[1 : 1 + count] = slab.ctypes.data + self.page_bytes * np.arange(count)[::-1]
            spare[0] = free + count

    def share_out(self) -> None:
        """Spread the free pages evenly over the threads."""
        free = np.concatenate([spare[1 : 1 + spare[0]] for spare in self.spare])
        for thread in range(len(self.spare)):
            self.provide(thread, -PAGE_ROWS, 0)
            share = free[thread :: len(self.spare)]
            self.spare[thread][: 1 + len(share)] = np.append(len(share), share)

    def write(self, store: Store, terms: Terms, thread: int = 0) -> None:
        """Add terms to a store. Those with a zero coefficient are left out."""
        self.provide(thread, len(terms.keys), store.partition.num_buckets)
        _write(*terms, store.partition.table, store.lists[thread], self.spare[thread])

    def read(
        self, store: Store, buckets: range | None = None, thread: int = 0, free: bool = True
    ) -> Terms:
        """Copy out some buckets, or all, and free their pages unless told otherwise."""
        buckets = buckets or range(store.partition.num_buckets)
        count = int(store.lists[:, buckets.start : buckets.stop, 1].sum())
        self.control.require(self.num_bytes + 8 * count * (self.width + 2))
        terms = Terms(np.empty((count, self.width), dtype=np.int64), np.empty(count))
        _read(store.lists, buckets.start, buckets.stop, *terms)
        if free:
            self.free(store, buckets, thread)
        return terms

    def free(self, store: Store, buckets: range | None = None, thread: int = 0) -> None:
        """Free the pages of some buckets, or of all."""
        buckets = buckets or range(store.partition.num_buckets)
        self.provide(thread, -PAGE_ROWS, 0)
        _free(store.lists, buckets.start, buckets.stop, self.spare[thread])

    def sort(self, store: Store, partition: Partition) -> None:
        """Move a store's terms to the buckets of another partition."""
        shares, result = store.shares(SHARE_TERMS), self.new_store(partition)

        def move(task: int, thread: int) -> None:
            self.write(result, self.read(store, shares[task], thread), thread)

        self.control.map(move, len(shares))
        store.partition, store.lists = partition, result.lists

    def _charge(self, num_bytes: int) -> None:
        with self._lock:
            self.control.require(self.num_bytes + num_bytes)
            self.num_bytes += num_bytes


@subkernel
def linear_hash(table: Pointer, key: Pointer, width: int) -> int:
    """A hash that is linear over GF(2): the XOR of an entry of ``table`` for each byte of a key."""
    result = 0
    for word in range(width):
        bits = key[word]
        if not bits:
            continue
        entries = shifted(table, 2048 * word)
        for byte in range(8):
            result ^= scalar(entries, 256 * byte + (bits >> 8 * byte & 255))
    return result


@subkernel
def write_rows(
    keys: Pointer,
    coeffs: Pointer,
    count: int,
    width: int,
    table: Pointer,
    lists: np.ndarray,
    spare: Pointer,
) -> None:
    """Append the terms that are not zero to one thread's lists."""
    mask, heads = len(lists) - 1, pointer(lists)
    for term in range(count):
        if coeffs[term] == 0:
            continue
        key = shifted(keys, term * width)
        head = shifted(heads, 2 * (linear_hash(table, key, width) & mask if mask else 0))
        filled = head[1] & (PAGE_ROWS - 1)
        if filled == 0:
            address = spare[spare[0]]
            spare[0] -= 1
            pointer_at(address, np.int64)[0] = head[0]
            head[0] = address
        head[1] += 1
        row = shifted(pointer_at(head[0], np.int64), 1 + filled * (width + 1))
        prefetch(shifted(row, 16))
        copy_key(row, key, width)
        row[width] = as_word(coeffs[term])


@subkernel
def read_rows(lists: np.ndarray, bucket: int, width: int, keys: Pointer, coeffs: Pointer) -> int:
    """Copy out a bucket's terms, and return their number."""
    count = 0
    for thread in range(len(lists)):
        address, left = lists[thread, bucket, 0], lists[thread, bucket, 1]
        while left:
            page = pointer_at(address, np.int64)
            address = page[0]
            rows = ((left - 1) & (PAGE_ROWS - 1)) + 1
            for index in range(rows):
                prefetch(shifted(pointer_at(address, np.int64), index * (width + 1)))
                row = shifted(page, 1 + index * (width + 1))
                copy_key(shifted(keys, count * width), row, width)
                coeffs[count] = as_float(row[width])
                count += 1
            left -= rows
    return count


@subkernel
def free_rows(lists: np.ndarray, bucket: int, spare: Pointer) -> None:
    """Empty a bucket, and put its pages on a thread's free list."""
    for thread in range(len(lists)):
        address = lists[thread, bucket, 0]
        while address:
            spare[0] += 1
            spare[spare[0]] = address
            address = pointer_at(address, np.int64)[0]
        lists[thread, bucket, 0] = lists[thread, bucket, 1] = 0


@kernel
def _write(
    keys: np.ndarray, coeffs: np.ndarray, table: np.ndarray, lists: np.ndarray, spare: np.ndarray
) -> None:
    count, width = keys.shape
    write_rows(pointer(keys), pointer(coeffs), count, width, pointer(table), lists, pointer(spare))


@kernel
def _read(lists: np.ndarray, start: int, stop: int, keys: np.ndarray, coeffs: np.ndarray) -> None:
    count, width = wide(0), keys.shape[1]
    for bucket in range(start, stop):
        rest = shifted(pointer(keys), count * width)
        count += read_rows(lists, bucket, width, rest, shifted(pointer(coeffs), count))


@kernel
def _free(lists: np.ndarray, start: int, stop: int, spare: np.ndarray) -> None:
    for bucket in range(start, stop):
        free_rows(lists, bucket, pointer(spare))
