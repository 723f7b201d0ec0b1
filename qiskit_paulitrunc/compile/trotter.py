"""Tells when the default synthesis of a ``PauliEvolutionGate`` is far from the evolution.

One Trotter step of ``H = Σ c_j P_j`` errs by about ``t²/2 Σ_{j<k} c_j c_k [P_j, P_k]``. That sum
grows with the system even for a good step, so the measure here is the largest share of one term:

    t² max_j |c_j| Σ |c_k|, over the terms k that do not commute with term j.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.synthesis import LieTrotter

from .angles import AngleMap
from .nodes import Angle

#: A step whose measure is above this gets a warning.
LARGE_ERROR = 0.2
#: The sum is taken for this many terms, those with the highest upper limit on it.
_TERMS_SUMMED = 32

_BASES = MappingProxyType(dict(zip("XYZ+-rl01", "XYZXXYYZZ", strict=True)))
_ORTHOGONAL = MappingProxyType(dict(zip("+-rl01", "-+lr10", strict=True)))


class TrotterStep(NamedTuple):
    """An evolution in one step. The measure of its error is ``strength * time ** 2``."""

    strength: float
    time: Angle


def coarse_step(gate: PauliEvolutionGate) -> TrotterStep | None:
    """A gate's step, if it is the default single one and its error may be large."""
    if type(gate.synthesis) is not LieTrotter or gate.synthesis.reps != 1:
        return None
    operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    if sum(map(len, operators)) < 2:
        return None
    sizes = np.concatenate([np.abs(operator.coeffs[:]) for operator in operators]).astype(float)
    if not getattr(gate.time, "parameters", None):
        time = abs(complex(gate.time))
        if not time * time * sizes.max() * sizes.sum() > LARGE_ERROR:
            return None
    strength = _strength([term for each in operators for term in each.to_sparse_list()], sizes)
    return TrotterStep(strength, gate.time) if strength else None


class TrotterSteps:
    """The steps of a circuit.

    Attributes:
        fixed_warnings: The warning, if a step with a fixed time has a large error.
    """

    def __init__(self, steps: Sequence[TrotterStep], parameters: Sequence[Parameter]) -> None:
        free = [step for step in steps if getattr(step.time, "parameters", None)]
        fixed = [step for step in steps if not getattr(step.time, "parameters", None)]
        strengths = np.array([step.strength for step in fixed])
        self.fixed_warnings = _warnings(strengths, np.abs([complex(step.time) for step in fixed]))
        self._strengths = np.array([step.strength for step in free])
        self._times = AngleMap([step.time for step in free], parameters) if free else None

    def warnings_at(self, values: np.ndarray) -> tuple[str, ...]:
        """The warning, if some row of parameter values gives a step a large error."""
        return _warnings(self._strengths, self._times.angles(values)) if self._times else ()


def _warnings(strengths: np.ndarray, times: np.ndarray) -> tuple[str, ...]:
    if not len(strengths) or not (np.abs(times) > np.sqrt(LARGE_ERROR / strengths)).any():
        return ()
    return (
        "A PauliEvolutionGate with terms that do not commute is Trotterised in a single step, its "
        "default synthesis, and the step's commutator error is large. The value is that of the "
        "product formula, as on hardware, and not of exp(-iHt); stds does not cover the "
        "difference. For the evolution itself, give the gate synthesis=SuzukiTrotter(reps=...) "
        "or MatrixExponential(). To keep this formula without a warning, decompose the gate.",
    )


def _strength(terms: list[Any], sizes: np.ndarray) -> float:
    """The measure at ``t = 1``. A set of terms is an integer with one bit for each."""
    having: defaultdict[int, defaultdict[str, int]] = defaultdict(lambda: defaultdict(int))
    for index, (label, qubits, _) in enumerate(terms):
        bit = 1 << index
        for letter, qubit in zip(label, qubits, strict=True):
            having[qubit][letter] |= bit
    # For each letter on each qubit: the terms whose letter there is a Pauli that anticommutes with
    # it, and the others in another basis, which have no simple rule.
    odd: dict[tuple[int, str], int] = defaultdict(int)
    unruly: dict[tuple[int, str], int] = defaultdict(int)
    for qubit, letters in having.items():
        for letter in letters:
            for other, members in letters.items():
                if _BASES[letter] != _BASES[other]:
                    paulis = letter in "XYZ" and other in "XYZ"
                    (odd if paulis else unruly)[qubit, letter] |= members

    has_projectors = any(letter in _ORTHOGONAL for each in having.values() for letter in each)

    def clashing(index: int) -> int:
        label, qubits, _ = terms[index]
        anticommuting = undecided = orthogonal = 0
        for site in zip(qubits, label, strict=True):
            anticommuting ^= odd.get(site, 0)
            if has_projectors:
                undecided |= unruly.get(site, 0)
                orthogonal |= having[site[0]].get(_ORTHOGONAL.get(site[1], ""), 0)
        return (anticommuting | undecided) & ~orthogonal

    limits = sizes * [clashing(index).bit_count() for index in range(len(terms))]
    largest, ceiling = 0.0, sizes.max()
    for index in np.argsort(-limits, kind="stable")[:_TERMS_SUMMED].tolist():
        if not limits[index] * ceiling > largest:
            break
        raw = np.frombuffer(clashing(index).to_bytes(len(terms) // 8 + 1, "little"), np.uint8)
        chosen = np.unpackbits(raw, count=len(terms), bitorder="little")
        largest = max(largest, float(sizes[index] * (sizes @ chosen)))
    return largest
