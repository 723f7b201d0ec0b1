"""The likely size of a truncation error, from a run and two coarser ones.

Four signs of error are added in quadrature:

- the step from the next coarser run, scaled by how the discarded 2-norm fell between the two,
  which says how much of the way to the exact value is still to go;
- the step before that one, scaled likewise;
- the size of a typical discarded coefficient, since one lost path can carry that much;
- the discarded 2-norm, spread over as many terms as the run kept.

A step is the larger of the change in the value and the 2-norm of the changes in its parts. The
last two signs hold when the runs agree because they all miss the same paths. The factors are
fitted on the families that ``benchmarks/accuracy.py`` marks as tuned.

All four take the lost paths to have random signs, and to be like the kept ones. So a run that has
hardly seen the state also counts a share of the whole discarded 2-norm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..truncation import NUM_PARTS, Outcome

#: The weight of each of the four signs.
_BY_COEFFICIENT, _BY_WEIGHT = (1.5, 0.5, 0.3, 0.3), (1.0, 0.3, 0.3, 1.5)
#: A step is taken to have recovered at least this share of the discarded squares.
_LEAST_RECOVERY = 0.01
#: A run by weight has seen nothing of the state if its value's parts are this small beside the
#: spread. A share of the whole discarded norm then counts.
_BLIND, _BLIND_SHARE = 1e-3, 0.3
#: Parts whose sum is this near its greatest possible size come from paths of one sign. What a run
#: by coefficients has lost may then be worth this many times its 2-norm.
_COHERENT, _COHERENT_SHARE = 0.85, 5.0
#: Beside that norm, parts this small are faint, and parts this small are rounding and show no sign.
_FAINT, _ABSENT = 2e-2, 1e-9


def likely_error(rungs: Sequence[Outcome], by_weight: bool, norm: float, squares: float) -> float:
    """The likely error of the first of some runs, each coarser than the one before.

    Args:
        rungs: At least two runs. The first has lost something.
        by_weight: Whether weight alone was truncated.
        norm: The observable's 1-norm.
        squares: The sum of its squared coefficients.
    """
    rungs = [*rungs, rungs[-1]][:3]
    changes = [finer.parts - coarser.parts for finer, coarser in pairwise(rungs)]
    steps = [max(abs(change.sum()), float(np.linalg.norm(change))) for change in changes]
    return (_by_weight if by_weight else _by_coefficient)(rungs, steps, norm, squares)


def _by_coefficient(rungs: list[Outcome], steps: list[float], norm: float, squares: float) -> float:
    """What is still lost should do to the value what the recovered part did, square for square.

    When nearly the whole norm is lost, the few terms that are left say little, and this is large.
    """
    run = rungs[0]
    lost, *coarser = (rung.lost_squares for rung in rungs)
    signs = [
        step * math.sqrt(lost / max(before - lost, _LEAST_RECOVERY * lost)) if lost else 0.0
        for step, before in zip(steps, coarser, strict=True)
    ]
    typical = lost / run.lost
    kept = min(run.peak_terms, max(squares - lost, 0.0) / max((3 * typical) ** 2, 1e-300))
    signs += [typical, _spread(lost, kept, norm, squares)]
    return math.hypot(*np.multiply(signs, _BY_COEFFICIENT), _unseen(rungs, squares))


def _unseen(rungs: list[Outcome], squares: float) -> float:
    """What may be missing while the value is still changing by as much as its own size.

    After a Fourier transform, say, it is a sum of very many tiny terms that no coarse run makes.
    Where most of the norm is lost, the spread is large already.
    """
    run, sizes = rungs[0], [float(np.linalg.norm(rung.parts)) for rung in rungs]
    change = float(np.linalg.norm(run.parts - rungs[-1].parts))
    unsettled = change / sizes[0] if change < sizes[0] else 1.0
    coherent = any(
        abs(rung.value) > _COHERENT * math.sqrt(NUM_PARTS) * size
        for rung, size in zip(rungs, sizes, strict=True)
    )
    lost = math.sqrt(run.lost_squares)
    share = _COHERENT_SHARE * unsettled**2 * (coherent or sizes[0] < _ABSENT * lost)
    share += _BLIND_SHARE * (sizes[0] < _FAINT * lost)
    return share * lost * max(1 - run.lost_squares / squares, 0.0) ** 4


def _by_weight(rungs: list[Outcome], steps: list[float], norm: float, squares: float) -> float:
    """Heavier terms count for less, so a step is scaled down by the share that is still lost."""
    run = rungs[0]
    # Past the trivial bound the dense engine stops counting, so neither engine's count is used.
    lost, *coarser = (squares if each.lost >= 2 * norm else each.lost_squares for each in rungs)
    signs = [
        step * (lost / before if lost < before else 1.0)
        for step, before in zip(steps, coarser, strict=True)
    ]
    spread = _spread(lost, run.peak_terms, norm, squares)
    signs += [lost / run.lost if run.lost < 2 * norm else 0.0, spread]
    blind = np.linalg.norm(run.parts) < _BLIND * spread
    return math.hypot(*np.multiply(signs, _BY_WEIGHT), blind * _BLIND_SHARE * math.sqrt(lost))


def _spread(lost_squares: float, kept_terms: float, norm: float, squares: float) -> float:
    """The kept terms are shared among the observable's own, about ``norm² / squares`` of them."""
    return norm * math.sqrt(lost_squares / squares / (kept_terms + 1))
