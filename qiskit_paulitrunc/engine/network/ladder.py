"""The search for a precision over graph, meeting point, bond and threshold."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..control import Control, OverBudget
from ..problem import Problem
from ..protocol import Forecast, Ladder
from ..truncation import Budget, Estimate, Truncation
from . import costs
from .blas import one_blas_thread
from .errors import Reading, bond_errors, term_errors, values_and_bounds
from .graph import graphs_for
from .loops import LEADING_SHARE, loop_errors
from .meeting import Meeting
from .tails import Tail, Tails
from .tensors import Network
from .timeline import Timeline

_logger = logging.getLogger(__name__)

#: The bond of the first rung, which is little dearer than a bond of one.
_PROBE_BOND = 4
#: From this precision up, as a share of the 1-norm, single precision does no harm.
_LOOSE = 5e-5
#: A term is dropped below this share of the precision, and at most this share of a typical one.
_THRESHOLD_SHARE, _LARGEST_THRESHOLD = 0.3, 1e-3
#: The terms may cost this share of what the state does, and at least this work.
_TERMS_SHARE, _LEAST_TERMS_WORK = 0.8, 4000 * costs.MICROSECOND
#: The factor by which a rung raises that allowance, and the most work that it is raised to.
_EFFORT_STEP, _MOST_TERMS_WORK = 4.0, 3e8
#: The error is expected to fall as the bond to this power, or faster if the rungs show that.
_BOND_POWER = 1.75
#: A bond that has lost this much has lost the state, and only an exact run can be trusted to help.
_SCRAMBLED = 0.7
#: More work than this is never expected to be done.
_HOPELESS = 3e10
_NO_LIMIT = 2**20
#: A rung of more work than this takes smaller steps in the bond.
_DEAR = 3e7
#: About what Python's objects take for each operation while a timeline is made.
_PLAN_BYTES = 500
#: A bond that has lost no more than this has only shed rounding.
_UNCUT = 1e-10
#: An error of this share of the 1-norm leaves the value unknown, whatever the loops add.
_UNKNOWN = 0.5
#: The terms whose loops are measured: for one observable, for all, and at least for each.
_DRAWS, _ALL_DRAWS, _LEAST_DRAWS = 64, 512, 4


class Rung(NamedTuple):
    """The settings of one run.

    Attributes:
        graph: An index into the graphs.
        bonds: The bond limit, then up to two smaller ones to compare it with.
        threshold: The size below which terms are dropped.
        effort: The factor on the work that the terms may take. At zero the state goes all the way.
    """

    graph: int
    bonds: tuple[int, ...]
    threshold: float
    effort: float


class Errors(NamedTuple):
    """The parts of each problem's likely error, which add in quadrature."""

    bond: np.ndarray
    terms: np.ndarray
    loops: np.ndarray


