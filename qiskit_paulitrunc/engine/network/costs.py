"""What the network's operations take, in the units of ``Budget.work``. No clock is read."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

Size = TypeVar("Size", float, np.ndarray)

#: The work in one microsecond.
MICROSECOND = 50.0
#: Less work than this is not shared among threads.
WORTH_THREADS = 1500 * MICROSECOND
#: To bring one operation of a program into a timeline, and to lower it for the Pauli side.
PLANNING, LOWERING = 8 * MICROSECOND, 12 * MICROSECOND
#: To set up and run the sparse engine on one observable, however few its terms.
PROPAGATION = 1000 * MICROSECOND
#: To sort one term's letter on one site, while reading.
LETTER = 0.15 * MICROSECOND
#: The calls of NumPy in one batch of updates or of messages.
BATCH = 130 * MICROSECOND


def products(count: Size, rough: bool) -> Size:
    """For complex multiplications and additions, within a product of matrices."""
    return count * (1e-4 if rough else 2e-4) * MICROSECOND


def updates(rows_a: Size, rows_b: Size, bond: Size, rank: Size, count: int, rough: bool) -> Size:
    """For one batch of simple updates. The arguments are those of ``tensors.Shape``."""
    return BATCH + count * update(rows_a, rows_b, bond, rank, rough)


def update(rows_a: Size, rows_b: Size, bond: Size, rank: Size, rough: bool) -> Size:
    """For one simple update within a batch."""
    entries = 2 * bond * (rows_a + rows_b)
    core = np.minimum(rank * bond, 2 * np.minimum(rows_a, rows_b))
    decomposition = (0.11 * core**2 + 0.0013 * core**3) * (1 if rough else 1.7)
    passes = products(entries * (4 if rough else 12) * bond, rough)
    return passes + (10 + 0.003 * entries + decomposition) * MICROSECOND


def message(entries: float, bond: float, rough: bool) -> float:
    """For one message out of a tensor."""
    return MICROSECOND + products(2.0 * entries * bond, rough) + 0.1 * entries
