"""Shares a step's buckets among threads, and gives each the memory that its kernel asks for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .bucket import PEAK, bucket_bytes
from .pages import Pool, Store
from .step import NEEDS_SLOTS, NEEDS_TAPE, Operations, Scratch, Step, run_buckets, tape_floats

_NO_TAPE = np.empty(0, dtype=np.int64)
_NO_GRADIENT = np.empty(0)
#: The slots of a bucket that is alone. Past them it is better split.
_SINGLE_BUCKET_SLOTS = 16384


class Overgrown(Exception):
    """A step made more terms than it was allowed."""


class Rewind(NamedTuple):
    """The derivatives by a step's results, and where those by its angles are added."""

    later: Store
    gradient: np.ndarray


def power_of_two(least: float) -> int:
    """The least power of two that is not below a number."""
    return 1 << max(0, math.ceil(least) - 1).bit_length()


def run_step(
    ops: Operations,
    step: Step,
    source: Store,
    result: Store,
    pool: Pool,
    most_terms: float,
    rewind: Rewind | None = None,
) -> tuple[int, np.ndarray]:
    """Run a step, and return the operation that it ended before and its tally.

    Raises:
        Overgrown: If it makes more than ``most_terms`` terms. ``result`` is then empty again.
    """
    control, sizes = pool.control, source.sizes()
    count = int(sizes.sum())
    shares = source.shares(max(2048, count // (min(4 + count // 50_000, 24) * control.num_threads)))
    shares.sort(key=lambda share: -sizes[share.start : share.stop].sum())
    most_slots = power_of_two(min(max(most_terms, 16), 2**29))
    slots = min(power_of_two(max(2048, step.room * sizes.max())), most_slots)
    if step.may_end_early:
        slots = min(slots, _SINGLE_BUCKET_SLOTS)
    if len(shares) > 1:
        pool.share_out()
    tallies = np.zeros((control.num_threads, 16))  # a cache line apart
    gradients = [
        np.zeros(len(ops.kinds)) if rewind else _NO_GRADIENT for _ in range(control.num_threads)
    ]

    def work(task: int, thread: int) -> int:
        bucket, stop = shares[task].start, shares[task].stop
        capacity, entries, reached = slots, 4 * slots, step.end
        while bucket < stop:
            pool.provide(thread, capacity, result.partition.num_buckets)
            tape = _NO_TAPE
            if rewind:
                size = tape_floats(entries, capacity, step.end - step.start)
                tape = pool.buffer("tape", thread, 8 * size)
            buffer = pool.buffer("bucket", thread, bucket_bytes(pool.width, capacity))
            scratch = Scratch(
                buffer, capacity, tape, pool.spare[thread], result.lists[thread], tallies[thread]
            )
            status, bucket, reached = run_buckets(
                ops,
                step,
                source.lists,
                (bucket, stop),
                result.partition.table,
                scratch,
                (rewind.later if rewind else source).lists,
                gradients[thread],
                control.stop,
            )
            control.check()
            if status == NEEDS_SLOTS and capacity >= most_slots:
                raise Overgrown
            if most_terms < math.inf and result.count() > most_terms:
                raise Overgrown
            if status == NEEDS_SLOTS:
                capacity = min(4 * capacity, most_slots)
            elif status == NEEDS_TAPE:
                entries = max(2 * entries, len(tape) // 4)
        return reached

    try:
        end = min(control.map(work, len(shares)))
    except Overgrown:
        pool.free(result)
        raise
    if rewind:
        rewind.gradient[:] += sum(gradients)
    tally = tallies.sum(axis=0)[: PEAK + 1]
    tally[PEAK] = tallies[:, PEAK].max()
    return end, tally
