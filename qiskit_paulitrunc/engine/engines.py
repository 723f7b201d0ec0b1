"""The list of engines, and runs on the best of them."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from .control import Control, OverBudget
from .dense.engine import DenseEngine
from .problem import Problem
from .protocol import Cost, Engine
from .sparse.engine import SparseEngine
from .truncation import NUM_PARTS, Budget, Outcome, Truncation

_logger = logging.getLogger(__name__)

#: Each engine is asked to beat the best of those before it. The last takes every Pauli truncation.
ENGINES: list[Engine] = [DenseEngine(), SparseEngine()]

_UNLIMITED = Budget()


def engine_named(name: str) -> Engine:
    """The engine that an outcome names."""
    return next(engine for engine in ENGINES if engine.name == name)


def choose(problem: Problem, truncation: Truncation, control: Control) -> tuple[Engine, Cost]:
    """The engine that runs a truncation at the least cost, and that cost.

    Raises:
        OverBudget: If no engine has the memory for it.
    """
    best: tuple[Engine, Cost] | None = None
    for engine in ENGINES:
        if best and best[1].unbeatable:
            break
        if not engine.takes(problem, truncation):
            continue
        if cost := engine.cost(problem, truncation, control, best[1] if best else None):
            best = engine, cost
    if best is None:
        raise OverBudget("memory")
    _logger.debug("%s takes the %s engine.", truncation, best[0].name)
    return best


def run(
    problem: Problem, truncation: Truncation, control: Control, budget: Budget = _UNLIMITED
) -> Outcome:
    """Run a truncation. Terms of the observable that are too heavy count as dropped.

    Raises:
        OverBudget: If that takes more than the budget, or more memory than the control has.
    """
    light, heavy = problem.split_by_weight(truncation.max_weight)
    outcome = Outcome(np.zeros(NUM_PARTS), 0.0, 0.0, 0, 0.0)
    try:
        if len(light.weights):
            outcome = choose(light, truncation, control)[0].run(light, truncation, control, budget)
    except MemoryError:
        raise OverBudget("memory") from None
    finally:
        problem.binding.planner.release()
    if not len(heavy):
        return outcome
    return outcome._replace(
        lost=outcome.lost + float(np.abs(heavy).sum()),
        lost_squares=outcome.lost_squares + float(heavy @ heavy),
    )


def run_together(
    problems: Sequence[Problem], truncation: Truncation, control: Control
) -> list[Outcome] | None:
    """Run problems of one binding on an engine that shares work among them, if there is one."""
    for engine in ENGINES:
        if outcomes := engine.run_together(problems, truncation, control):
            return outcomes
    return None


def gradient(problem: Problem, truncation: Truncation, control: Control) -> np.ndarray:
    """The gradient of ``run``'s value by the slot angles."""
    light, _ = problem.split_by_weight(truncation.max_weight)
    if not len(light.weights):
        return np.zeros(len(problem.binding.angles))
    return choose(light, truncation, control)[0].gradient(light, truncation, control)
