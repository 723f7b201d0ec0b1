"""What the search and the solver know of an engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from .control import Control
from .problem import Problem
from .truncation import Budget, Outcome, Truncation


class Cost(NamedTuple):
    """What a run is expected to take.

    Attributes:
        work: In the units of ``Budget.work``. It is infinite if only the run itself can tell.
        terms: The coefficients or amplitudes held at once.
        unbeatable: Whether no other engine is worth asking.
    """

    work: float
    terms: float
    unbeatable: bool = False


class Engine(ABC):
    """One way to compute values. It keeps no state: its plans live in the problem's planner.

    Attributes:
        name: Its ``metadata["engine"]``.
        few_terms: A run that holds fewer terms leaves all threads but one idle.
    """

    name: ClassVar[str]
    few_terms: ClassVar[float]

    @abstractmethod
    def takes(self, problem: Problem, truncation: Truncation) -> bool:
        """Whether it serves this kind of problem and truncation. The answer takes no planning."""

    @abstractmethod
    def cost(
        self, problem: Problem, truncation: Truncation, control: Control, rival: Cost | None
    ) -> Cost | None:
        """The cost of ``run``, or ``None`` if it would not fit or would not beat ``rival``."""

    @abstractmethod
    def run(
        self, problem: Problem, truncation: Truncation, control: Control, budget: Budget
    ) -> Outcome:
        """The value of ``problem.terms``, which leaves out the problem's constant.

        Raises:
            OverBudget: If that takes more than the budget, or more memory than the control has.
        """

    @abstractmethod
    def gradient(self, problem: Problem, truncation: Truncation, control: Control) -> np.ndarray:
        """The gradient of ``run``'s value by the slot angles."""

    def run_together(
        self, problems: Sequence[Problem], truncation: Truncation, control: Control
    ) -> list[Outcome] | None:
        """``run`` for problems of one binding, or ``None`` if they have no work to share."""
        return None
