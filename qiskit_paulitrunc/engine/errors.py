"""The likely size of a truncation error, from a run and two coarser ones.

Four signs of error are added in quadrature:

- the step from the next coarser run, times the ratio of the two runs' discarded 2-norms, which
  says how much of the way to the exact value is still to go;
- the step before that one, scaled likewise;
- the size of a typical discarded coefficient, since one lost path can carry that much;
- the discarded 2-norm, spread over as many terms as the run held.

A step is the larger of the change in the value and the 2-norm of the changes in its parts. The
last two signs hold when the runs agree because they all miss the same paths. The factors are
fitted on the families that ``benchmarks/accuracy.py`` marks as tuned.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .truncation import Outcome


class _Factors(NamedTuple):
    """The weight of each sign, and the power of the ratio of norms."""

    step: float
    earlier_step: float
    coefficient: float
    spread: float
    power: float


_BY_COEFFICIENT = _Factors(1.5, 0.5, 0.5, 0.3, 1.0)
_BY_WEIGHT = _Factors(1.0, 0.3, 0.3, 2.0, 2.0)
#: A run has seen nothing of the state if its value's parts are this small beside the spread. A
#: share of the whole discarded norm then counts.
_BLIND, _BLIND_SHARE = 1e-3, 0.3


def likely_error(levels: Sequence[Outcome], by_weight: bool, norm: float, squares: float) -> float:
    """The likely error of the first of some runs, each coarser than the one before.

    Args:
        levels: At least two runs. The first has lost something.
        by_weight: Whether weight alone was truncated.
        norm: The observable's 1-norm.
        squares: The sum of its squared coefficients.
    """
    factors, run = _BY_WEIGHT if by_weight else _BY_COEFFICIENT, levels[0]
    # Past the trivial bound the dense engine stops counting, so neither engine's count is used.
    norms = [
        math.sqrt(squares if by_weight and level.lost >= 2 * norm else level.lost_squares)
        for level in levels[:3]
    ]
    signs = []
    for index, factor in enumerate((factors.step, factors.earlier_step)[: len(norms) - 1]):
        change = levels[index].parts - levels[index + 1].parts
        ratio = norms[0] / norms[index + 1] if norms[0] < norms[index + 1] else 1.0
        signs.append(factor * max(abs(change.sum()), np.linalg.norm(change)) * ratio**factors.power)
    if not by_weight or run.lost < 2 * norm:
        signs.append(factors.coefficient * run.lost_squares / run.lost)
    # The errors of an observable's terms can all have one sign.
    spread = norms[0] * math.sqrt(norm / math.sqrt(squares) / (run.peak_terms + 1))
    signs.append(factors.spread * spread)
    if by_weight and np.linalg.norm(run.parts) < _BLIND * spread:
        signs.append(_BLIND_SHARE * norms[0])
    return math.hypot(*signs)
