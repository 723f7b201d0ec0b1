"""From runs to an estimate with error bars: under a given truncation, or to a given precision."""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

import numpy as np

from .control import Control, OverBudget
from .errors import likely_error
from .planner import FEW_QUBITS
from .problem import Problem
from .product import ProductState
from .truncation import NUM_PARTS, Budget, Outcome, Truncation

_logger = logging.getLogger(__name__)

#: What counts as cheap to do exactly, whatever the precision: in general, and on few qubits.
_CHEAP, _CHEAP_IF_NARROW = Budget(terms=2**13, work=2e8, leeway=256), Budget(work=3e8)
#: The work after which the search for a precision ends: a minute or two on two cores.
MAX_WORK = 6e9
_NARROW_QUBITS = 11
#: Up to this many qubits, the sparse engine is exact as quickly as the dense one.
_SPARSE_EXACT_QUBITS = 5
#: The heaviest observable that a search by weight can be expected to get past.
_HEAVIEST_FOR_WEIGHT = 4
#: Blocks with this share of large entries scramble, and are best truncated by weight.
_SCRAMBLING = 0.3
#: The factor between a given threshold, or number of terms, and that of the next coarser level.
_CHECK_FACTOR = 8
#: The bits by which a search lowers its threshold in one step: at first, at least and at most.
_SEARCH_BITS, _LEAST_BITS, _MOST_BITS = 2.0, 1.5, 3.0
#: A search expects the error to go as the threshold to this power.
_ERROR_POWER = 0.75
#: A loss this small is underflow.
_NOTHING = 1e-150
#: The work of the runs that check a given truncation, as shares of its own. Any run may take a
#: fraction of a millisecond.
_CHECK_SHARE, _CROSS_CHECK_SHARE, _LEAST_CHECK_WORK = 0.3, 0.1, 1e5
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
    fewer = terms and max(1, terms // _CHECK_FACTOR)
    return Truncation(weight and weight - 1, threshold * _CHECK_FACTOR, fewer, ranked)


def with_truncation(problem: Problem, truncation: Truncation, control: Control) -> Estimate:
    """Run a truncation, and then cheaper ones that show how far it has converged."""
    run = problem.run(truncation, control)
    if not run.lost:
        return summarise(problem, truncation, [run])
    coarse, coarsest = coarser(truncation), coarser(coarser(truncation))
    lowest = problem.run(coarsest, control)
    # A level costs about the geometric mean of its neighbours. One that is too dear is skipped.
    if math.sqrt(run.work * lowest.work) <= max(_CHECK_SHARE * run.work, _LEAST_CHECK_WORK):
        levels = [run, problem.run(coarse, control), lowest]
    else:
        levels = [run, lowest, problem.run(coarser(coarser(coarsest)), control)]
    estimate = summarise(problem, truncation, levels)
    chain = problem.binding.planner.chain() if truncation.max_weight is not None else None
    if truncation.max_weight is None or (chain and chain.scrambles):
        return estimate
    return _cross_checked(problem, estimate, run, control)


def _cross_checked(
    problem: Problem, estimate: Estimate, run: Outcome, control: Control
) -> Estimate:
    """Compare with a quick run by coefficients.

    Gates that do not scramble can bring a heavy term back whole. Every weight then misses it,
    while a coefficient threshold keeps it.
    """
    work = max(_CROSS_CHECK_SHARE * run.work, _LEAST_CHECK_WORK)
    other = _search(problem, _first_threshold(problem, math.inf), estimate.std / 10, work, control)
    if not other.peak_terms:
        return estimate
    gap = abs(estimate.value - other.value)
    std = max(min(estimate.std, math.hypot(gap, other.std)), gap - other.std)
    return estimate._replace(std=math.hypot(min(std, estimate.bound), run.standard_error))


def summarise(problem: Problem, truncation: Truncation, levels: list[Outcome]) -> Estimate:
    """The estimate of the first of some runs, each coarser than the one before."""
    run, value = levels[0], levels[0].value
    std = bound = min(run.lost, abs(value) + problem.norm)
    if bound > _NOTHING:
        likely = likely_error(levels, truncation.only_weight, problem.norm, problem.squares)
        std = likely if likely < bound else bound  # also if the squares overflowed to NaN
    std = math.hypot(std, run.standard_error)
    return Estimate(value + problem.constant, std, bound, run.peak_terms, truncation, run.engine)


def to_precision(problem: Problem, precision: float, control: Control) -> Estimate:
    """The exact value if that is cheap, and otherwise the first level that is precise enough."""
    cheap = _CHEAP._replace(terms=max(_CHEAP.terms, 8 * len(problem.weights)))
    if problem.binding.planner.num_active() <= _NARROW_QUBITS:
        cheap = _CHEAP_IF_NARROW
    exact = _exact(problem, control, cheap if precision else Budget(work=MAX_WORK / 2))
    if exact:
        return exact
    first = _first_threshold(problem, precision or math.inf)
    if problem.weights.max() <= _HEAVIEST_FOR_WEIGHT and _scrambles(problem):
        first = Truncation(1)
    return _search(problem, first, precision, MAX_WORK if precision else MAX_WORK / 2, control)


def _search(
    problem: Problem, truncation: Truncation, precision: float, work: float, control: Control
) -> Estimate:
    """Refine a truncation until it is precise enough, or a limit is reached."""
    levels = [Outcome(np.zeros(NUM_PARTS), problem.norm, problem.squares, 0, 0.0)]
    best = Estimate(problem.constant, problem.norm, problem.norm, 0, Truncation(0), "sparse")
    while True:
        try:
            levels.insert(0, problem.run(truncation, control, Budget(work=work)))
        except OverBudget as error:
            return best._replace(limit=error.resource)
        work -= levels[0].work
        previous, best = best.truncation, summarise(problem, truncation, levels)
        _logger.debug("Refined to %s", best)
        # More terms do nothing for the statistical error of a sampled state.
        target = math.hypot(max(precision, levels[0].standard_error / 3), levels[0].standard_error)
        if best.bound <= max(precision, _NOTHING) or (
            len(levels) > NUM_LEVELS and best.std <= target
        ):
            return best
        excess = best.std / target if target else math.inf
        truncation, growth = _finer(truncation, previous, levels, excess)
        if levels[0].work * growth > 1.5 * work:
            return best._replace(limit="work")


def _finer(
    truncation: Truncation, previous: Truncation, levels: list[Outcome], excess: float
) -> tuple[Truncation, float]:
    """The next level of a search, and the factor by which its work is expected to grow.

    A threshold falls in equal steps towards where the error should be ``excess`` times smaller.
    Steps are large enough to show convergence, and small enough not to overshoot by much.
    """
    growth = max(levels[0].work / max(levels[1].work, 1e3), 1.0) if len(levels) > 2 else 1.0
    if truncation.max_weight is not None:
        return Truncation(truncation.max_weight + 1), growth
    bits, cost = _SEARCH_BITS, 0.0
    if len(levels) > 2:
        last = math.log2(previous.min_abs_coeff / truncation.min_abs_coeff)
        cost = math.log2(growth) / last  # the work goes as the threshold to minus this power
        most = min(max(_MOST_BITS / max(cost, 1.0), _LEAST_BITS), _MOST_BITS)
        needed = math.log2(min(max(1.2 * excess, 1.2), 1e30)) / _ERROR_POWER
        bits = max(math.ceil(4 * needed / math.ceil(needed / most)) / 4, _LEAST_BITS)
    return truncation._replace(min_abs_coeff=truncation.min_abs_coeff / 2**bits), 2 ** (cost * bits)


def _exact(problem: Problem, control: Control, budget: Budget) -> Estimate | None:
    """The exact value within a budget. On few qubits, all their strings fit the dense engine."""
    truncation, planner = Truncation(), problem.binding.planner
    narrow = _SPARSE_EXACT_QUBITS < planner.num_active() <= FEW_QUBITS
    if narrow and len(problem.weights) and isinstance(planner.state, ProductState):
        every_weight = planner.program.num_qubits
        plan = planner.dense(problem.terms.keys, every_weight, control)
        if plan and plan.work <= budget.work / 2:
            truncation = Truncation(every_weight)
    try:
        return summarise(problem, truncation, [problem.run(truncation, control, budget)])
    except OverBudget:
        _logger.debug("The exact value is past %s.", budget)
        return None


def _scrambles(problem: Problem) -> bool:
    planner = problem.binding.planner
    if planner.truncate_at != "blocks" or not planner.turns_widely() or not planner.chain():
        return False
    return float((np.abs(problem.binding.matrices()[:, 1:, 1:]) > 0.05).mean()) >= _SCRAMBLING


def _first_threshold(problem: Problem, precision: float) -> Truncation:
    largest = float(np.abs(problem.terms.coeffs).max())
    return Truncation(None, min(largest / 16, max(16 * precision, largest / 1024)), None, True)
