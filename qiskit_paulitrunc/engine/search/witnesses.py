"""Second opinions on a value, for the losses that its own add-back and rungs cannot see."""

from __future__ import annotations

import math

import numpy as np

from .. import engines
from ..control import Control, OverBudget
from ..problem import Problem
from ..truncation import Budget, Estimate, Outcome, Truncation
from . import traits
from .errors import NUM_RUNGS, PURE, contradicted, summarise

#: The work that a witness may take: this share of the run's, and in any case a few milliseconds.
_SHARE, _LEAST_WORK = 0.1, 5e5
#: A qubit's worth of impurity, which makes it worth trying the mean field on the real qubits; and
#: the share of it that must be left for that to count as the better state.
_ENTANGLED, _PURER = 0.5, 0.7
_SAMPLED_RUNS = 4
#: Samples are as many as the dropped 1-norm. Past this many times the observable's, skip them.
_MOST_SAMPLED_LOSS = 4


def on_physical_qubits(problem: Problem, run: Outcome, control: Control) -> Estimate | None:
    """Coarse corrected runs outside the Clifford frame, if the state is nearer a product there.

    Arithmetic keeps a basis state on the circuit's qubits, but spreads it in the frame.
    """
    impurity = run.add_back.impurity
    if not _ENTANGLED < impurity < math.inf or not traits.may_be_arithmetic(problem.binding):
        return None
    largest, work = float(np.abs(problem.terms.coeffs).max()), max(_SHARE * run.work, _LEAST_WORK)
    rungs: list[Outcome] = []
    for share in (1 / 2, 1 / 16, 1 / 128):
        truncation = Truncation(min_abs_coeff=share * largest, physical=True)
        try:
            rungs.insert(0, engines.run(problem, truncation, control, _budget(work, problem)))
        except OverBudget:
            return None
        if rungs[0].add_back.impurity > _PURER * impurity:
            return None
        if rungs[0].add_back.impurity < PURE:
            break
    found = summarise(problem, truncation, rungs, corrects=True)
    if len(rungs) < NUM_RUNGS:
        return found
    # These runs are too coarse for every sign of error. How far their values agree is enough.
    values = [rung.corrected for rung in rungs]
    return found._replace(
        std=min(found.std, max(values) - min(values) + rungs[0].add_back.squares ** 0.5)
    )


def against_samples(
    problem: Problem, estimate: Estimate, run: Outcome, control: Control
) -> Estimate:
    """The estimate, with a larger ``std`` if the mean of a few sampled runs contradicts it.

    They see what a product state cannot, such as many weak excitations.
    """
    if run.lost > _MOST_SAMPLED_LOSS * problem.norm or run.lost <= 3 * estimate.std:
        return estimate
    if run.add_back.impurity < PURE:
        return estimate
    # A sampled run has at least the terms of a plain one, which grow about as 1 / threshold.
    work = max(_SHARE * run.work, _LEAST_WORK) / _SAMPLED_RUNS
    typical = estimate.truncation.min_abs_coeff or run.lost_squares / run.lost
    threshold = typical * max(4 * run.work / work, 1 / 4)
    samples: list[Outcome] = []
    for retries in (1, 0):
        truncation = Truncation(None, threshold, ranked=True, physical=estimate.truncation.physical)
        try:
            for seed in range(1, _SAMPLED_RUNS + 1):
                budget = _budget(work * (2 if samples else 1), problem)
                samples.append(
                    engines.run(problem, truncation._replace(seed=seed), control, budget)
                )
            break
        except OverBudget:
            if samples or not retries:
                return estimate
            threshold *= 8
    # Four values give a rough spread, so that of their parts is taken where it is larger.
    parts = np.array([sample.parts for sample in samples])
    variance = max(parts.sum(axis=1).var(ddof=1), parts.var(axis=0, ddof=1).sum())
    mean = float(parts.sum(axis=1).mean()) + problem.constant
    return contradicted(estimate, mean, 1.5 * math.sqrt(variance / _SAMPLED_RUNS))


def _budget(work: float, problem: Problem) -> Budget:
    """Work is counted only between steps, so the terms within one need a limit too."""
    planner = problem.binding.planner
    return Budget(terms=work / 8 + len(problem.weights), work=work + 10 * len(planner.program.ops))
