"""Chooses an engine, and keeps the plans that do not depend on angles."""

from __future__ import annotations

import logging
import math
import uuid
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from .control import Control, OverBudget
from .dense.chain import Chain, is_chain
from .dense.plan import DensePlan
from .product import ProductState
from .program import BARRIER, ROTATION, UNITARY, Program
from .sparse.lowering import lower
from .sparse.plan import SparsePlan
from .state import State
from .truncation import Budget, Truncation

T = TypeVar("T")
_logger = logging.getLogger(__name__)

_MAX_ENTRIES = 1024
#: About what Python's objects take for each operation of a program that a plan keeps alive.
_BYTES_PER_OP = 400
#: A block's 16 by 16 matrix, and the copies of it that a value or a gradient makes.
_BYTES_PER_BLOCK = 6 * 2048
#: Blocks that are less dense than this are worth dense arrays only if those are small.
_THIN, _SMALL_ARRAY = 0.2, 4e6
#: On this many qubits the arrays of every weight count as small.
FEW_QUBITS = 12
#: A Clifford's matrix has one entry in each column.
_CLIFFORD = 1 / 15 + 1e-9
#: Dense work that is not worth a trial of the sparse engine.
_LITTLE_WORK = 1e6


class PlanCache:
    """The most recently used plans, within a number of bytes.

    Its plans are not pickled. The copies that reach one process are one cache, so a worker that is
    sent many programs keeps their plans within one limit.

    Each change is one operation on a ``dict``, so threads and forked children need no lock.
    """

    _copies: weakref.WeakValueDictionary[str, PlanCache] = weakref.WeakValueDictionary()

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex
        self._entries: dict[Hashable, tuple[Any, int]] = {}
        self.spare_tape: list[np.ndarray] = []

    def __reduce__(self) -> tuple[Callable[[str], PlanCache], tuple[str]]:
        return self._copy_of, (self._token,)

    @classmethod
    def _copy_of(cls, token: str) -> PlanCache:
        return cls._copies.setdefault(token, cls())

    def get(self, key: Hashable, make: Callable[[], tuple[T, int]], max_bytes: float) -> T:
        """The plan for a key. ``make`` returns a new one, and its size."""
        entry = self._entries.pop(key, None)
        if entry:
            self._entries[key] = entry
            return entry[0]
        plan, size = make()
        if size <= max_bytes:
            self._entries[key] = plan, size
            entries = self._entries.copy()
            excess = sum(size for _, size in entries.values()) - max_bytes
            for oldest, (_, size) in entries.items():
                if excess <= 0 and len(self._entries) <= _MAX_ENTRIES:
                    break
                self._entries.pop(oldest, None)
                excess -= size
        return plan


