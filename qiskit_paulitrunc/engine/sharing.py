"""Many observables after one scrambling circuit, for the price of a few."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .control import Control
from .paulis import Terms, weights
from .problem import Binding, Problem
from .product import ProductState
from .refinement import NUM_LEVELS, Estimate, coarser, summarise
from .truncation import NUM_PARTS, Outcome, Truncation

#: The shared sweeps cost as much as about this many observables on their own.
_LEAST_OBSERVABLES = 2 * NUM_PARTS


def shared_estimates(
    binding: Binding, observables: Sequence[Terms], truncation: Truncation, control: Control
) -> list[Estimate] | None:
    """Each observable's estimate from transposed dense sweeps, or ``None`` if they do not pay."""
    planner = binding.planner
    if len(observables) < _LEAST_OBSERVABLES or not truncation.only_weight:
        return None
    chain = planner.chain() if truncation.max_weight else None
    if not (chain and chain.scrambles and isinstance(planner.state, ProductState)):
        return None
    problems = [Problem(binding, observable) for observable in observables]
    every_key = np.concatenate([problem.terms.keys for problem in problems])
    keys, strings = np.unique(every_key, axis=0, return_inverse=True)
    members = np.split(strings.ravel(), np.cumsum([len(each.weights) for each in problems])[:-1])
    outcomes: list[list[Outcome]] = [[] for _ in problems]
    level = truncation
    for _ in range(NUM_LEVELS):
        parts, lost, held = np.zeros((len(keys), NUM_PARTS)), np.ones(len(keys)), 0
        light = weights(keys) <= level.max_weight
        if level.max_weight and light.any():
            plan = planner.dense(keys[light], level.max_weight, control)
            if plan is None:
                return None
            parts[light], lost[light], held = plan.evaluate_strings(binding.matrices(), control)
        for problem, own, levels in zip(problems, members, outcomes, strict=True):
            coeffs = problem.terms.coeffs
            bound = float(np.abs(coeffs) @ lost[own])
            squares = min(bound**2, problem.squares)
            levels.append(Outcome(coeffs @ parts[own], bound, squares, held, 0.0, engine="dense"))
        level = coarser(level)
    return [
        summarise(problem, truncation, levels)
        for problem, levels in zip(problems, outcomes, strict=True)
    ]
