"""The bytes that would cross between workers if one operator were sharded by its buckets.

``python sharding.py [--windows] [WORKLOAD ...]`` watches real runs of the sparse engine. Bucket
``b`` belongs to worker ``b % N``. A window's hash is the same for a term and for all that it turns
into, so the hashes before and after a step give each term's sender and receiver.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from workloads import WORKLOADS

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc.engine.sparse import sweep
from qiskit_paulitrunc.engine.sparse.pages import SHARE_TERMS, Partition, Pool, Store

WORKERS = (2, 8, 32)
SPARSE_WORKLOADS = ("heavy-hex-k5", "kicked-ising", "tilted-ising")


class Exchange(NamedTuple):
    """One regrouping of the terms. The arrays have an entry for each number of workers."""

    kind: str
    held_bytes: int
    moved_bytes: np.ndarray
    fullest_bytes: np.ndarray


def buckets_of(keys: np.ndarray, partition: Partition) -> np.ndarray:
    hashes = np.zeros(len(keys), dtype=np.int32)
    for entries, column in zip(partition.table, keys.view(np.uint8).T, strict=True):
        hashes ^= entries[column]
    return hashes % partition.num_buckets


def exchange(kind: str, pool: Pool, before: Partition, store: Store) -> Exchange:
    moved, row_bytes = np.zeros(len(WORKERS)), 8 * (pool.width + 1)
    for share in store.shares(SHARE_TERMS):
        keys = pool.read(store, share, free=False).keys
        old, new = buckets_of(keys, before), buckets_of(keys, store.partition)
        moved += [np.count_nonzero(old % n != new % n) for n in WORKERS]
    sizes = store.sizes()
    fullest = np.array([np.bincount(np.arange(len(sizes)) % n, sizes).max() for n in WORKERS])
    return Exchange(kind, row_bytes * store.count(), row_bytes * moved, row_bytes * fullest)


def exchanges(name: str) -> list[Exchange]:
    """Those of a workload's main sweep. Steps within a single bucket have none."""
    by_sweep: dict[Pool, list[Exchange]] = defaultdict(list)
    run_step, sort = sweep.run_step, Pool.sort

    def watched_step(ops, step, source, result, pool, *rest):
        outcome = run_step(ops, step, source, result, pool, *rest)
        if source.partition.num_buckets > 1:
            by_sweep[pool].append(exchange("window", pool, source.partition, result))
        return outcome

    def watched_sort(pool, store, partition):
        before = store.partition
        sort(pool, store, partition)
        by_sweep[pool].append(exchange("re-sort", pool, before, store))

    work = WORKLOADS[name]()
    estimator = PauliTruncEstimator(
        max_weight=work.max_weight, min_abs_coeff=work.min_abs_coeff or None, progress=False
    )
    with patch.object(sweep, "run_step", watched_step), patch.object(Pool, "sort", watched_sort):
        estimator.run([(work.circuit, work.observable)]).result()
    return max(by_sweep.values(), key=lambda found: sum(each.held_bytes for each in found))


def megabytes(sizes: np.ndarray | float) -> str:
    return " / ".join(f"{size / 2**20:,.1f}" for size in np.atleast_1d(sizes))


def describe(name: str, found: list[Exchange], by_window: bool) -> None:
    moved = np.array([each.moved_bytes for each in found])
    largest = max(found, key=lambda each: each.held_bytes)
    windows = sum(each.kind == "window" for each in found)
    print(f"{name}: {windows} windows, {len(found) - windows} re-sorts; MB for N = {WORKERS}")
    print(f"  held at the peak       {megabytes(largest.held_bytes)}")
    print(f"  on the fullest worker  {megabytes(largest.fullest_bytes)}")
    print(f"  moved, mean exchange   {megabytes(moved.mean(axis=0))}")
    print(f"  moved, largest         {megabytes(moved.max(axis=0))}")
    print(f"  moved in all           {megabytes(moved.sum(axis=0))}")
    for each in found if by_window else ():
        held, sent = megabytes(each.held_bytes), megabytes(each.moved_bytes)
        print(f"  {each.kind}: holds {held}, moves {sent}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=SPARSE_WORKLOADS)
    parser.add_argument("--windows", action="store_true", help="also list every exchange")
    arguments = parser.parse_args()
    for workload in arguments.workloads:
        describe(workload, exchanges(workload), arguments.windows)
