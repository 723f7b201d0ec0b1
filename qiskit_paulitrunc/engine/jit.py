"""How kernels are compiled."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_logger = logging.getLogger(__name__)

#: A typed address inside a kernel. It is indexed like an array, and has no bounds.
Pointer = Any


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: it releases the GIL, and is cached on disk."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(nogil=True, error_model="numpy")(function)


def subkernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is cached as a part of its callers."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


class _CompilationNotice(event.Listener):
    """Says once why the first run waits. Numba sends this event only when its cache misses."""

    def __init__(self) -> None:
        self._said = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self._said and module.startswith(__package__):
            self._said = True
            message = (
                "qiskit-paulitrunc is compiling its kernels for this machine. That takes some "
                "seconds; later runs load them from Numba's cache (see NUMBA_CACHE_DIR)."
            )
            _logger.warning(message)

    def on_end(self, ended: event.Event) -> None:
        """Nothing is said at the end."""


event.register("numba:compile", _CompilationNotice())
