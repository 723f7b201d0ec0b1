"""The state-vector engine behind the protocol."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..control import Control, OverBudget
from ..garbage import collector_paused
from ..planner import Planner
from ..problem import Problem
from ..program import ROTATION, UNITARY, Op, Program, X, Y, Z
from ..protocol import Cost, Engine
from ..sparse.lowering import Lowered, lower
from ..states.density import ArrayState
from ..states.product import ProductState
from ..truncation import NUM_PARTS, Budget, Outcome, Truncation
from .circuit import MAX_BITS, Circuit
from .cone import NotUnitary, cone_circuit
from .framed import framed_circuit, trial_schedule
from .plan import StatevectorPlan
from .readout import Factored, Readout

_EXACT = Truncation()
#: A Bloch vector this close to unit length is that of a pure state.
_PURITY_TOLERANCE = 1e-14
#: The work of lowering a rotation into the Clifford frame, and a two-qubit unitary.
_LOWERING_WORK, _UNITARY_LOWERING_WORK = 400.0, 40_000.0


class StatevectorEngine(Engine):
    """Takes the state forward exactly, with all the amplitudes of the observable's light cone.

    Use it when few qubits matter, up to about 30, however deep the circuit and however many the
    terms. Time and memory double with each qubit, and do not depend on the angles. Cliffords are
    free where that helps, so a wide circuit with few other rotations fits too. It needs a pure
    initial state, and no noise, measurement or reset inside the light cone.
    """

    name = "statevector"
    moves_state = True
    few_terms = 2**17

    def takes(self, problem: Problem, truncation: Truncation) -> bool:
        """Exact values from a pure product state or a vector. ``cost`` looks for channels."""
        return truncation == _EXACT and _from_zeros(problem.binding.planner) is not None

    def cost(
        self, problem: Problem, truncation: Truncation, control: Control, rival: Cost | None
    ) -> Cost | None:
        """The cost of a value. A gradient takes twice the memory and about four times the work."""
        cost = self.cost_together([problem], truncation, control)
        return cost if cost and (rival is None or cost.work < rival.work) else None

    def cost_together(
        self, problems: Sequence[Problem], truncation: Truncation, control: Control
    ) -> Cost | None:
        """The cost of ``run_together``, or ``None`` if that would return ``None``."""
        plan = self._fitting_plan(problems, truncation, control)
        return Cost(plan.work, plan.amplitudes) if plan else None

    def run(
        self, problem: Problem, truncation: Truncation, control: Control, budget: Budget
    ) -> Outcome:
        """Take the state forward, and read the terms on it. Only the budget's work is a limit."""
        plan = _required_plan(problem, control)
        if plan.work > budget.work:
            raise OverBudget("work")
        return self._outcomes(plan, [problem], control)[0]

    def run_together(
        self, problems: Sequence[Problem], truncation: Truncation, control: Control
    ) -> list[Outcome] | None:
        """Take one state through the union of the light cones, if that fits."""
        plan = self._fitting_plan(problems, truncation, control)
        return self._outcomes(plan, problems, control) if plan else None

    def gradient(self, problem: Problem, truncation: Truncation, control: Control) -> np.ndarray:
        """The exact gradient, by taking the state and the observable times the state backward."""
        plan = _required_plan(problem, control)
        return plan.gradient(problem.terms.coeffs, problem.binding.angles, control)

    def _fitting_plan(
        self, problems: Sequence[Problem], truncation: Truncation, control: Control
    ) -> StatevectorPlan | None:
        plan = _plan_for(problems, control) if self.takes(problems[0], truncation) else None
        return plan if plan and plan.run_bytes() <= control.max_bytes else None

    def _outcomes(
        self, plan: StatevectorPlan, problems: Sequence[Problem], control: Control
    ) -> list[Outcome]:
        values = plan.values(problems[0].binding.angles, control)
        outcomes, start = [], 0
        for problem in problems:
            coeffs, parts = problem.terms.coeffs, np.zeros(NUM_PARTS)
            parts[0] = (coeffs * values[start : start + len(coeffs)]).sum()
            start += len(coeffs)
            outcomes.append(
                Outcome(
                    parts=parts,
                    lost=0.0,
                    lost_squares=0.0,
                    peak_terms=plan.amplitudes,
                    work=plan.work / len(problems),
                    engine=self.name,
                )
            )
        return outcomes


