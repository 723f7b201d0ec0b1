"""Exact values: by Pauli propagation, or on an engine that takes the whole state forward."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from .. import engines
from ..control import Control, OverBudget
from ..planner import FEW_QUBITS
from ..problem import Problem
from ..protocol import Engine
from ..truncation import Budget, Estimate, Truncation
from .errors import summarise

_logger = logging.getLogger(__name__)

_EXACT = Truncation()
#: Past this many qubits the terms may grow without end, so an attempt has a limit on them too.
_NARROW_QUBITS = 11
#: That limit at the start of the sweep, and the factor by which it grows along the circuit.
_CHEAP_TERMS, _LEEWAY = 2**13, 256
#: Up to this many qubits, an exact run is quick on any engine.
_TINY_QUBITS = 5


class Offer(NamedTuple):
    """An engine that would give some problems their exact values from one state, and the work."""

    engine: Engine
    problems: Sequence[Problem]
    work: float

    def run(self, control: Control) -> list[Estimate]:
        """The estimates. Raises ``OverBudget`` if the memory is not there after all."""
        try:
            outcomes = self.engine.run_together(self.problems, _EXACT, control)
        except MemoryError:
            outcomes = None
        finally:
            self.problems[0].binding.planner.release()
        if outcomes is None:
            raise OverBudget("memory")
        pairs = zip(self.problems, outcomes, strict=True)
        return [summarise(problem, _EXACT, [outcome]) for problem, outcome in pairs]


def state_offer(problems: Sequence[Problem], control: Control) -> Offer | None:
    """The cheapest exact run of problems of one binding that takes the state forward."""
    best = None
    for engine in engines.ENGINES:
        cost = engine.cost_together(problems, _EXACT, control) if engine.moves_state else None
        if cost and (best is None or cost.work < best.work):
            best = Offer(engine, problems, cost.work)
    return best


def by_paulis(
    problem: Problem, work: float, patient: bool, control: Control
) -> tuple[Estimate, float] | None:
    """The exact value and its work, if propagation gets there within ``work``.

    Unless it is ``patient``, it gives up early on terms that grow too fast to end in time.
    """
    planner, truncation, budget = problem.binding.planner, _EXACT, Budget(work=work)
    if work < engines.overhead(problem) / 2:
        return None
    if not patient and planner.num_active() > _NARROW_QUBITS:
        terms = max(min(_CHEAP_TERMS, math.sqrt(work)), 8 * len(problem.weights))
        budget = Budget(terms, work, min(_LEEWAY, max(work / terms / 16, 1)))
    try:
        # On few qubits, an engine that holds every string of every weight may be quickest.
        narrow = _TINY_QUBITS < planner.num_active() <= FEW_QUBITS
        if narrow and len(problem.weights) and planner.state.product_table is not None:
            every_weight = Truncation(planner.num_qubits)
            if engines.choose(problem, every_weight, control)[1].work <= work / 2:
                truncation = every_weight
        run = engines.run(problem, truncation, control, budget)
    except OverBudget:
        _logger.debug("The exact value is past %s.", budget)
        return None
    return summarise(problem, truncation, [run]), run.work