class Planner:
    """The plans of one program and initial state, for the length of one job.

    Args:
        program: The program.
        state: The initial state, or ``None`` for ``|0...0>``.
        truncate_at: How weight truncation forms layers.
        cache: Where plans outlive the job. It serves one state and one ``truncate_at``.
        cache_bytes: The most that the cache may hold.
        control: The job's stop signal, and the most memory that the engines may take.
    """

    def __init__(
        self,
        program: Program,
        state: State | None,
        truncate_at: str,
        cache: PlanCache,
        cache_bytes: float,
        control: Control,
    ) -> None:
        self.program = program
        self.truncate_at = truncate_at
        self.spare_tape = cache.spare_tape
        # Every entry keeps its program alive, so one that is too large gets none that outlive it.
        self._cache = cache if self._program_bytes(2) <= cache_bytes else PlanCache()
        self._cache_bytes, self._control = cache_bytes, control
        self._shared: dict[Hashable, Any] = {}
        self.state: State = state or self._for_program(
            "zeros", lambda: ProductState.zeros(program.num_qubits), 0
        )

    def chain(self) -> Chain | None:
        """The program as two-qubit blocks, if the dense engine can take it and they fit."""
        program, most = self.program, self._control.max_bytes / _BYTES_PER_BLOCK
        if len(program.ops) > most and self._for_program("blocks", self._count_blocks, 0) > most:
            return None
        return self._for_program(
            "chain", lambda: Chain(program, self._control) if is_chain(program) else None, 1
        )

    def num_active(self) -> int:
        """The number of qubits that the program acts on."""
        ops = self.program.ops
        return self._for_program(
            "active", lambda: len({q for op in ops if op.kind != BARRIER for q in op.qubits}), 0
        )

    def turns_widely(self) -> bool:
        """Whether large rotations are so many that blocks might scramble. It needs no chain."""

        def count() -> bool:
            turning = pairs = 0.0
            for op in self.program.ops:
                pairs += len(op.qubits) == 2
                fixed = op.kind == ROTATION and op.slot < 0
                turning += abs(math.sin(op.angle)) if fixed else 1 + 8 * (op.kind == UNITARY)
            return turning > 1.5 * pairs

        return self._for_program("turning", count, 0)

    def sparse(self, keys: np.ndarray, by_weight: bool, control: Control) -> SparsePlan:
        """The sparse engine's plan for some strings."""

        def make() -> tuple[SparsePlan, int]:
            table = self.state.table if isinstance(self.state, ProductState) else None
            truncate_at = self.truncate_at if by_weight else None
            lowered = self._for_program(
                ("lowered", by_weight), lambda: lower(self.program, truncate_at, table, control), 1
            )
            control.check()
            plan = SparsePlan(lowered, keys, self.state, self.program.num_slots)
            return plan, plan.num_bytes + self._program_bytes(0)

        return self._cached(("sparse", by_weight, keys.tobytes()), make)

    def dense(self, keys: np.ndarray, max_weight: int, control: Control) -> DensePlan | None:
        """The dense engine's plan for some strings, if it is the faster engine and fits."""

        def make() -> tuple[DensePlan | None, int]:
            plan = self._choose_dense(keys, max_weight, control)
            _logger.debug(
                "Weight %d takes the %s engine.", max_weight, "dense" if plan else "sparse"
            )
            return plan, keys.nbytes + (plan.num_bytes if plan else 0) + self._program_bytes(0)

        try:
            return self._cached(("dense", max_weight, keys.tobytes()), make)
        except OverBudget:  # not remembered, since the next job may have more memory
            return None

    def _count_blocks(self) -> int:
        """About the length of the chain, without making it."""
        count, partners = 0, [-1] * self.program.num_qubits
        for op in self.program.ops:
            if len(op.qubits) == 2:
                a, b = op.qubits
                count += partners[a] != b or partners[b] != a
                partners[a], partners[b] = b, a
        return count

    def _choose_dense(
        self, keys: np.ndarray, max_weight: int, control: Control
    ) -> DensePlan | None:
        """Between clear cases, the sparse engine wins if it does a trial in a part of the work."""
        chain = self.chain()
        control.check()
        if chain is None or chain.density <= _CLIFFORD:
            return None
        if self.truncate_at != "blocks" and max_weight < self.program.num_qubits:
            return None
        most = _SMALL_ARRAY
        if chain.density >= _THIN or self.num_active() <= FEW_QUBITS:
            most = math.inf
        try:
            plan = DensePlan(chain, keys, max_weight, self.state, control, most)
        except OverBudget as error:
            if error.resource == "memory":
                raise
            return None
        if chain.scrambles or plan.work <= _LITTLE_WORK:
            return plan
        rng = np.random.default_rng(0)
        coeffs, angles = rng.uniform(1, 2, len(keys)), rng.uniform(0.3, 1.2, self.program.num_slots)
        budget = Budget(terms=plan.layout.size / 16, work=plan.work / 3)
        try:
            self.sparse(keys, True, control).evaluate(
                coeffs, angles, Truncation(max_weight), control, budget
            )
        except OverBudget:
            return plan
        return None

    def _cached(self, key: Hashable, make: Callable[[], tuple[T, int]]) -> T:
        return self._cache.get((self.program, key), make, self._cache_bytes)

    def _program_bytes(self, copies: int) -> int:
        return 1024 + 32 * self.program.num_qubits + copies * _BYTES_PER_OP * len(self.program.ops)

    def _for_program(self, key: Hashable, make: Callable[[], T], copies: int) -> T:
        """What all observables share. The job keeps it even if it is too large for the cache."""
        if key not in self._shared:
            self._shared[key] = self._cached(key, lambda: (make(), self._program_bytes(2 * copies)))
        return self._shared[key]
