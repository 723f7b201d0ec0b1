"""A Qiskit estimator that propagates Pauli observables backward and truncates them."""

from . import heavy_hex, shadows
from .certificate import estimate_mse, mse_bound, required_weight
from .estimator import PauliTruncEstimator
from .propagation import propagate
from .rewrite import to_clifford_rotations
from .solver import MemoryLimitError
from .validation import validate_against_aer

__all__ = [
    "MemoryLimitError",
    "PauliTruncEstimator",
    "estimate_mse",
    "heavy_hex",
    "mse_bound",
    "propagate",
    "required_weight",
    "shadows",
    "to_clifford_rotations",
    "validate_against_aer",
]