def _required_plan(problem: Problem, control: Control) -> StatevectorPlan:
    plan = _plan_for([problem], control)
    if plan is None:
        raise OverBudget("memory")
    return plan


def _plan_for(problems: Sequence[Problem], control: Control) -> StatevectorPlan | None:
    """The plan for some problems' terms, or ``None`` if no memory would do or a channel matters."""
    planner = problems[0].binding.planner
    shapes = tuple(
        (problem.terms.keys.tobytes(), *(marks.tobytes() for marks in (problem.products or ())[2:]))
        for problem in problems
    )

    def make() -> tuple[StatevectorPlan | None, int]:
        key_bytes = sum(len(part) for shape in shapes for part in shape)
        terms = Factored([problem.products or problem.terms for problem in problems])
        with collector_paused():
            circuit = _cheapest_circuit(planner, terms.keys, control)
            if circuit is None:
                return None, key_bytes
            readout = Readout(terms, circuit, control)
        plan = StatevectorPlan(circuit, readout, _vector(planner), len(planner.program.ops))
        return plan, plan.num_bytes + key_bytes

    return planner.cached(("statevector", shapes), make, hold=True)


def _cheapest_circuit(planner: Planner, keys: np.ndarray, control: Control) -> Circuit | None:
    """The light cone in the program's own gates, or in the Clifford frame if that is cheaper."""
    program, on_vector = _from_zeros(planner), _vector(planner) is not None
    assert program is not None
    initial_bits = program.num_qubits if on_vector else 0
    try:
        plain = cone_circuit(program.ops, program.num_qubits, keys, initial_bits, control)
    except NotUnitary:
        return None
    if on_vector or (plain and plain.work < _LOWERING_WORK * len(program.ops)):
        return plain
    # Unitaries are slow to lower, and many of them fill any state.
    unitaries = planner.for_program(
        "unitaries", lambda: sum(op.kind == UNITARY for op in program.ops), 0
    )
    if unitaries > MAX_BITS or (plain and plain.work < _UNITARY_LOWERING_WORK * unitaries):
        return plain
    lowered = _lowered(planner, program, control)
    trial = planner.for_program("statevector trial", lambda: trial_schedule(lowered), 0)
    framed = framed_circuit(lowered, trial, keys)
    return min(filter(None, (plain, framed)), key=Circuit.total_work, default=None)


def _lowered(planner: Planner, program: Program, control: Control) -> Lowered:
    """The program in the Clifford frame. From ``|0...0>`` the sparse engine shares it."""
    key = ("lowered", None) if program is planner.program else "lowered from zeros"
    zeros = ProductState.zeros
    return planner.for_program(
        key, lambda: lower(program, None, zeros(program.num_qubits).product_table, control), 1
    )


def _vector(planner: Planner) -> np.ndarray | None:
    """The initial state in rows, if it was given by its amplitudes."""
    return planner.state.rows if isinstance(planner.state, ArrayState) else None


def _from_zeros(planner: Planner) -> Program | None:
    """The program after the gates that prepare its product state, or ``None`` if that is mixed."""

    def make() -> Program | None:
        program, table = planner.program, planner.state.product_table
        if table is None:
            return None if _vector(planner) is None else program
        if (np.abs(np.square(table[:, 1:]).sum(axis=1) - 1) > _PURITY_TOLERANCE).any():
            return None
        preparation = []
        for qubit, (x, y, z) in enumerate(table[:, [X, Y, Z]].tolist()):
            if x or y or z < 0:
                preparation.append(Op(ROTATION, (qubit,), (Y,), math.atan2(math.hypot(x, y), z)))
                preparation.append(Op(ROTATION, (qubit,), (Z,), math.atan2(y, x)))
        return replace(program, ops=preparation + program.ops) if preparation else program

    return planner.for_program("from zeros", make, 0)
