"""The likely error and the bound of a value where a network meets Pauli terms.

``docs/network.md`` has the formulas. The factors are fitted by ``benchmarks/network_accuracy.py``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .tails import Tail
from .tensors import Network

#: The error of a cut state goes about as its loss to this power.
_LOSS_POWER = 0.6
#: The weights of the steps from the next coarser bond, and from the one before that.
_STEP_WEIGHTS = (1.0, 0.3)
#: A step is taken to have removed at least this share of the error.
_LEAST_RECOVERY = 0.15
#: However well the bonds agree, the error is at least ``a √loss + b loss``.
_FLOOR = (0.02, 0.3)
#: What single precision may cost a value, and the distance below which a state is exact.
_ROUGH_ROUNDING, _EXACT = 2e-6, 1e-10
#: Terms within this factor of the smallest kept ones show what dropped terms are worth.
_BAND = 4.0


class Reading(NamedTuple):
    """A tail read on a network.

    Attributes:
        values: The expectation value of each term.
        bond: The largest bond that the network has.
        loss: The most squared weight that one of its edges has lost.
        total_loss: What all of them have lost.
        distance, log_norm, rough: As in ``Network``.
    """

    values: np.ndarray
    bond: int
    loss: float
    total_loss: float
    distance: float
    log_norm: float
    rough: bool

    @classmethod
    def of(cls, network: Network, values: np.ndarray) -> Reading:
        """The values, each within its range, and the network's account."""
        return cls(
            values.clip(-1, 1),
            network.bond,
            float(network.discarded.max(initial=0)),
            float(network.discarded.sum()),
            network.distance,
            network.log_norm,
            network.rough,
        )

    @property
    def is_exact(self) -> bool:
        """Whether the state has lost nothing but rounding."""
        return self.distance < _EXACT


def bond_errors(readings: Sequence[Reading], tail: Tail, norms: np.ndarray) -> np.ndarray:
    """Each observable's likely error from the bond limit, in the first of some readings.

    Args:
        readings: Of one tail, each at a smaller bond than the one before.
        tail: That tail.
        norms: The observables' 1-norms.
    """
    first = readings[0]
    if first.is_exact:
        return np.zeros(len(norms))
    rounding = _ROUGH_ROUNDING * first.rough
    alone = norms * (min(1.0, math.sqrt(first.total_loss)) + rounding)
    if len(readings) == 1:
        return alone
    floor = _FLOOR[0] * math.sqrt(first.loss) + _FLOOR[1] * first.loss + rounding
    squares = (norms * floor) ** 2
    for weight, (finer, coarser) in zip(_STEP_WEIGHTS, pairwise(readings), strict=False):
        changes = tail.products.coeffs * (finer.values - coarser.values)
        step = np.maximum(np.abs(tail.sums(changes)), np.sqrt(tail.sums(changes**2)))
        # If the error is c·loss^p, the step gives c.
        left, after, before = (each.loss**_LOSS_POWER for each in (first, finer, coarser))
        squares += (
            weight * step * left / max(before - after, _LEAST_RECOVERY * after, 1e-300)
        ) ** 2
    return np.minimum(np.sqrt(squares), 2 * alone)


def term_errors(reading: Reading, tail: Tail) -> np.ndarray:
    """Each observable's likely error from its dropped terms.

    They should be worth what the smallest kept terms are, square for square.
    """
    if not tail.lost.any():
        return np.zeros(len(tail.lost))
    coeffs = tail.products.coeffs
    smallest = np.full(len(tail.lost), np.inf)
    np.minimum.at(smallest, tail.owners, np.abs(coeffs))
    edge = np.maximum(smallest, tail.truncation.min_abs_coeff)
    band = coeffs * (np.abs(coeffs) <= _BAND * edge[tail.owners])
    worth = band * reading.values
    worth = np.maximum(tail.sums(worth) ** 2, tail.sums(worth**2))
    ratio = tail.lost_squares / np.maximum(tail.sums(band**2), 1e-300)
    typical = tail.lost_squares / np.maximum(tail.lost, 1e-300)
    errors = np.sqrt(worth * ratio + tail.least_errors**2 + (0.3 * typical) ** 2)
    return np.minimum(errors, tail.lost)


def tree_bounds(reading: Reading, tail: Tail, norms: np.ndarray) -> np.ndarray:
    """The guaranteed limit of each observable's error, on a tree.

    Without its scaling, the cut state is within ``distance`` of the true one. The identity stands
    for each branch in a reading, and exceeds the true message by at most the norm that is lost.
    """
    if reading.is_exact:
        return tail.lost
    scaling = math.expm1(min(abs(reading.log_norm), 50.0))
    read_norms = tail.sums(np.abs(tail.products.coeffs))
    return tail.lost + 2 * reading.distance * norms + (2 * reading.distance + scaling) * read_norms
