"""The likely size of a truncation error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .truncation import Outcome, Truncation


def likely_error(levels: Sequence[Outcome], truncation: Truncation, squares: float) -> float:
    """Provisional."""
    step = levels[0].parts - levels[1].parts
    return float(max(abs(step.sum()), np.linalg.norm(step)))
