"""How kernels are compiled."""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

_logger = logging.getLogger(__name__)

#: A typed address inside a kernel. It is indexed like an array, and has no bounds.
Pointer = Any
#: Widens an integer inside a kernel, so that Numba compiles its callees for one type only.
wide: Any = np.int64

#: Numba checks only a kernel's own file, and an upgrade leaves its cache in place. So the name that
#: a kernel is cached under has a digest of all the code that it can call.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:12]

# A child that was forked while a job loaded a kernel would wait for this lock for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    return numba.jit(nopython=True, error_model="numpy", **options)(function)  # type: ignore[call-overload]


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        compiled = _compile(function, nogil=True, cache=True, no_cfunc_wrapper=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return _compile(function, nogil=True, no_cfunc_wrapper=True, **options)
    if cache := getattr(compiled, "_cache", None):  # Numba has no public way to survive a full disk
        cache.save_overload = partial(_save_if_possible, cache.save_overload)
    return compiled


def _save_if_possible(save: Callable[..., None], *arguments: Any) -> None:
    try:
        save(*arguments)
    except OSError as error:
        _logger.debug("A kernel was not cached: %s", error)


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
