"""The private names of Python's standard library that the package uses. Each has a fallback."""

from __future__ import annotations

import atexit
import threading
from collections.abc import Callable
from typing import Any


def pool_size(executor: Any) -> int | None:
    """The number of workers of a ``concurrent.futures`` pool, if that is known."""
    return getattr(executor, "_max_workers", None)


def call_before_pools_exit(function: Callable[[], None]) -> None:
    """Call a function when the interpreter exits, before the pools wait for their tasks.

    The pools wait in a hook that runs before ``atexit``, and that calls the last registered first.
    Without that hook, the exit waits for the running tasks.
    """
    getattr(threading, "_register_atexit", atexit.register)(function)
