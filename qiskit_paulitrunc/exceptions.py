"""The package's own exception."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


class MemoryLimitError(MemoryError):
    """A run with explicit truncation needs more memory than its limit.

    Attributes:
        finished_results: The results of the pubs before it, in order.
    """

    finished_results: Sequence[Any] = ()
