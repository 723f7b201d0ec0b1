"""From runs to an estimate with error bars: under a given truncation, or to a given precision."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from .control import Control, OverBudget
from .errors import likely_error
from .problem import Problem
from .truncation import NUM_PARTS, Budget, Outcome, Truncation

_logger = logging.getLogger(__name__)

#: What counts as cheap to do exactly, whatever the precision.
CHEAP = Budget(terms=2**20, work=4e8)
#: The work after which the search for a precision ends: a minute or two on two cores.
MAX_WORK = 1e10
#: Up to these many qubits, the sparse engine is as quick, and the dense arrays are still small.
_SPARSE_EXACT_QUBITS, _DENSE_EXACT_QUBITS = 5, 12
#: The heaviest observable that a search by weight can be expected to get past.
_HEAVIEST_FOR_WEIGHT = 4
#: Blocks with this share of large entries scramble, and are best truncated by weight.
_SCRAMBLING = 0.3
#: The factor between the thresholds, or the numbers of terms, of neighbouring levels.
_LEVEL_FACTOR = 4
#: The levels that an error estimate looks at.
NUM_LEVELS = 3


class Estimate(NamedTuple):
    """A value, its errors and how it was computed.

    Attributes:
        limit: ``"memory"`` or ``"work"`` if that ended a search short of its precision.
    """

    value: float
    std: float
    bound: float
    peak_terms: int
    truncation: Truncation
    engine: str
    limit: str | None = None


def coarser(truncation: Truncation) -> Truncation:
    """The next level down: every setting that is on drops more."""
    weight, threshold, terms, ranked = truncation
    return Truncation(
        weight and weight - 1,
        threshold * _LEVEL_FACTOR,
        terms and max(1, terms // _LEVEL_FACTOR),
        ranked,
    )


def with_truncation(problem: Problem, truncation: Truncation, control: Control) -> Estimate:
    """Run a truncation, and then cheaper ones that show how far it has converged."""
    levels, level = [problem.run(truncation, control)], truncation
    while len(levels) < NUM_LEVELS and levels[0].lost:
        level = coarser(level)
        levels.append(problem.run(level, control))
    return summarise(problem, truncation, levels)


def summarise(problem: Problem, truncation: Truncation, levels: list[Outcome]) -> Estimate:
    """The estimate of the first of some runs, each coarser than the one before."""
    run, value = levels[0], levels[0].value
    bound = min(run.lost, abs(value) + problem.norm)
    std = min(likely_error(levels, truncation, problem.squares), bound) if bound else 0.0
    std = math.hypot(std, run.standard_error)
    return Estimate(value + problem.constant, std, bound, run.peak_terms, truncation, run.engine)


def to_precision(problem: Problem, precision: float, control: Control) -> Estimate:
    """The exact value if that is cheap, and otherwise the first level that is precise enough."""
    exact = _exact(problem, control, CHEAP if precision else Budget(work=MAX_WORK / 2))
    if exact:
        return exact
    levels = [Outcome(np.zeros(NUM_PARTS), problem.norm, problem.squares, 0, 0.0)]
    best = Estimate(problem.constant, problem.norm, problem.norm, 0, Truncation(0), "sparse")
    left, limit = MAX_WORK if precision else MAX_WORK / 2, "work"
    for truncation in _ladder(problem, precision):
        if len(levels) > 2 and levels[0].work ** 2 > 2 * left * max(levels[1].work, 1e5):
            break  # the next level is expected to take far more than is left
        try:
            levels.insert(0, problem.run(truncation, control, Budget(work=left)))
        except OverBudget as error:
            limit = error.resource
            break
        left -= levels[0].work
        best = summarise(problem, truncation, levels)
        _logger.debug("Refined to %s", best)
        # More terms do nothing for the statistical error of a sampled state.
        target = math.hypot(max(precision, levels[0].standard_error / 3), levels[0].standard_error)
        if best.bound <= precision or (len(levels) > NUM_LEVELS and best.std <= target):
            return best
    return best._replace(limit=limit)


def _exact(problem: Problem, control: Control, budget: Budget) -> Estimate | None:
    """The exact value within a budget. On few qubits, all their strings fit the dense engine."""
    truncation, num_active = Truncation(), problem.binding.planner.num_active()
    if _SPARSE_EXACT_QUBITS < num_active <= _DENSE_EXACT_QUBITS and _scrambles(problem):
        truncation = Truncation(problem.binding.planner.program.num_qubits)
        budget = budget._replace(terms=math.inf)
    try:
        return summarise(problem, truncation, [problem.run(truncation, control, budget)])
    except OverBudget:
        _logger.debug("The exact value is past %s.", budget)
        return None


def _scrambles(problem: Problem) -> bool:
    planner = problem.binding.planner
    if planner.truncate_at != "blocks" or not planner.chain():
        return False
    return float((np.abs(problem.binding.matrices()[:, 1:, 1:]) > 0.05).mean()) >= _SCRAMBLING


def _ladder(problem: Problem, precision: float) -> Iterator[Truncation]:
    """Ever finer truncations: by weight for scrambling blocks, else by ranked coefficients."""
    if problem.weights.max(initial=0) <= _HEAVIEST_FOR_WEIGHT and _scrambles(problem):
        yield from map(Truncation, count(1))
    threshold = min(float(np.abs(problem.terms.coeffs).max()) / 32, 16 * (precision or math.inf))
    while threshold:
        yield Truncation(None, threshold, None, True)
        threshold /= _LEVEL_FACTOR
