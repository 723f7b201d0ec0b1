"""The attributes of Dask's clients and workers that it does not document. Each has a fallback."""

from __future__ import annotations

import math
from typing import Any


def client_status(client: Any) -> str:
    """``"running"``, ``"closed"`` or ``"connecting"``. A client that does not say is running."""
    status = getattr(client, "status", None)
    if not isinstance(status, str):
        return "running"
    return "closed" if status == "closing" else status


def worker_memory_limit(worker: Any) -> float:
    """The bytes at which Dask restarts a worker, or infinity if there is no limit or none known."""
    return getattr(getattr(worker, "memory_manager", None), "memory_limit", None) or math.inf


def worker_threads(worker: Any) -> int | None:
    """How many tasks a worker runs at once, if that is known."""
    return getattr(getattr(worker, "state", None), "nthreads", None)
