"""From runs to an estimate with error bars: under a given truncation, or to a given precision."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence

import numpy as np

from .. import engines
from ..control import Control, OverBudget
from ..planner import FEW_QUBITS
from ..problem import Problem
from ..truncation import NUM_PARTS, Budget, Estimate, Outcome, Truncation
from .errors import likely_error

_logger = logging.getLogger(__name__)

#: What counts as cheap to do exactly, whatever the precision: in general, and on few qubits.
_CHEAP, _CHEAP_IF_NARROW = Budget(terms=2**13, work=2e8, leeway=256), Budget(work=3e8)
#: The work after which the search for a precision ends: a minute or two on two cores.
MAX_WORK = 6e9
_NARROW_QUBITS = 11
#: Up to this many qubits, an exact run is quick on any engine.
_TINY_QUBITS = 5
#: The heaviest observable that a search by weight can be expected to get past.
_HEAVIEST_FOR_WEIGHT = 4
#: Blocks with this share of large entries scramble, and are best truncated by weight.
_SCRAMBLING = 0.3
#: The factor between a given threshold, or number of terms, and that of the next coarser rung.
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
#: The rungs that an error estimate looks at.
NUM_RUNGS = 3


def coarser(truncation: Truncation) -> Truncation:
    """The next rung down: every setting that is on drops more."""
    weight, threshold, terms, ranked = truncation[:4]
    fewer = terms and max(1, terms // _CHECK_FACTOR)
    return Truncation(weight and weight - 1, threshold * _CHECK_FACTOR, fewer, ranked)


def with_truncation(problem: Problem, truncation: Truncation, control: Control) -> Estimate:
    """Run a truncation, and then cheaper ones that show how far it has converged."""
    run = engines.run(problem, truncation, control)
    if not run.lost:
        return summarise(problem, truncation, [run])
    coarse, coarsest = coarser(truncation), coarser(coarser(truncation))
    lowest = engines.run(problem, coarsest, control)
    # A rung costs about the geometric mean of its neighbours. One that is too dear is skipped.
    if math.sqrt(run.work * lowest.work) <= max(_CHECK_SHARE * run.work, _LEAST_CHECK_WORK):
        rungs = [run, engines.run(problem, coarse, control), lowest]
    else:
        rungs = [run, lowest, engines.run(problem, coarser(coarser(coarsest)), control)]
    estimate = summarise(problem, truncation, rungs)
    chain = problem.binding.planner.chain() if truncation.max_weight is not None else None
    if truncation.max_weight is None or (chain and chain.scrambles):
        return estimate
    return _cross_checked(problem, estimate, run, control)


def together(
    problems: Sequence[Problem], truncation: Truncation, control: Control
) -> list[Estimate] | None:
    """``with_truncation`` for problems of one binding, or ``None`` if they share no work."""
    rungs, rung = [], truncation
    for _ in range(NUM_RUNGS if truncation.max_weight else 0):
        outcomes = engines.run_together(problems, rung, control)
        if outcomes is None:
            return None
        rungs.append(outcomes)
        rung = coarser(rung)
    if not rungs:
        return None
    return [
        summarise(problem, truncation, list(own))
        for problem, *own in zip(problems, *rungs, strict=True)
    ]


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


def summarise(problem: Problem, truncation: Truncation, rungs: list[Outcome]) -> Estimate:
    """The estimate of the first of some runs, each coarser than the one before."""
    run, value = rungs[0], rungs[0].value
    std = bound = min(run.lost, abs(value) + problem.norm)
    if bound > _NOTHING:
        likely = likely_error(rungs, truncation.only_weight, problem.norm, problem.squares)
        std = likely if likely < bound else bound  # also if the squares overflowed to NaN
    std = math.hypot(std, run.standard_error)
    return Estimate(value + problem.constant, std, bound, run.peak_terms, truncation, run.engine)


def to_precision(problem: Problem, precision: float, control: Control) -> Estimate:
    """The exact value if that is cheap, and otherwise the first rung that is precise enough."""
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
    rungs = [Outcome(np.zeros(NUM_PARTS), problem.norm, problem.squares, 0, 0.0)]
    best = Estimate(problem.constant, problem.norm, problem.norm, 0, Truncation(0), "sparse")
    while True:
        try:
            rungs.insert(0, engines.run(problem, truncation, control, Budget(work=work)))
        except OverBudget as error:
            return best._replace(limit=error.resource)
        work -= rungs[0].work
        previous, best = best.truncation, summarise(problem, truncation, rungs)
        _logger.debug("Refined to %s", best)
        # More terms do nothing for the statistical error of a sampled state.
        target = math.hypot(max(precision, rungs[0].standard_error / 3), rungs[0].standard_error)
        if best.bound <= max(precision, _NOTHING) or (
            len(rungs) > NUM_RUNGS and best.std <= target
        ):
            return best
        excess = best.std / target if target else math.inf
        truncation, growth = _finer(truncation, previous, rungs, excess)
        if rungs[0].work * growth > 1.5 * work:
            return best._replace(limit="work")


def _finer(
    truncation: Truncation, previous: Truncation, rungs: list[Outcome], excess: float
) -> tuple[Truncation, float]:
    """The next rung of a search, and the factor by which its work is expected to grow.

    A threshold falls in equal steps towards where the error should be ``excess`` times smaller.
    Steps are large enough to show convergence, and small enough not to overshoot by much.
    """
    growth = max(rungs[0].work / max(rungs[1].work, 1e3), 1.0) if len(rungs) > 2 else 1.0
    if truncation.max_weight is not None:
        return Truncation(truncation.max_weight + 1), growth
    bits, cost = _SEARCH_BITS, 0.0
    if len(rungs) > 2:
        last = math.log2(previous.min_abs_coeff / truncation.min_abs_coeff)
        cost = math.log2(growth) / last  # the work goes as the threshold to minus this power
        most = min(max(_MOST_BITS / max(cost, 1.0), _LEAST_BITS), _MOST_BITS)
        needed = math.log2(min(max(1.2 * excess, 1.2), 1e30)) / _ERROR_POWER
        bits = max(math.ceil(4 * needed / math.ceil(needed / most)) / 4, _LEAST_BITS)
    return truncation._replace(min_abs_coeff=truncation.min_abs_coeff / 2**bits), 2 ** (cost * bits)


def _exact(problem: Problem, control: Control, budget: Budget) -> Estimate | None:
    """The exact value within a budget. On few qubits, keeping every weight may be quickest."""
    truncation, planner = Truncation(), problem.binding.planner
    narrow = _TINY_QUBITS < planner.num_active() <= FEW_QUBITS
    if narrow and len(problem.weights) and planner.state.product_table is not None:
        every_weight = Truncation(planner.num_qubits)
        if engines.choose(problem, every_weight, control)[1].work <= budget.work / 2:
            truncation = every_weight
    try:
        return summarise(problem, truncation, [engines.run(problem, truncation, control, budget)])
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
