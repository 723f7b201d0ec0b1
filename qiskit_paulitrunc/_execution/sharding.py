"""One operator across the workers of a Dask client."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..engine.control import Control


@contextmanager
def sharded(client: Any, control: Control, num_threads: int | None) -> Iterator[Control]:
    """The control of a job whose large sweeps run on the client's workers."""
    raise NotImplementedError("shard=True is not available yet.")
    yield control


def memory_remedy(executor: Any) -> str:
    """What a ``MemoryLimitError`` of a job without ``shard`` adds for this executor."""
    return ""
