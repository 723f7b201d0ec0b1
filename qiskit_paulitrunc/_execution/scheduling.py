"""Cuts pubs into requests, and has them answered here or on an executor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from .._inputs.pubs import Pub
from ..engine.control import Control
from ..engine.program import Program
from ..engine.truncation import Estimate
from ..exceptions import MemoryLimitError
from ..job import Session
from .couriers import count_workers
from .distribution import Call, spread
from .sharding import memory_remedy, sharded
from .solver import Request, Solver

#: The most values in one request, and the most angles that it binds at once.
_MAX_VALUES, _MAX_ANGLES = 4096, 2**20
#: Enough requests for each worker that an uneven one does not leave the others idle.
_REQUESTS_PER_WORKER = 6


def estimates_by_pub(
    solver: Solver, pubs: list[Pub], session: Session, executor: Any, num_threads: int | None
) -> Iterator[tuple[list[Estimate], np.ndarray]]:
    """For each pub in turn, its distinct estimates and the index among them of each entry."""
    if solver.shard:  # the search runs here, and its large sweeps on the workers
        with sharded(executor, session.control, num_threads) as control:
            yield from _answered(solver, pubs, session, control, None, None)
        return
    try:
        yield from _answered(solver, pubs, session, session.control, executor, num_threads)
    except MemoryLimitError as error:
        raise MemoryLimitError(f"{error}{memory_remedy(executor)}") from None


def _answered(
    solver: Solver,
    pubs: list[Pub],
    session: Session,
    control: Control,
    executor: Any,
    num_threads: int | None,
) -> Iterator[tuple[list[Estimate], np.ndarray]]:
    distinct = [_distinct_pairs(pub) for pub in pubs]
    total, done = sum(len(pairs) for pairs, _ in distinct), 0
    size = _MAX_VALUES
    if executor is not None:
        size = min(size, math.ceil(total / (_REQUESTS_PER_WORKER * count_workers(executor))) or 1)
    sizes = [max(1, min(size, _MAX_ANGLES // (pub.compiled.program.num_slots + 1))) for pub in pubs]
    payloads = {id(pub.compiled): (solver, pub.compiled.program) for pub in pubs}
    calls = (
        Call(
            payloads[id(pub.compiled)],
            _request(pub, pairs, start, step),
            min(step, len(pairs)) / size,
        )
        for pub, (pairs, _), step in zip(pubs, distinct, sizes, strict=True)
        for start in range(0, len(pairs), step)
    )
    answers = spread(_answer, calls, executor, control, num_threads)
    try:
        for (pairs, order), step in zip(distinct, sizes, strict=True):
            estimates: list[Estimate] = []
            session.progress.show_values(done, total)
            for answer in islice(answers, math.ceil(len(pairs) / step)):
                estimates += answer
                done += len(answer)
                session.progress.show_values(done, total)
            yield estimates, order
    finally:
        answers.close()


def _distinct_pairs(pub: Pub) -> tuple[np.ndarray, np.ndarray]:
    if pub.rows.size == 1:
        return np.zeros((1, 2), dtype=int), np.zeros(1, dtype=int)
    count = max(len(pub.observables), 1)
    codes, order = np.unique((pub.rows * count + pub.columns).ravel(), return_inverse=True)
    return np.stack(np.divmod(codes, count), axis=1), order


def _request(pub: Pub, pairs: np.ndarray, start: int, size: int) -> Request:
    own = pairs[start : start + size]
    first, last = own[0, 0], own[-1, 0]
    angles = pub.compiled.angles(pub.values[first : last + 1])
    every_pair = len(pairs) == len(pub.values) * len(pub.observables)
    return Request(angles, pub.observables, own - (first, 0), pub.precision, every_pair)


def _answer(payload: tuple[Solver, Program], request: Request, control: Control) -> list[Estimate]:
    solver, program = payload
    return solver.estimates(program, request, control)
