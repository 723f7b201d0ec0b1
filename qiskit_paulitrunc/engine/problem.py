"""One expectation value, to be computed under any truncation."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .control import Control, OverBudget
from .dense.gradient import matrix_gradient
from .dense.plan import DensePlan
from .paulis import Terms, weights
from .planner import Planner
from .truncation import NUM_PARTS, Budget, Outcome, Truncation

_UNLIMITED = Budget()


class Binding:
    """A program's angles, and what all its observables share at those angles."""

    def __init__(self, planner: Planner, angles: np.ndarray) -> None:
        self.planner = planner
        self.angles = angles
        self._matrices: np.ndarray | None = None

    def matrices(self) -> np.ndarray:
        """The matrix of each block of the planner's chain."""
        if self._matrices is None:
            chain = self.planner.chain()
            assert chain is not None
            self._matrices = chain.runs.matrices(self.angles)
        return self._matrices


class Problem:
    """An observable after a bound program.

    Attributes:
        constant: The coefficient of the identity, which no operation changes.
        terms: The other terms.
        weights: Their weights.
        norm: Their 1-norm, which no value of theirs exceeds.
    """

    def __init__(self, binding: Binding, observable: Terms) -> None:
        self.binding = binding
        self.constant, self.terms = 0.0, observable
        self.weights = weights(observable.keys)
        if not self.weights.all():
            rest = self.weights > 0
            self.constant = float(observable.coeffs[~rest].sum())
            self.terms = Terms(observable.keys[rest], observable.coeffs[rest])
            self.weights = self.weights[rest]
        self.norm = float(np.abs(self.terms.coeffs).sum())

    @cached_property
    def squares(self) -> float:
        """The sum of the terms' squared coefficients."""
        return float(self.terms.coeffs @ self.terms.coeffs)

    def run(self, truncation: Truncation, control: Control, budget: Budget = _UNLIMITED) -> Outcome:
        """Propagate and evaluate the terms.

        Raises:
            OverBudget: If that takes more than the budget, or more memory than the control has.
        """
        terms, heavy = self._split(truncation)
        try:
            outcome = self._evaluate(terms, truncation, control, budget)
        except MemoryError:
            raise OverBudget("memory") from None
        if not len(heavy):
            return outcome
        return outcome._replace(
            lost=outcome.lost + float(np.abs(heavy).sum()),
            lost_squares=outcome.lost_squares + float(heavy @ heavy),
        )

    def gradient(self, truncation: Truncation, control: Control) -> np.ndarray:
        """The gradient of ``run``'s value by the bound angles."""
        terms, _ = self._split(truncation)
        planner, angles = self.binding.planner, self.binding.angles
        if not len(terms.coeffs):
            return np.zeros(len(angles))
        if (dense := self._dense(terms, truncation, control)) and (chain := planner.chain()):
            by_entry = matrix_gradient(
                dense, terms.coeffs, self.binding.matrices(), control, planner.spare_tape
            )
            return chain.runs.pull_back(angles, by_entry)
        plan = planner.sparse(terms.keys, truncation.max_weight is not None, control)
        return plan.gradient(terms.coeffs, angles, truncation, control)

    def _evaluate(
        self, terms: Terms, truncation: Truncation, control: Control, budget: Budget
    ) -> Outcome:
        if not len(terms.coeffs):
            return Outcome(np.zeros(NUM_PARTS), 0.0, 0.0, 0, 0.0)
        if dense := self._dense(terms, truncation, control):
            if dense.work > budget.work:
                raise OverBudget
            return dense.evaluate(terms.coeffs, self.binding.matrices(), control, 2 * self.norm)
        plan = self.binding.planner.sparse(terms.keys, truncation.max_weight is not None, control)
        return plan.evaluate(terms.coeffs, self.binding.angles, truncation, control, budget)

    def _split(self, truncation: Truncation) -> tuple[Terms, np.ndarray]:
        """The terms that are light enough, and the coefficients of the rest."""
        if truncation.max_weight is None or self.weights.max(initial=0) <= truncation.max_weight:
            return self.terms, self.terms.coeffs[:0]
        light = self.weights <= truncation.max_weight
        return Terms(self.terms.keys[light], self.terms.coeffs[light]), self.terms.coeffs[~light]

    def _dense(self, terms: Terms, truncation: Truncation, control: Control) -> DensePlan | None:
        if truncation.max_weight is None or not truncation.only_weight:
            return None
        return self.binding.planner.dense(terms.keys, truncation.max_weight, control)
