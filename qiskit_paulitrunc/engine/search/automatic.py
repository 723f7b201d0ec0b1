"""The choice of engine and truncation that meets a precision.

The observables of one binding are first looked at together, in ``plan``: one forward state may
serve them all, and otherwise one of them, the *pilot*, shows how to propagate the rest. What is
left is independent, and goes to ``finish`` one problem at a time, on any thread or worker.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .. import engines
from ..control import Control, OverBudget
from ..problem import Problem
from ..truncation import Estimate, Truncation
from . import exact, refinement, traits
from .errors import NUM_RUNGS
from .race import Runner, merged, next_runner, reconciled
from .refinement import PauliLadder

#: The work within which a value is exact whatever the precision: a few seconds.
_CHEAP_WORK = 2e8
#: Up to this many observables share that work equally. More of them share less.
_FEW_OBSERVABLES = 16
#: Exact propagation is tried first with this share of the work that an exact state would take.
_ATTEMPT_SHARE = 1 / 16
#: A bound this small, as a share of the 1-norm, is rounding.
_ROUNDING = 1e-9


class Goal(NamedTuple):
    """What a search is asked for.

    Attributes:
        precision: The target for each ``std``. Zero asks for the exact value.
        moves_state: Whether engines that take the state forward may run.
        for_gradient: Whether only runs that have a gradient may give the value.
        given: The settings, if the user asked for a tensor network.
    """

    precision: float
    moves_state: bool = True
    for_gradient: bool = False
    given: Truncation = Truncation()


class Hint(NamedTuple):
    """What ``plan`` tells the search for one of its problems.

    Attributes:
        exact_work: The work that an exact value is worth.
        work: The most work for the whole search, or for each check of an explicit truncation.
        start: The first rung of the Pauli search, for a largest coefficient of one.
        opinion: An estimate that another engine has given, short of the precision.
    """

    exact_work: float
    work: float
    start: Truncation | None = None
    opinion: Estimate | None = None


def gradient(problem: Problem, goal: Goal, control: Control) -> tuple[np.ndarray, Estimate]:
    """The gradient by the slot angles, and the estimate whose run it differentiates.

    Neither a network nor the add-back has a gradient, so the search goes without them.
    """
    goal = Goal(goal.precision, goal.moves_state, for_gradient=True)
    chosen = finish(problem, goal, _first_hint(1, goal), control)
    engine = next(engine for engine in engines.ENGINES if engine.name == chosen.engine)
    if engine.moves_state:
        parts = problem.groups if chosen.truncation.by_groups else [problem]
        with suppress(OverBudget):  # a gradient takes more memory than a value
            return np.sum(
                [engine.gradient(each, Truncation(), control) for each in parts], 0
            ), chosen
        return gradient(problem, goal._replace(moves_state=False), control)
    chosen = chosen._replace(details=(("gradient_by", "pauli"),))
    return engines.gradient(problem.expanded(control), chosen.truncation, control), chosen


def finish(problem: Problem, goal: Goal, hint: Hint, control: Control) -> Estimate:
    """The estimate for a problem that ``plan`` has left."""
    (found,) = _search([problem], goal, hint, control)
    assert isinstance(found, Estimate)
    return found


def plan(problems: Sequence[Problem], goal: Goal, control: Control) -> list[Estimate | Hint]:
    """For each problem of one binding, its estimate or else a hint for ``finish``."""
    live = [problem for problem in problems if problem.norm]
    found = iter(_search(live, goal, _first_hint(len(live), goal), control) if live else ())
    return [next(found) if problem.norm else _constant(problem, 0.0) for problem in problems]


def _first_hint(count: int, goal: Goal) -> Hint:
    """Each of ``count`` problems' share of the work."""
    work = refinement.MAX_WORK / math.sqrt(count)
    if not goal.precision:
        return Hint(work / 2, work / 2)
    return Hint(min(_CHEAP_WORK, work) / count * min(_FEW_OBSERVABLES / count, 1), work)


