"""An estimator's settings and plans, and the values that they give. Workers receive this."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..engine import engines
from ..engine.control import Control, OverBudget
from ..engine.planner import PlanCache, Planner
from ..engine.problem import Binding, Problem
from ..engine.program import Program
from ..engine.projectors import Observable
from ..engine.search.refinement import to_precision, together, with_truncation
from ..engine.states.state import State
from ..engine.truncation import Estimate, Truncation
from ..exceptions import MemoryLimitError

_logger = logging.getLogger(__name__)

#: The share of the memory limit that plans may keep between runs, and the most in any case.
_CACHE_SHARE, _MAX_CACHE_BYTES = 1 / 8, 2**29
#: A value that is quicker than this spends its time in Python, where threads only get in the way.
_QUICK_SECONDS = 0.002


class Request(NamedTuple):
    """Some values of one program.

    Attributes:
        angles: (rows, slots) The slot angles.
        observables: All the distinct observables of the pub.
        pairs: (values, 2) The row and the observable of each value, sorted by row.
        every_pair: Whether the pub asks for every observable at every row.
    """

    angles: np.ndarray
    observables: Sequence[Observable]
    pairs: np.ndarray
    precision: float
    every_pair: bool


@dataclass(frozen=True, eq=False)
class Solver:
    """Computes values and gradients.

    Attributes:
        truncation: The explicit truncation, or ``None`` to choose one for each value.
        max_memory_mb: The limit in mebibytes, or ``None`` for that of the control.
        method: ``"pauli"`` keeps to engines that propagate the observable.
        shard: Whether one operator is spread over the workers of a Dask client.
    """

    truncation: Truncation | None
    truncate_at: str
    state: State | None
    max_memory_mb: float | None
    method: str = "automatic"
    shard: bool = False
    cache: PlanCache = field(default_factory=PlanCache)

    def estimates(self, program: Program, request: Request, control: Control) -> list[Estimate]:
        """The estimate for each pair of a request."""
        with self.limited(program, control) as (planner, control):
            if (shared := self._shared(planner, request, control)) is not None:
                return shared
            pairs = request.pairs.tolist()
            latest = [(-1, Binding(planner, np.empty(0)))] * control.num_threads

            def estimate(index: int, thread: int, own: Control) -> Estimate:
                row, column = pairs[index]
                if latest[thread][0] != row:
                    latest[thread] = row, Binding(planner, request.angles[row])
                own.reached(0, len(program.ops), 0)
                problem = Problem(latest[thread][1], request.observables[column]).expanded(own)
                return self._estimate(problem, request.precision, own)

            found: list[Estimate] = []
            while len(found) < len(pairs):
                start, done = time.perf_counter(), len(found)
                found.append(estimate(done, 0, control))
                slow = control.num_threads > 1 and time.perf_counter() - start > _QUICK_SECONDS
                few_terms = engines.engine_named(found[-1].engine).few_terms
                if done and slow and found[-1].peak_terms < few_terms:
                    rest = range(done + 1, min(len(pairs), done + 1 + 8 * control.num_threads))
                    found += _side_by_side(estimate, rest, control)
                control.finished(len(found) - done)
            return found

    def gradient(
        self,
        program: Program,
        angles: np.ndarray,
        observable: Observable,
        precision: float,
        control: Control,
    ) -> tuple[np.ndarray, Estimate | None]:
        """The gradient by the slot angles, and the estimate that chose the truncation, if any."""
        with self.limited(program, control) as (planner, control):
            problem = Problem(Binding(planner, angles), observable).expanded(control)
            if self.truncation is not None:
                return engines.gradient(problem, self.truncation, control), None
            chosen = to_precision(problem, precision, control)
            return engines.gradient(problem, chosen.truncation, control), chosen

    @contextmanager
    def limited(self, program: Program, control: Control) -> Iterator[tuple[Planner, Control]]:
        """Divide the memory between plans and engines, and explain it if a run needs more."""
        limit = control.max_bytes if self.max_memory_mb is None else self.max_memory_mb * 2**20
        gates, position = len(program.ops), [0, 0]
        cache_bytes = min(_CACHE_SHARE * limit, _MAX_CACHE_BYTES)

        def report(done: int, _: int, terms: int) -> None:
            position[:] = done, terms
            if control.report:
                control.report(done, gates, terms)

        own = replace(control, max_bytes=limit - cache_bytes, report=report)
        try:
            yield Planner(program, self.state, self.truncate_at, self.cache, cache_bytes, own), own
        except (OverBudget, MemoryError) as error:
            _logger.debug("%s with %.0f bytes allowed.", type(error).__name__, limit)
            raise MemoryLimitError(_over_limit(limit, gates, *position)) from None

    def _estimate(self, problem: Problem, precision: float, control: Control) -> Estimate:
        if self.truncation is None:
            return to_precision(problem, precision, control)
        return with_truncation(problem, self.truncation, control)

    def _shared(
        self, planner: Planner, request: Request, control: Control
    ) -> list[Estimate] | None:
        if self.truncation is None or not request.every_pair or len(request.observables) < 2:
            return None
        by_row = {}
        for row in np.unique(request.pairs[:, 0]).tolist():
            binding = Binding(planner, request.angles[row])
            problems = [
                Problem(binding, observable).expanded(control) for observable in request.observables
            ]
            shared = together(problems, self.truncation, control)
            if shared is None:
                return None
            by_row[row] = shared
            control.finished(len(shared))
        return [by_row[row][column] for row, column in request.pairs.tolist()]


def _over_limit(limit: float, gates: int, done: int, terms: int) -> str:
    """What a user is told about a run that does not fit."""
    megabytes = f"{limit / 2**20:,.0f}" if limit >= 10 * 2**20 else f"{limit / 2**20:.2g}"
    reached = f"It got through 0 of {gates:,} compiled gates: its start already takes more."
    if done:
        reached = (
            f"It got through {done:,} of {gates:,} compiled gates ({done / gates:.0%}) and held "
            f"{terms:,} terms there; the next step takes more."
        )
    return (
        f"The run needs more than its memory limit of {megabytes} MB. {reached} "
        "Lower max_weight or max_terms, raise min_abs_coeff, or raise max_memory_mb."
    )


def _side_by_side(
    estimate: Callable[[int, int, Control], Estimate], indices: range, control: Control
) -> list[Estimate]:
    """Give each thread whole values, and a share of the memory. What needs more is done alone."""
    own = replace(control, num_threads=1, max_bytes=control.max_bytes / control.num_threads)

    def attempt(task: int, thread: int) -> Estimate | None:
        try:
            found = estimate(indices[task], thread, own)
        except OverBudget:
            return None
        return None if found.limit else found

    attempts = control.map(attempt, len(indices))
    return [
        found or estimate(index, 0, control) for index, found in zip(indices, attempts, strict=True)
    ]
