"""Takes a network through a schedule, starting from the latest state that the job has kept."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..control import Control, OverBudget
from .schedule import Schedule
from .tensors import Network

#: The share of the memory limit that kept states may take, and the most in any case.
_KEPT_SHARE, _MAX_KEPT_BYTES = 1 / 4, 2**28
#: The most states that one run keeps on its way.
_MAX_STOPS = 64
#: A loose precision allows single precision once some bond has lost this much squared weight.
#: Any precision does once it has lost the second amount.
_ROUGH_IF_LOOSE, _ROUGH = 1e-9, 1e-3


def evolved(
    schedule: Schedule, meeting: int, max_bond: int, loose: bool, control: Control, work: float
) -> Network:
    """The state after the first ``meeting`` levels.

    The result, with its ``work``, is the same whatever the job has kept.

    Args:
        schedule: The gates and the graph.
        meeting: The number of levels.
        max_bond: The limit on each bond.
        loose: Whether errors of about 1e-5 do no harm.
        control: The threads, the memory, and the kept states.
        work: The most that ``Network.work`` may reach.

    Raises:
        OverBudget: If it takes more work or memory.
    """
    kept: dict[Hashable, tuple[Network, int]] = control.kept.setdefault("networks", {})
    room = min(_KEPT_SHARE * control.max_bytes, _MAX_KEPT_BYTES)
    own = replace(control, max_bytes=control.max_bytes - room)
    levels = schedule.timeline.levels
    gates = np.cumsum([len(level.pairs) for level in levels]).tolist()
    keys = [
        (schedule.stage(level).digest, max_bond, loose) for level in own.watched(range(meeting))
    ]
    network, done = Network(schedule.graph), 0
    for level in reversed(range(meeting)):
        if entry := kept.get(keys[level]):
            network, done = entry[0].copy(), level
            break
    for level in range(done, meeting):
        stage = schedule.stage(level)
        for layer in stage.layers if level > done else ():
            loss = network.discarded.max()
            network.rough = loss > (_ROUGH_IF_LOOSE if loose else _ROUGH) or network.rough
            network.rough |= loose and not schedule.graph.is_tree and network.bond > 4
            network.apply(layer, max_bond, own)
            if network.work > work:
                raise OverBudget
        if level > done and (level + 1 == meeting or not level % (1 + meeting // _MAX_STOPS)):
            _keep(kept, keys[level], network, room)
            control.reached(gates[level], gates[-1], network.num_entries)
        network.turn(stage.sites, stage.matrices)
    if network.work > work:
        raise OverBudget
    return network


def _keep(
    kept: dict[Hashable, tuple[Network, int]], key: Hashable, network: Network, room: float
) -> None:
    """Add a state, and drop the oldest ones that no longer fit. Threads need no lock for this."""
    size = network.num_bytes
    if size > room:
        return
    kept[key] = network.copy(), size
    entries = kept.copy()
    excess = sum(size for _, size in entries.values()) - room
    for oldest, (_, size) in entries.items():
        if excess <= 0:
            break
        kept.pop(oldest, None)
        excess -= size
