"""The progress bar."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

#: How long a job runs before it shows a bar of its own accord.
_DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.1


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(stream and stream.isatty())


class ProgressBar:
    """Shows the gates done and terms held of the current sweep, and the values done.

    Args:
        wanted: ``True`` always shows it, ``False`` never, and ``None`` on long watched runs.
    """

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self._due = time.monotonic() + (0 if wanted else _DELAY_SECONDS)
        self._bar: Any = None
        self._lock = threading.Lock()
        self._values = self._gates = (0, 0)
        self._terms = 0

    def show_values(self, done: int, total: int) -> None:
        """Note how many of the job's values are done."""
        self._values = done, total
        self._draw()

    def show_gates(self, done: int, total: int, terms: int) -> None:
        """Note how far a sweep has got."""
        self._gates, self._terms = (done, total), terms
        self._draw()

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is not None:
            self._bar.close()

    def _draw(self) -> None:
        if self._wanted is False or time.monotonic() < self._due:
            return
        with self._lock:
            self._due = time.monotonic() + _REFRESH_SECONDS
            self._wanted = self._wanted or _is_watched()
            if not self._wanted:
                return
            if self._bar is None:
                from tqdm import tqdm

                layout = "{desc}{percentage:3.0f}%|{bar}| {n}/{total} {unit} [{elapsed}{postfix}]"
                self._bar = tqdm(total=1, unit="gates", bar_format=layout, leave=False)
            bar = self._bar
            if self._gates[1]:
                bar.unit, (bar.n, bar.total) = "gates", self._gates
                bar.set_postfix_str(f"{self._terms:,} terms", refresh=False)
            else:  # the sweeps run on other machines
                bar.unit, bar.n, bar.total = "values", self._values[0], max(self._values[1], 1)
            done, total = self._values
            bar.set_description_str(f"value {min(done + 1, total)}/{total}: " if total > 1 else "")
