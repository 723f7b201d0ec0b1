"""Time and peak memory of one call, taken in the same way for every engine."""

from __future__ import annotations

import ctypes
import gc
import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path


def report(run: Callable[[], float | None], looped: bool = False) -> None:
    """Call `run`, and print its value, time and peak memory as a line of JSON.

    What is `looped` is called for a second, as in a training loop, and its median time counts.
    Memory is counted above the level just before the first call. It is null except on Linux.
    """
    level, times = _reset_peak(), []
    while not times or (looped and sum(times) < 1):
        start = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - start)
    seconds = statistics.median(times)
    memory = None if level is None else max(_status_mb("VmHWM") - level, 0.0)
    value = None if value is None else float(value)
    print(json.dumps({"value": value, "seconds": seconds, "memory_mb": memory}))


def _reset_peak() -> float | None:
    """Hand freed memory back, restart the high-water mark, and return the level in MB."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return _status_mb("VmRSS")


def _status_mb(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