def _search(
    problems: Sequence[Problem], goal: Goal, hint: Hint, control: Control
) -> Sequence[Estimate | Hint]:
    count = len(problems)
    if not problems[0].norm:
        return [_constant(problems[0], 0.0)]
    if goal.given.max_bond is not None:
        return _on_network(problems, goal, hint, control)
    # The pilot is a hard one: the heaviest observable, and of those the middle one.
    heaviest = max(problem.weights.max() for problem in problems)
    heavy = [at for at, problem in enumerate(problems) if problem.weights.max() == heaviest]
    place = heavy[len(heavy) // 2]

    # Exact values, if they are cheap.
    splits = problems[place].products or not traits.is_clifford(problems[0].binding)
    offer = exact.state_offer(problems, control) if goal.moves_state and splits else None
    is_cheap = offer is not None and offer.work <= max(count * hint.exact_work, _CHEAP_WORK / count)
    pilot = _as_strings(problems[place], goal, control, needed=not goal.moves_state)
    work = max(hint.exact_work, 2 * engines.overhead(problems[place]))
    if offer:
        work = min(work, _ATTEMPT_SHARE * offer.work / count)
        work *= work > engines.planning_work(problems[place]) / count
    if pilot and (attempt := exact.by_paulis(pilot, work, not goal.precision, control)):
        value, work = attempt[0], attempt[1] + engines.overhead(pilot)
        is_long = count > _FEW_OBSERVABLES and goal.moves_state
        if is_long and (together := _exact_on_ladder(problems, count * work / 2, control)):
            return together
        rest = hint._replace(exact_work=max(hint.exact_work, 4 * work))
        return [value if at == place else rest for at in range(count)]
    if offer and is_cheap:
        with suppress(OverBudget):
            return offer.run(control)
        offer = None

    # A race to the precision.
    runners = _state_runners(problems, goal, control) if goal.moves_state else []
    if offer:
        runners.append(Runner(exact.OfferLadder(offer), range(count)))
    if goal.moves_state and exact.GroupLadder.suits(problems):
        runners.append(Runner(exact.GroupLadder(problems), range(count), is_untried=True))
    pauli = None
    if pilot:
        start = _scaled(hint.start, pilot, 1) if hint.start else None
        pauli = PauliLadder(pilot, goal.precision, not goal.for_gradient, start)
        runners.append(Runner(pauli, [place], copies=count))
    found, limit = _race(runners, count, goal.precision, pauli, count * hint.work, control)
    if not pilot and not any(found):  # say why the projectors cannot be propagated either
        problems[place].expanded(control)
    rest = hint._replace(exact_work=0.0)
    if pauli and len(pauli.truncations) >= NUM_RUNGS and pilot:
        rest = rest._replace(start=_scaled(pauli.truncations[NUM_RUNGS - 1], pilot, -1))
    answers: list[Estimate | Hint] = []
    for at, (problem, estimate) in enumerate(zip(problems, found, strict=True)):
        target = pauli.target if pauli else goal.precision
        if estimate and estimate.std <= max(target, _ROUNDING * problem.norm * (not target)):
            answers.append(reconciled([estimate, hint.opinion or estimate]))
        elif count == 1 or limit and estimate and (at == place or _leads(estimate, found[place])):
            opinions = filter(None, [estimate or _constant(problem, problem.norm), hint.opinion])
            answers.append(reconciled(list(opinions))._replace(limit=limit or "work"))
        else:
            answers.append(rest._replace(opinion=estimate))
    return answers


def _race(
    runners: list[Runner],
    count: int,
    precision: float,
    pauli: PauliLadder | None,
    work: float,
    control: Control,
) -> tuple[list[Estimate | None], str | None]:
    """The estimates, and the limit that ended the race short of the precision, if one did."""
    while True:
        found, target = merged(runners, count), pauli.target if pauli else precision
        precise = [bool(estimate and estimate.std <= target) for estimate in found]
        if all(precise):
            return found, None
        if (
            pauli
            and count > 1
            and precise[runners[-1].places[0]]
            and runners[-1].worst_std() <= target
        ):
            # The pilot has arrived, so it is known what propagating the others would cost.
            others = precise.count(False) * pauli.useful_work()
            rivals = [each for each in runners[:-1] if each.ladder.forecast().total_work < others]
            if not (runner := next_runner(rivals, 0.0, min(work, others))):
                return found, None
        elif not (runner := next_runner(runners, target, work)):
            return found, "memory" if any(each.limit == "memory" for each in runners) else "work"
        work -= runner.copies * runner.climb(control, work / runner.copies)


def _leads(estimate: Estimate, pilots: Estimate | None) -> bool:
    """Whether an estimate comes from the engine that did best on the pilot."""
    return pilots is not None and estimate.engine == pilots.engine


def _state_runners(problems: Sequence[Problem], goal: Goal, control: Control) -> list[Runner]:
    if goal.for_gradient:
        return []
    ladders = (
        each.ladder(problems, goal.precision, goal.given, control) for each in engines.ENGINES
    )
    return [Runner(ladder, range(len(problems)), is_untried=True) for ladder in ladders if ladder]


def _exact_on_ladder(
    problems: Sequence[Problem], work: float, control: Control
) -> list[Estimate] | None:
    """Values that are exact but for rounding, if an engine's own search finds them in time."""
    for runner in _state_runners(problems, Goal(0.0), control):
        while not runner.limit and runner.spent + runner.ladder.forecast().next_work <= work:
            runner.climb(control, work - runner.spent)
            pairs = list(zip(problems, runner.ladder.estimates, strict=False))
            if pairs and all(found.bound <= _ROUNDING * problem.norm for problem, found in pairs):
                return runner.ladder.estimates
    return None


def _on_network(
    problems: Sequence[Problem], goal: Goal, hint: Hint, control: Control
) -> Sequence[Estimate | Hint]:
    """A search at the user's bond. The bond may be what limits it, so a miss is no warning."""
    runners = _state_runners(problems, goal, control)
    if not runners:
        raise ValueError(
            "max_bond asks for a tensor network, which needs a pure product state and gates "
            "before the first noise or measurement. Leave max_bond out for this problem."
        )
    found, limit = _race(
        runners, len(problems), goal.precision, None, len(problems) * hint.work, control
    )
    if not all(found):
        raise OverBudget(limit or "work")
    return [estimate for estimate in found if estimate]


def _as_strings(problem: Problem, goal: Goal, control: Control, needed: bool) -> Problem | None:
    """The problem with its projectors expanded, unless they are too many and not ``needed``."""
    if problem.products is not None and not needed:
        with suppress(ValueError, OverBudget):
            if problem.products.num_expanded() <= 2**14 or not _state_runners(
                [problem], goal, control
            ):
                return problem.expanded(control)
        return None
    return problem.expanded(control)


def _scaled(truncation: Truncation, problem: Problem, power: int) -> Truncation:
    """A truncation with its threshold times a power of the problem's largest coefficient."""
    largest = float(abs(problem.terms.coeffs).max())
    return truncation._replace(min_abs_coeff=truncation.min_abs_coeff * largest**power)


def _constant(problem: Problem, error: float) -> Estimate:
    """The estimate that knows only the coefficient of the identity."""
    return Estimate(problem.constant, error, error, 0, Truncation(0 if error else None), "sparse")
