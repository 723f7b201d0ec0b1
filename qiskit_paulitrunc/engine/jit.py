"""How kernels are compiled."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

_logger = logging.getLogger(__name__)

#: A typed address inside a kernel. It is indexed like an array, and has no bounds.
Pointer = Any
#: Widens an integer inside a kernel, so that Numba compiles its callees for one type only.
wide: Any = np.int64


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    return numba.jit(nopython=True, error_model="numpy", **options)(function)  # type: ignore[call-overload]


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    try:
        return _compile(function, nogil=True, cache=True, no_cfunc_wrapper=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return _compile(function, nogil=True, no_cfunc_wrapper=True, **options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: it releases the GIL, and is cached on disk.

    It cannot allocate. That lets Numba leave out its reference counts, which are atomic and would
    cost more than the work in an inner loop. ``_nrt`` is the only switch that Numba has for this.
    """
    return _cached(function, _nrt=False)


def allocating_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes small arrays of its own. It must not take a ``pointer`` to one."""
    return _cached(function)


def subkernel(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a function that only kernels call. It is cached as a part of its callers."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """A subkernel for inner loops, where a call would copy its tuples' fields to the stack."""
    return subkernel(function, forceinline=True)


def pasted(function: Callable[..., Any]) -> Any:
    """A large subkernel with one caller. Numba pastes it in, and so optimises it only once."""
    return numba.njit(inline="always")(function)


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
