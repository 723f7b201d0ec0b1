"""Checks of the counts that users pass."""

from __future__ import annotations

import os
from numbers import Integral
from typing import Any


def whole_number(value: Any, name: str, *, least: int) -> int:
    """Return the argument ``name`` as an ``int``, or raise if it is none or is too small."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def thread_count(num_threads: int | None) -> int:
    """The ``num_threads`` argument, or by default the cores that the process may use."""
    if num_threads is not None:
        return whole_number(num_threads, "num_threads", least=1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
