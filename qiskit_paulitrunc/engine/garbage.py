"""A pause of Python's cycle collector."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """For passes that make a few objects for each gate, and no cycles.

    So many new objects would set off full collections, each of which walks all that Qiskit and
    Numba have imported and takes longer than the pass.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
