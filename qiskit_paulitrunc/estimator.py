"""The estimator: pubs in, results out."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike

from ._execution.couriers import is_dask
from ._execution.distribution import checked_executor
from ._execution.reports import describe, heavy_term_warnings, limit_warnings
from ._execution.scheduling import estimates_by_pub
from ._execution.solver import Solver
from ._inputs.arguments import (
    explicit_truncation,
    layer_rule,
    memory_limit,
    method_choice,
    progress_choice,
    real_number,
    switch,
    thread_count,
)
from ._inputs.pubs import Pub, read_pubs
from ._inputs.states import as_state
from .compile.cache import CircuitCache
from .compile.noise import Noise, backend_noise_model, copied_model
from .engine.truncation import Estimate
from .job import Job, Session


class PauliTruncEstimator(BaseEstimatorV2):
    """Estimates ``Tr(O U ρ U†)`` by propagating ``O`` backward as a truncated sum of Paulis.

    Each result has ``evs``, ``stds`` (the likely size of the truncation error) and
    ``error_bounds`` (its guaranteed limit). With ``max_weight``, ``min_abs_coeff`` or
    ``max_terms`` set, exactly that truncation runs and precision plays no part. With none set, a
    cheap problem is done exactly and any other is refined until ``stds`` meets the precision.

    Args:
        max_weight: Drop Pauli strings on more qubits than this, after each layer.
        min_abs_coeff: Drop terms with a smaller coefficient.
        max_terms: Keep at most this many terms, the largest.
        truncate_at: The layers of ``max_weight``: two-qubit ``"blocks"``, or what ``"barriers"``
            mark.
        default_precision: The precision of pubs and runs that give none. Zero asks for the exact
            value.
        noise_model: A ``qiskit_aer.noise.NoiseModel``, which is copied.
        readout_error: Whether the noise model's readout errors apply too.
        initial_state: A label such as ``"01+-rl"``, an array of Bloch vectors, a
            ``StabilizerState``, ``Statevector``, ``DensityMatrix`` or ``ShadowState``. It is
            copied. The default is ``|0...0>``.
        max_memory_mb: The memory limit of a job, in mebibytes. The default is half of what the
            process may use.
        num_threads: The threads of a job. The default is the cores that the process may use, or
            one thread for each task on an executor.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client`` to spread values over.
            It is left behind when the estimator is pickled or copied.
        progress: Whether to show a progress bar. By default long runs show one in a terminal or
            a notebook.
        method: ``"automatic"``, or ``"pauli"`` to only ever propagate the observable.
        max_bond: Take the state forward in a tensor network of this bond, to meet the observable.
        shard: Whether to spread one operator over the workers of a Dask ``Client``.
    """

    def __init__(
        self,
        *,
        max_weight: int | None = None,
        min_abs_coeff: float | None = None,
        max_terms: int | None = None,
        truncate_at: str = "blocks",
        default_precision: float = 1e-3,
        noise_model: Any = None,
        readout_error: bool = False,
        initial_state: Any = None,
        max_memory_mb: float | None = None,
        num_threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        method: str = "automatic",
        max_bond: int | None = None,
        shard: bool = False,
    ) -> None:
        if readout_error not in (True, False):
            raise TypeError(f"readout_error must be True or False, not {readout_error!r}.")
        if readout_error and noise_model is None:
            raise ValueError("readout_error=True needs a noise_model that has readout errors.")
        self._solver = Solver(
            explicit_truncation(max_weight, min_abs_coeff, max_terms, max_bond),
            layer_rule(truncate_at),
            None if initial_state is None else as_state(initial_state),
            memory_limit(max_memory_mb),
            method_choice(method),
            switch(shard, "shard"),
        )
        if max_bond is not None and method == "pauli":
            raise ValueError("max_bond asks for a tensor network, which method='pauli' rules out.")
        for name, value in (("max_terms", max_terms), ("max_bond", max_bond)):
            if shard and value is not None:
                raise ValueError(f"shard=True does not work with {name}. Leave out one of them.")
        if shard and not is_dask(executor):
            raise ValueError("shard=True needs a dask.distributed.Client as the executor.")
        noise = None if noise_model is None else Noise(noise_model, bool(readout_error))
        self._circuits = CircuitCache(noise)
        self._default_precision = real_number(default_precision, "default_precision")
        self._num_threads = None if num_threads is None else thread_count(num_threads)
        self._executor = checked_executor(executor)
        self._progress = progress_choice(progress)
        self._options: dict[str, Any] = {
            "max_weight": max_weight,
            "min_abs_coeff": min_abs_coeff,
            "max_terms": max_terms,
            "truncate_at": truncate_at,
            "default_precision": self._default_precision,
            "noise_model": None if noise_model is None else copied_model(noise_model),
            "readout_error": bool(readout_error),
            "initial_state": copy.deepcopy(initial_state),
            "max_memory_mb": max_memory_mb,
            "num_threads": num_threads,
            "progress": progress,
            "method": method,
            "max_bond": max_bond,
        }

    @classmethod
    def from_backend(cls, backend: Any, **options: Any) -> PauliTruncEstimator:
        """An estimator with a backend's noise, as Aer models it. It takes transpiled circuits."""
        if "noise_model" in options:
            raise TypeError("from_backend takes its noise from the backend; leave out noise_model.")
        return cls(noise_model=backend_noise_model(backend), **options)

    @property
    def default_precision(self) -> float:
        """The precision of pubs and runs that give none."""
        return self._default_precision

    @property
    def noise_model(self) -> Any:
        """A copy of the noise model, as it was when the estimator was made."""
        model = self._options["noise_model"]
        return None if model is None else copied_model(model)

    @property
    def readout_error(self) -> bool:
        """Whether readout errors apply."""
        return self._options["readout_error"]

    @property
    def initial_state(self) -> Any:
        """A copy of the initial state, as it was when the estimator was made."""
        return copy.deepcopy(self._options["initial_state"])

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> Job[PrimitiveResult[PubResult]]:
        """Start estimating. The pubs are checked and copied before this returns.

        Args:
            pubs: Tuples of a circuit, observables, and optionally parameter values and a
                precision.
            precision: The precision of the pubs that give none.
        """
        return Job(partial(self._estimate, self._read(pubs, precision)), self._session())

    def __getstate__(self) -> dict[str, dict[str, Any]]:
        """The options and what a subclass added, so that a pickle outlives these internals."""
        own = vars(PauliTruncEstimator())
        added = {name: value for name, value in vars(self).items() if name not in own}
        return {"options": self._options, "attributes": added}

    def __setstate__(self, state: dict[str, dict[str, Any]]) -> None:
        PauliTruncEstimator.__init__(self, **state["options"])
        self.__dict__.update(state["attributes"])

    def _read(self, pubs: Iterable[Any], precision: float | None) -> list[Pub]:
        """Snapshots of pubs, with the warnings that are known before they run."""
        if precision is None:
            precision = self._default_precision
        read = read_pubs(pubs, real_number(precision, "precision"), self._circuits)
        messages: list[str] = []
        for pub in read:
            if self._solver.state is not None:
                self._solver.state.check_width(pub.compiled.num_qubits)
            messages += pub.warnings
            messages += heavy_term_warnings(pub.observables, self._solver.truncation)
        for message in dict.fromkeys(messages):
            warnings.warn(message, stacklevel=3)
        return read

    def _session(self) -> Session:
        return Session(thread_count(self._num_threads), self._progress)

    def _estimate(self, pubs: list[Pub], session: Session) -> PrimitiveResult:
        found = estimates_by_pub(self._solver, pubs, session, self._executor, self._num_threads)
        for pub, (estimates, order) in zip(pubs, found, strict=True):
            session.finished.append(self._result(pub, estimates, order))
            session.warnings += limit_warnings(estimates, pub.precision)
        return PrimitiveResult(list(session.finished), metadata={"version": 2})

    def _result(self, pub: Pub, estimates: list[Estimate], order: np.ndarray) -> PubResult:
        table = np.array([estimate[:3] for estimate in estimates], dtype=float).reshape(-1, 3)
        evs, stds, bounds = (column[order].reshape(pub.rows.shape) for column in table.T)
        return PubResult(
            DataBin(evs=evs, stds=stds, error_bounds=bounds, shape=evs.shape),
            metadata={
                "target_precision": pub.precision,
                "circuit_metadata": pub.circuit_metadata,
                **describe(estimates, self._solver.truncation, self._solver.truncate_at),
            },
        )
