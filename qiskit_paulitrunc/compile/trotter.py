"""Tells when the default synthesis of a ``PauliEvolutionGate`` is far from the evolution.

One Trotter step of ``H = Σ c_j P_j`` errs by about ``t²/2 Σ_{j<k} c_j c_k [P_j, P_k]``. That sum
grows with the system even for a good step, so the measure here is the largest share of one term:

    t² max_j |c_j| Σ |c_k|, over the terms k that do not commute with term j.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from operator import xor
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.synthesis import LieTrotter

from .angles import AngleMap
from .evolution import Term
from .nodes import Angle

#: A step whose measure is above this gets a warning.
LARGE_ERROR = 0.2
#: The sum is taken for this many terms, those with the highest upper limit on it.
_TERMS_SUMMED = 32

_ANTICOMMUTING = MappingProxyType({"X": "YZ", "Y": "XZ", "Z": "XY"})
#: For each letter, the letters in another basis such that one of the two is a projector.
_IN_ANOTHER_BASIS = MappingProxyType(
    {"X": "rl01", "Y": "+-01", "Z": "+-rl"}
    | dict.fromkeys("+-", "YZrl01")
    | dict.fromkeys("rl", "XZ+-01")
    | dict.fromkeys("01", "XY+-rl")
)
_ORTHOGONAL = MappingProxyType(dict(zip("+-rl01", "-+lr10", strict=True)))


class TrotterStep(NamedTuple):
    """An evolution in one step. The measure of its error is ``strength * time ** 2``."""

    strength: float
    time: Angle


def coarse_step(gate: PauliEvolutionGate, terms: list[Term]) -> TrotterStep | None:
    """The step of a gate with these terms, if it is the default one and its error may be large."""
    synthesis = gate.synthesis
    is_default = type(synthesis) is LieTrotter and synthesis.reps == 1 and synthesis.preserve_order
    if not is_default or len(terms) < 2:
        return None
    operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    sizes = np.concatenate([np.abs(operator.coeffs[:]) for operator in operators]).astype(float)
    if len(sizes) != len(terms):  # The formula has left some out.
        terms = [term for operator in operators for term in operator.to_sparse_list()]
    if not getattr(gate.time, "parameters", None):
        time = abs(complex(gate.time))
        if not time * time * sizes.max() * sizes.sum() > LARGE_ERROR:
            return None
    strength = _strength(terms, sizes)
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


def _strength(terms: list[Term], sizes: np.ndarray) -> float:
    """The measure at ``t = 1``. A set of terms is an integer with one bit for each."""
    # The terms with each letter on each qubit.
    having: defaultdict[tuple[int, str], int] = defaultdict(int)
    sites = [list(zip(qubits, label, strict=True)) for label, qubits, _ in terms]
    for index, own in enumerate(sites):
        bit = 1 << index
        for site in own:
            having[site] |= bit

    def with_any(qubit: int, letters: str) -> int:
        return sum([having.get((qubit, letter), 0) for letter in letters])

    odd = {
        (qubit, letter): with_any(qubit, _ANTICOMMUTING.get(letter, "")) for qubit, letter in having
    }
    has_projectors = any(letter in _ORTHOGONAL for _, letter in having)

    def clashing(index: int) -> int:
        """The terms that may not commute with one term."""
        found = reduce(xor, map(odd.__getitem__, sites[index]), 0)
        if has_projectors:
            # A projector commutes with nothing in another basis, unless the product is zero.
            for qubit, letter in sites[index]:
                found |= with_any(qubit, _IN_ANOTHER_BASIS[letter])
            for qubit, letter in sites[index]:
                found &= ~with_any(qubit, _ORTHOGONAL.get(letter, ""))
        return found

    limits = sizes * [clashing(index).bit_count() for index in range(len(terms))]
    largest, ceiling = 0.0, sizes.max()
    for index in np.argsort(-limits, kind="stable")[:_TERMS_SUMMED].tolist():
        if not limits[index] * ceiling > largest:
            break
        raw = np.frombuffer(clashing(index).to_bytes(len(terms) // 8 + 1, "little"), np.uint8)
        chosen = np.unpackbits(raw, count=len(terms), bitorder="little")
        largest = max(largest, float(sizes[index] * (sizes @ chosen)))
    return largest
