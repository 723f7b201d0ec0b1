"""What this process may use: cores and memory, within a container's limits."""

from __future__ import annotations

import math
import os
import sys
from functools import cache
from pathlib import Path

import psutil

#: The share of the memory that one job takes by default.
_DEFAULT_SHARE = 0.5
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """The cores that this process may run on, and that its container's quota pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, _container_cores(_CGROUPS, _MEMBERSHIP))))


def default_memory() -> float:
    """The default limit in bytes: a share of the least of all the limits on this process."""
    return _DEFAULT_SHARE * min(_installed_memory(_CGROUPS, _MEMBERSHIP), _address_space_left())


def _address_space_left() -> float:
    if sys.platform != "linux":
        return math.inf
    import resource

    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left = min(left, limit - getattr(psutil.Process().memory_info(), field))
    return left


@cache
def _installed_memory(root: Path, membership: Path) -> float:
    settings = _settings(root, membership, "memory", "memory.max", "memory.limit_in_bytes")
    limits = [int(text) for text in settings if text.isdigit()]
    return min([psutil.virtual_memory().total, *limits])


@cache
def _container_cores(root: Path, membership: Path) -> float:
    pairs = [text.split() for text in _settings(root, membership, "cpu", "cpu.max")]
    quotas = _settings(root, membership, "cpu", "cpu.cfs_quota_us")
    periods = _settings(root, membership, "cpu", "cpu.cfs_period_us")
    pairs += map(list, zip(quotas, periods, strict=False))
    return min((int(q) / int(period) for q, period in pairs if q.isdigit()), default=math.inf)


def _settings(root: Path, membership: Path, controller: str, *names: str) -> list[str]:
    """The text of some files in this process's control groups and in every group above them."""
    found = []
    for line in _read(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            base, own = root / controller if controllers else root, Path(group.lstrip("/"))
            found += [
                _read(base / folder / name) for folder in (own, *own.parents) for name in names
            ]
    return [text for text in found if text]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
