"""A snapshot of an Aer noise model."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from qiskit.circuit import Delay
from qiskit.utils import apply_prefix

from ..engine.program import CHANNEL, Op
from .channels import ChannelConverter
from .nodes import Qubits
from .transfer import shrinking_matrix

if TYPE_CHECKING:
    from qiskit.providers import BackendV2
    from qiskit_aer.noise import NoiseModel


class _Error(NamedTuple):
    """An error's operations on qubits 0, 1, ..., or the reason why it cannot be simulated."""

    num_qubits: int
    ops: tuple[Op, ...]
    refusal: str = ""


class _Relaxation(NamedTuple):
    """T1 and T2 in seconds and the excited population, by qubit, and the seconds in one ``dt``."""

    qubits: list[tuple[float, float, float]]
    dt: float | None


class Noise:
    """The errors of a noise model as transfer matrices, looked up by Aer's rules.

    Aer offers no public access to a model's relaxation pass, nor to its errors short of expanding
    them, so this class reads the model's attributes.
    """

    def __init__(self, noise_model: NoiseModel, readout_error: bool = False) -> None:
        from qiskit_aer.noise import NoiseModel

        if not isinstance(noise_model, NoiseModel):
            raise TypeError(
                f"noise_model must be a qiskit_aer NoiseModel, not {type(noise_model).__name__}."
            )
        converter = ChannelConverter()
        self._errors = {
            key: _convert(error, converter) for key, error in _quantum_errors(noise_model).items()
        }
        self._relaxations = [_relaxation(each) for each in noise_model._custom_noise_passes]
        self._readout = _readout_matrices(noise_model) if readout_error else {}
        #: The labels and names that have an error.
        self.names = frozenset(name for name, _ in self._errors)
        #: Those of them with an error on several qubits.
        self.wide_names = frozenset(
            name for (name, _), error in self._errors.items() if error.num_qubits > 1
        )
        #: Whether this is a device's model, in which no multi-qubit gate is meant to be ideal.
        self.of_device = bool(self._relaxations and self.wide_names)

    def error_ops(self, name: str, qubits: Qubits) -> list[Op]:
        """The error of the instruction with this label or name: its local one, else the default."""
        error = self._errors.get((name, qubits)) or self._errors.get((name, None))
        if error is None:
            return []
        if error.refusal:
            raise ValueError(f"The noise model's error for '{name}': {error.refusal}")
        if error.num_qubits > len(qubits):
            raise ValueError(
                f"The noise model has a {error.num_qubits}-qubit error for '{name}', "
                f"which acts on {len(qubits)}."
            )
        return place_ops(error.ops, qubits)

    def relaxation_ops(self, delay: Delay, qubit: int) -> list[Op]:
        """The thermal relaxation of a qubit during a delay."""
        ops = []
        for relaxation in self._relaxations:
            if qubit >= len(relaxation.qubits):
                raise ValueError(f"The noise model's device has no qubit {qubit} to delay.")
            t1, t2, excited = relaxation.qubits[qubit]
            seconds = _seconds(delay, relaxation.dt)
            kept, coherence = math.exp(-seconds / t1), math.exp(-seconds / min(t2, 2 * t1))
            if coherence < 1:
                shift = (1 - kept) * (1 - 2 * excited)
                matrix = shrinking_matrix((coherence, kept, coherence), (0.0, shift, 0.0))
                ops.append(Op(CHANNEL, (qubit,), matrix=matrix))
        return ops

    def readout_ops(self, num_qubits: int) -> list[Op]:
        """For each qubit, the map from a measured Pauli to the mean of its misread outcome."""
        default = self._readout.get(None)
        matrices = [self._readout.get(qubit, default) for qubit in range(num_qubits)]
        return [Op(CHANNEL, (q,), matrix=m) for q, m in enumerate(matrices) if m is not None]


def backend_noise_model(backend: BackendV2) -> NoiseModel:
    """The model that an Aer simulator was given, or else the one of a backend's calibration."""
    from qiskit.providers import BackendV2
    from qiskit_aer.noise import NoiseModel

    if not isinstance(backend, BackendV2):
        raise TypeError(f"backend must be a Qiskit BackendV2, not {type(backend).__name__}.")
    own = getattr(backend.options, "noise_model", None)
    return own if isinstance(own, NoiseModel) else NoiseModel.from_backend(backend)


def copied_model(noise_model: NoiseModel) -> NoiseModel:
    """A copy that shares the errors: a model never changes those, and they take seconds to copy."""
    return copy.deepcopy(noise_model, {id(e): e for e in _quantum_errors(noise_model).values()})


def _quantum_errors(noise_model: NoiseModel) -> dict[tuple[str, Qubits | None], Any]:
    """By label and qubits, which are ``None`` for an error on all."""
    errors = {(name, None): error for name, error in noise_model._default_quantum_errors.items()}
    local = noise_model._local_quantum_errors
    return errors | {(name, tuple(q)): e for name in local for q, e in local[name].items()}


def place_ops(ops: tuple[Op, ...], qubits: Qubits) -> list[Op]:
    """Move operations from qubit ``i`` to ``qubits[i]``."""
    return [Op(op.kind, tuple([qubits[q] for q in op.qubits]), *op[2:]) for op in ops]


def _convert(error: Any, converter: ChannelConverter) -> _Error:
    try:
        return _Error(error.num_qubits, converter.error(error))
    except ValueError as refusal:
        return _Error(error.num_qubits, (), str(refusal))


def _relaxation(noise_pass: Any) -> _Relaxation:
    from qiskit_aer.noise import RelaxationNoisePass

    if type(noise_pass) is not RelaxationNoisePass or noise_pass._ops != (Delay,):
        raise ValueError(
            f"The noise model has a custom {type(noise_pass).__name__}, which is not supported. "
            "Run that pass on the circuit instead."
        )
    columns = np.array([noise_pass._t1s, noise_pass._t2s, noise_pass._p1s], dtype=float)
    return _Relaxation(list(zip(*columns.tolist(), strict=True)), noise_pass._dt)


def _seconds(delay: Delay, dt: float | None) -> float:
    try:
        duration = float(delay.duration)
    except TypeError:
        raise ValueError(
            f"Relaxation needs the duration of each 'delay' as a number, not {delay.duration}. "
            "Bind it with assign_parameters(), or resolve it by scheduling the circuit."
        ) from None
    if not 0 <= duration < math.inf:
        raise ValueError(f"A 'delay' has the duration {duration}.")
    if delay.unit != "dt":
        return apply_prefix(duration, delay.unit)
    if dt is None:
        raise ValueError("A 'delay' is in units of dt, but the noise model's device has no dt.")
    return duration * dt


def _readout_matrices(noise_model: NoiseModel) -> dict[int | None, np.ndarray]:
    """The readout map by qubit, with the default under ``None``."""
    errors = dict(noise_model._local_readout_errors)
    if noise_model._default_readout_error is not None:
        errors[None,] = noise_model._default_readout_error
    matrices = {}
    for qubits, error in errors.items():
        if error.number_of_qubits > 1:
            raise ValueError(
                f"The readout error on qubits {qubits} is correlated, which is not supported. "
                "Give each qubit its own ReadoutError, or leave readout_error off."
            )
        zero, one = np.diag(error.probabilities).tolist()
        matrices[qubits[0]] = shrinking_matrix((zero + one - 1,) * 3, (zero - one,) * 3)
    return matrices
