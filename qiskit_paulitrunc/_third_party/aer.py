"""Aer's private names.

Aer has no public access to a model's relaxation pass, and gives its errors only expanded, by
``to_dict``. That is slow for a device, so it serves only where an attribute is missing.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Instruction
from qiskit.circuit.library import PauliGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Kraus

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

#: The qubits that an error is for, or ``None`` if it is for all.
Qubits = tuple[int, ...] | None


class Relaxation(NamedTuple):
    """T1 and T2 in seconds and the excited population, by qubit, and the seconds in one ``dt``."""

    qubits: list[tuple[float, float, float]]
    dt: float | None


def quantum_errors(model: NoiseModel) -> dict[tuple[str, Qubits], Any]:
    """A model's quantum errors, by label or name and by qubits."""
    try:
        default, local = model._default_quantum_errors, model._local_quantum_errors
    except AttributeError:
        return {
            (name, qubits): _rebuilt_error(entry)
            for entry, qubits in _listed_errors(model)
            if entry["type"] != "roerror"
            for name in entry["operations"]
        }
    errors: dict[tuple[str, Qubits], Any] = {(name, None): e for name, e in default.items()}
    return errors | {(name, tuple(q)): e for name in local for q, e in local[name].items()}


def readout_probabilities(model: NoiseModel) -> dict[Qubits, np.ndarray]:
    """A model's readout errors by qubits: entry ``[i, j]`` is the chance to read ``i`` as ``j``."""
    try:
        errors = {None: model._default_readout_error, **model._local_readout_errors}
    except AttributeError:
        return {
            qubits: np.array(entry["probabilities"])
            for entry, qubits in _listed_errors(model)
            if entry["type"] == "roerror"
        }
    return {qubits: error.probabilities for qubits, error in errors.items() if error is not None}


def noise_passes(model: NoiseModel) -> list[Any]:
    """The transpiler passes that Aer runs on a circuit before it applies a model."""
    return _private(model, "_custom_noise_passes")


def delay_relaxation(noise_pass: Any) -> Relaxation | None:
    """The data of a pass that relaxes qubits during delays, or ``None`` for any other pass."""
    from qiskit_aer.noise import RelaxationNoisePass

    if type(noise_pass) is not RelaxationNoisePass or _private(noise_pass, "_ops") != (Delay,):
        return None
    columns = np.array([_private(noise_pass, name) for name in ("_t1s", "_t2s", "_p1s")], float)
    return Relaxation(list(zip(*columns.tolist(), strict=True)), _private(noise_pass, "_dt"))


def held_error(operation: Any) -> Any:
    """The error that an instruction made by Aer holds, or ``None``.

    An instruction that does not show its error is compiled by its definition, a Kraus channel.
    """
    if type(operation).__module__.startswith("qiskit_aer.") and operation.name == "quantum_channel":
        return getattr(operation, "_quantum_error", None)
    return None


def is_save_instruction(operation: Any) -> bool:
    """Whether an operation only tells Aer to save something."""
    return (
        "qiskit_aer" in sys.modules
        and operation.name.startswith("save_")
        and not isinstance(operation, Gate)
        and any(cls.__module__.startswith("qiskit_aer.") for cls in type(operation).__mro__)
    )


def _private(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        raise _unsupported(f"has no {type(owner).__name__}.{name}") from None


def _unsupported(what: str) -> RuntimeError:
    import qiskit_aer

    return RuntimeError(
        f"qiskit-aer {qiskit_aer.__version__} {what}, so qiskit-paulitrunc cannot read this noise "
        "model. Upgrade qiskit-paulitrunc, or install an earlier qiskit-aer."
    )


def _listed_errors(model: NoiseModel) -> Iterator[tuple[dict[str, Any], Qubits]]:
    for entry in model.to_dict()["errors"]:
        for qubits in entry.get("gate_qubits", [None]):
            yield entry, None if qubits is None else tuple(qubits)


def _rebuilt_error(entry: dict[str, Any]) -> Any:
    """An error from its entry in ``NoiseModel.to_dict``."""
    from qiskit_aer.noise import PauliLindbladError, QuantumError

    options = entry["instructions"]
    if "rates" in entry:
        return PauliLindbladError([steps[0]["params"][0] for steps in options], entry["rates"])
    width = 1 + max(qubit for steps in options for step in steps for qubit in step["qubits"])
    circuits = [QuantumCircuit(width) for _ in options]
    for circuit, steps in zip(circuits, options, strict=True):
        for step in steps:
            circuit.append(_rebuilt_operation(step["name"], step.get("params", [])), step["qubits"])
    return QuantumError(list(zip(circuits, entry["probabilities"], strict=True)))


def _rebuilt_operation(name: str, params: list[Any]) -> Instruction:
    if name == "kraus":
        return Kraus(params).to_instruction()
    if name in ("unitary", "pauli"):
        return (UnitaryGate if name == "unitary" else PauliGate)(*params)
    if standard := get_standard_gate_name_mapping().get(name):
        return standard.base_class(*params)
    raise _unsupported(f"lists an error with the unknown instruction '{name}'")