class NetworkLadder(Ladder):
    """Starts with a state of small bond, and then refines whatever limits the precision.

    The arguments are those of ``Engine.ladder``.
    """

    def __init__(
        self, problems: Sequence[Problem], precision: float, given: Truncation, control: Control
    ) -> None:
        self.estimates = []
        self._problems, self._precision, self._given = problems, precision, given
        self._max_bytes = control.max_bytes
        self._norms = np.array([problem.norm for problem in problems])
        sizes = [np.abs(problem.terms.coeffs) @ problem.weights for problem in problems]
        self._weights = np.array(sizes) / np.maximum(self._norms, 1e-300)
        self._num_terms = sum(len(problem.weights) for problem in problems)
        self._meetings: list[Meeting] = []
        self._probe: tuple[np.ndarray, np.ndarray] | None = None
        self._earlier_graph: list[Estimate] = []
        self._next: Rung | None = Rung(0, self._first_bonds(), self._first_threshold(), 0.0)
        operations = len(problems[0].binding.planner.program.ops)
        self._planning = 12 * costs.BATCH + costs.PLANNING * operations
        work = 1.5 * self._planning + costs.BATCH * (len(problems) / 2 + self._num_terms / 20)
        work *= len(self._next.bonds) * max(1.0, self._next.bonds[0] / 8) ** 2
        self._forecast = Forecast(work, work)

    def forecast(self) -> Forecast:
        """What going on would cost."""
        return self._forecast

    def climb(self, control: Control, budget: Budget) -> float:
        """Run the next rung, renew ``estimates``, and return the work that it took."""
        rung = self._next
        if rung is None:
            return 0.0
        try:
            with one_blas_thread():
                before = self._work()
                if not self._meetings:
                    self._plan(control)
                self._run(rung, control, before + budget.work)
        except MemoryError:
            raise OverBudget("memory") from None
        return self._work() - before

    def _work(self) -> float:
        if not self._meetings:
            return 0.0
        return self._planning + self._tails.work + sum(each.work for each in self._meetings)

    def _first_bonds(self) -> tuple[int, ...]:
        limit = self._given.max_bond
        if limit is None:
            return (_PROBE_BOND,)
        return tuple(bond for bond in (limit, limit // 2, limit // 4) if bond)

    def _first_threshold(self) -> float:
        if self._given.min_abs_coeff:
            return self._given.min_abs_coeff
        return min(
            problem.squares
            / problem.norm
            * min(_THRESHOLD_SHARE * self._precision / problem.norm, _LARGEST_THRESHOLD)
            for problem in self._problems
            if problem.norm
        )

    def _plan(self, control: Control) -> None:
        control.require(_PLAN_BYTES * len(self._problems[0].binding.planner.program.ops))
        keys = np.concatenate([problem.terms.keys for problem in self._problems])
        self._timeline = Timeline(self._problems[0].binding, keys, control, self._given.meeting)
        self._tails = Tails(self._timeline, self._problems)
        self._gates = np.cumsum([len(level.pairs) for level in self._timeline.levels])
        loose = bool(self._precision >= _LOOSE * self._norms.max())
        graphs = graphs_for(self._timeline)
        self._meetings = [Meeting(self._timeline, graph, loose, control) for graph in graphs]

    def _postpone(self, rung: Rung, total: float) -> None:
        """End a first rung with nothing known, but with a true forecast of the next."""
        details = (("bond", 1), ("meeting_point", 0.0), ("graph", self._meetings[0].graph.name))
        truncation = Truncation(max_bond=1)
        self.estimates = [
            Estimate(own.constant, own.norm, own.norm, 0, truncation, "network", None, details)
            for own in self._problems
        ]
        self._next, work = rung, self._rung_work(rung)
        self._forecast = Forecast(work, max(work, total) if total < _HOPELESS else math.inf)

    def _run(self, rung: Rung, control: Control, work_limit: float) -> None:
        meeting, probing = self._meetings[rung.graph], rung.bonds == (_PROBE_BOND,)
        probing = probing and self._given.max_bond is None
        if probing and not self.estimates:
            # Routing can make the gates far more than the first forecast knew.
            work = meeting.state_work(_PROBE_BOND, len(self._timeline.levels))
            if work > 4 * self._forecast.next_work + _LEAST_TERMS_WORK * 10:
                self._postpone(rung, work)
                return
        tail = self._choose_tail(rung, control)
        most_loss = _SCRAMBLED if probing else math.inf
        network = meeting.state(tail, rung.bonds[0], control, work_limit - self._work(), most_loss)
        if network.discarded.max(initial=0) > most_loss:
            # On a tree, logic circuits can lose everything here and nothing at a modest bond.
            hope = rung._replace(bonds=(8 * _PROBE_BOND if meeting.graph.is_tree else _NO_LIMIT,))
            following = rung._replace(bonds=(4 * _PROBE_BOND, 2 * _PROBE_BOND), effort=1.0)
            self._postpone(following, 3 * self._rung_work(hope))
            return
        if meeting.graph.is_tree and tail.lost.any() and network.discarded.sum() < _UNCUT:
            # A state that has lost nothing yet may get to the end, where no term is dropped.
            last = self._choose_tail(rung._replace(effort=0.0), control)
            whole = meeting.state(last, rung.bonds[0], control, work_limit - self._work(), _UNCUT)
            if whole.discarded.max(initial=0) <= _UNCUT:
                tail, network = last, whole
            del whole
        reading_work = len(tail.owners) * meeting.term_work(network.bond, tail.meeting)
        if self._work() + reading_work / 4 > work_limit:
            raise OverBudget
        readings = [meeting.reading(tail, rung.bonds[0], control, 0.0, network)]
        has_loops = not meeting.graph.is_tree and network.bond > 1
        network = network.leading_part(LEADING_SHARE) if has_loops else Network(meeting.graph)
        # A limit that the state never reached has cut nothing, and smaller ones would say nothing.
        for bond in rung.bonds[1:] if readings[0].loss > _UNCUT else ():
            readings.append(meeting.reading(tail, bond, control, work_limit - self._work()))
        cut = bond_errors(readings, tail, self._norms, self._weights)
        loops = np.zeros(len(cut))
        if has_loops and (cut < _UNKNOWN * self._norms).any():
            # Beside a large error from the bond, a rough idea of the loops is enough.
            rough = cut.max() > 3 * self._precision and not self._given.max_bond
            draws = min(max(_ALL_DRAWS // len(cut), _LEAST_DRAWS), _DRAWS // (4 if rough else 1))
            loops, work = loop_errors(network, tail, meeting.strings(tail, control), draws, control)
            meeting.work += work
        errors = Errors(cut, term_errors(readings[0], tail), loops)
        errors = self._record(rung, tail, readings[0], errors)
        self._next, self._forecast = self._look_ahead(rung, tail, readings, errors)
        _logger.debug(
            "%s met at level %d with %d terms. Worst errors: %.1e by the bond, %.1e by dropped "
            "terms, %.1e by loops. %s",
            *(rung, tail.meeting, len(tail.owners), *map(np.max, errors), self._forecast),
        )

    def _allowance(self, rung: Rung) -> float:
        """The work that a rung's terms may take."""
        outlook = self._meetings[rung.graph].outlook
        state = outlook.work(rung.bonds[0], len(self._timeline.levels))
        return max(_TERMS_SHARE * state, _LEAST_TERMS_WORK) * max(rung.effort, 1.0)

    def _is_movable(self) -> bool:
        """Whether the meeting point is free. Wide projectors have no Pauli terms."""
        return self._given.meeting is None and not any(each.products for each in self._problems)

    def _choose_tail(self, rung: Rung, control: Control) -> Tail:
        """The earliest meeting point whose terms are affordable and lose little."""
        meeting, end, given = self._meetings[rung.graph], len(self._timeline.levels), self._given
        allowance, bond = self._allowance(rung), rung.bonds[0]
        truncation = Truncation(given.max_weight, rung.threshold, given.max_terms)
        most = max(allowance / meeting.term_work(bond, end), 8.0 * self._num_terms)
        # What follows a channel must be propagated, at whatever threshold that takes.
        fixed, coarse = given.min_abs_coeff or given.max_terms, truncation
        while (tail := self._tails.get(end, coarse, math.inf if fixed else most, control)) is None:
            threshold = max(_EFFORT_STEP * coarse.min_abs_coeff, 1e-6 * float(self._norms.max()))
            if fixed or coarse.min_abs_coeff > self._norms.max():
                raise OverBudget("memory")
            coarse = coarse._replace(min_abs_coeff=threshold)
        if not rung.effort or not self._is_movable() or coarse != truncation:
            return tail
        # Before the bond is reached the state is exact, unless it has loops.
        earliest = 1 if rung.effort > 1 else meeting.outlook.exact_levels(bond)
        spent, tolerance = self._tails.work, max(self._precision / 3, 2 * tail.least_errors.max())
        while tail.meeting > earliest:
            if self._tails.work - spent + costs.PROPAGATION * len(self._norms) > allowance:
                break
            level = max(earliest, tail.meeting - 1 - (end - tail.meeting) // 4)
            most = allowance / meeting.term_work(bond, level)
            longer = self._tails.get(level, truncation, most, control)
            if longer is None or longer.least_errors.max() > tolerance:
                break
            tail = longer
        return tail

    def _record(self, rung: Rung, tail: Tail, reading: Reading, errors: Errors) -> Errors:
        """Renew the estimates, and return the errors with any that a comparison has added."""
        graph, norms = self._meetings[rung.graph].graph, self._norms
        values, bounds = values_and_bounds(reading, tail, norms, graph.is_tree)
        if self._probe is None:
            self._probe = values, np.linalg.norm(errors, axis=0)
        elif tail.lost.any():
            # Very many tiny terms can hide a large value. The state alone would have seen it.
            unexplained = np.abs(values - self._probe[0]) - 3 * self._probe[1]
            errors = errors._replace(terms=np.maximum(errors.terms, unexplained.clip(0, tail.lost)))
        stds = np.minimum(np.linalg.norm(errors, axis=0), bounds)
        rest = sum(len(op.qubits) > 1 for op in self._timeline.rest)
        gates = int(self._gates[-1]) + rest
        point = round(int(self._gates[tail.meeting - 1]) / gates, 3) if gates else 1.0
        details = (("bond", reading.bond), ("meeting_point", point), ("graph", graph.name))
        truncation = tail.truncation._replace(max_bond=rung.bonds[0], meeting=self._given.meeting)
        counts = np.bincount(tail.owners, minlength=len(norms))
        rows = zip(
            self._problems, *(each.tolist() for each in (values, stds, bounds, counts)), strict=True
        )
        self.estimates = [
            Estimate(
                value + problem.constant, std, bound, count, truncation, "network", None, details
            )
            for problem, value, std, bound, count in rows
        ]
        for index, other in enumerate(self._earlier_graph):
            best, worse = sorted((self.estimates[index], other), key=lambda each: each.std)
            std = max(best.std, abs(best.value - worse.value) - 3 * worse.std)
            self.estimates[index] = best._replace(std=min(std, best.bound))
        return errors

    def _look_ahead(
        self, rung: Rung, tail: Tail, readings: list[Reading], errors: Errors
    ) -> tuple[Rung | None, Forecast]:
        """The rung that lowers the largest part of the worst error, and the work from here on."""
        worst = int(np.argmax(np.linalg.norm(errors, axis=0)))
        bond, terms, loops = (float(part[worst]) for part in errors)
        precision, fixed = self._precision, self._given.max_bond is not None
        first = readings[0]
        saturated = first.loss > _UNCUT or (first.bond >= rung.bonds[0] and not first.is_exact)
        following: Rung | None = None
        total = math.inf
        if not saturated and not terms + loops:  # only rounding is left
            return None, Forecast(math.inf, 0.0 if bond <= precision else math.inf)
        if loops > max(precision, bond, terms) and (chain := self._onto_chain(rung, tail)):
            following, total = chain
        elif bond >= max(terms, loops) and saturated and not fixed:
            needed = self._needed_bond(rung, readings, bond, math.hypot(terms, loops))
            # Where the work grows as the fourth power of the bond, overshooting is dear.
            doubled = self._rung_work(rung._replace(bonds=(2 * rung.bonds[0],)))
            most = rung.bonds[0] * (1.5 if doubled > _DEAR and needed < 3 * rung.bonds[0] else 2)
            step = 4 * math.ceil(min(max(1.1 * needed, 1.3 * rung.bonds[0]), most) / 4)
            following = rung._replace(bonds=(step, *rung.bonds[:2]), effort=1.0)
            if loops < max(3 * precision, bond / 3):
                total = 1.5 * self._rung_work(following._replace(bonds=(max(needed, step),)))
        elif (self._allowance(rung) < _MOST_TERMS_WORK or not rung.effort) and (
            terms or self._is_movable()
        ):
            threshold = rung.threshold
            if terms > max(bond, loops) and not self._given.min_abs_coeff:
                threshold = tail.truncation.min_abs_coeff / _EFFORT_STEP
            elif rung.effort and not self._given.min_abs_coeff:
                threshold /= 2  # a longer tail would lose more
            effort = _EFFORT_STEP * max(rung.effort, 0.5)
            following = rung._replace(threshold=threshold, effort=effort)
            excess = math.hypot(bond, terms, loops) / precision if precision else math.inf
            if max(bond, loops) < 3 * precision:
                total = self._rung_work(following) * max(excess / 2, 1.0) ** 2
        if following is None or not self._fits(following):
            return None, Forecast(math.inf, math.inf)
        work = self._rung_work(following)
        if max(estimate.std for estimate in self.estimates) <= precision:
            total = work
        return following, Forecast(work, max(total, work) if total < _HOPELESS else math.inf)

    def _onto_chain(self, rung: Rung, tail: Tail) -> tuple[Rung, float] | None:
        """The first rung on the next graph and its likely work in all, if it has a chance."""
        if rung.graph + 1 == len(self._meetings):
            return None
        chain = self._meetings[rung.graph + 1]
        bond = self._given.max_bond or 4 << min(chain.graph.widest_cut, 16)
        first = Rung(rung.graph + 1, self._first_bonds(), rung.threshold, 1.0)
        if self._given.max_bond is None:
            first = first._replace(bonds=(4 * _PROBE_BOND, 2 * _PROBE_BOND))
        total = 2 * self._rung_work(first._replace(bonds=(bond,)))
        if total > _HOPELESS or bond < 2 ** min(chain.graph.widest_cut - 1, 16):
            return None
        self._earlier_graph = self.estimates
        return first, total

    def _needed_bond(self, rung: Rung, readings: list[Reading], error: float, others: float) -> int:
        """The bond at which the error should meet the precision."""
        first, power = readings[0], _BOND_POWER
        target = math.sqrt(max(self._precision**2 - others**2, self._precision**2 / 4))
        if first.loss > _SCRAMBLED or not target:
            return _NO_LIMIT
        if len(readings) == 1:  # the first rung's own error is very cautious
            error = min(error, 0.3 * math.sqrt(first.loss) * float(self._norms.max()))
        else:
            fall = math.log(readings[1].loss / first.loss) / math.log(rung.bonds[0] / rung.bonds[1])
            power = max(0.75 * fall, power)
        return math.ceil(min(rung.bonds[0] * (error / target) ** (1 / power), _NO_LIMIT))

    def _rung_work(self, rung: Rung) -> float:
        meeting, end = self._meetings[rung.graph], len(self._timeline.levels)
        state = sum(meeting.state_work(bond, end) for bond in rung.bonds)
        terms = self._num_terms * meeting.term_work(rung.bonds[0], end)
        fixed = costs.BATCH * len(meeting.graph.qubits) * (0.5 if meeting.graph.is_tree else 1.5)
        return float(state + max(0.6 * self._allowance(rung), terms) + fixed)

    def _fits(self, rung: Rung) -> bool:
        """Whether a rung could be run at all. Its bonds grow by steps, so the estimate is fair."""
        outlook = self._meetings[rung.graph].outlook
        entries = outlook.entries(rung.bonds[0], len(self._timeline.levels))
        return 8 * float(entries.sum()) < self._max_bytes
