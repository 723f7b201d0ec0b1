"""Aer's exact expectation values, on only the qubits that matter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate
from qiskit.quantum_info import DensityMatrix, PauliList, SparsePauliOp, Statevector
from qiskit.transpiler import PassManager

from .._execution.resources import default_memory
from .preparation import preparation
from .translation import Placed, translate

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel


def exact_values(
    circuit: QuantumCircuit,
    observables: Sequence[SparsePauliOp],
    *,
    noise_model: NoiseModel | None,
    readout_error: bool,
    initial_state: Any,
) -> list[float]:
    """The value of each observable after a bound circuit."""
    from qiskit_aer.noise import NoiseModel

    model = NoiseModel() if noise_model is None else noise_model
    operations = [
        *_initial_operations(initial_state, circuit.num_qubits),
        *_with_relaxation(translate(circuit, set(model.noise_instructions)), model),
    ]
    kept = _kept_qubits(operations, observables)
    position = {qubit: index for index, qubit in enumerate(kept)}
    operations = [
        (operation, tuple(position[qubit] for qubit in qubits))
        for operation, qubits in operations
        if qubits[0] in position
    ]
    mixed = bool(model.noise_instructions) or not all(
        isinstance(operation, Gate | Delay | Statevector) for operation, _ in operations
    )
    _check_fits(len(kept), mixed)
    observables = [_restricted(observable, kept) for observable in observables]
    if readout_error:
        observables = [_as_read_out(observable, model, kept) for observable in observables]
    compact = _aer_circuit(operations, len(kept), mixed)
    return _simulate(compact, observables, _renumbered(model, position), mixed)


def _initial_operations(state: Any, num_qubits: int) -> list[Placed]:
    width, operations = (num_qubits, []) if state is None else preparation(state)
    if width != num_qubits:
        raise ValueError(f"The initial state has {width} qubits, but the circuit has {num_qubits}.")
    return operations


def _with_relaxation(operations: list[Placed], model: NoiseModel) -> list[Placed]:
    """Let the model's own passes add their noise, while the qubits still have their numbers."""
    passes = model._custom_noise_passes
    if not passes or not any(isinstance(operation, Delay) for operation, _ in operations):
        return operations
    circuit = QuantumCircuit(1 + max(max(qubits) for _, qubits in operations))
    for operation, qubits in operations:
        circuit.append(operation, qubits, copy=False)
    noisy = PassManager(passes).run(circuit)
    return [(i.operation, tuple(noisy.find_bit(q).index for q in i.qubits)) for i in noisy.data]


def _kept_qubits(operations: list[Placed], observables: Sequence[SparsePauliOp]) -> list[int]:
    """Those that are observed or coupled to another. The rest cannot change a value."""
    kept = {qubit for _, qubits in operations if len(qubits) > 1 for qubit in qubits}
    for observable in observables:
        kept.update(
            np.flatnonzero((observable.paulis.x | observable.paulis.z).any(axis=0)).tolist()
        )
    return sorted(kept) or [0]


def _check_fits(num_qubits: int, mixed: bool) -> None:
    room = int(min(psutil.virtual_memory().available / 2, default_memory()))
    most = ((room // 16).bit_length() - 1) // (2 if mixed else 1)
    if num_qubits > most:
        raise ValueError(
            f"Aer cannot hold the {'density matrix' if mixed else 'state vector'} of the "
            f"{num_qubits} qubits that this pub uses: half of the free memory holds {most}. "
            "Validate on a smaller circuit, such as a patch of the lattice."
        )


def _restricted(observable: SparsePauliOp, kept: list[int]) -> SparsePauliOp:
    paulis = observable.paulis
    return SparsePauliOp(
        PauliList.from_symplectic(paulis.z[:, kept], paulis.x[:, kept]), observable.coeffs
    )


def _as_read_out(observable: SparsePauliOp, model: NoiseModel, kept: list[int]) -> SparsePauliOp:
    """Replace each measured letter with the mean of the sign that is read for each outcome."""
    for index, qubit in enumerate(kept):
        error = model._local_readout_errors.get((qubit,), model._default_readout_error)
        if error is None:
            continue
        if_plus, if_minus = error.probabilities @ [1, -1]
        x, z = observable.paulis.x.copy(), observable.paulis.z.copy()
        read = x[:, index] | z[:, index]
        x[:, index] = z[:, index] = False
        scaled = observable.coeffs * np.where(read, (if_plus - if_minus) / 2, 1)
        shifted = observable.coeffs * np.where(read, (if_plus + if_minus) / 2, 0)
        both = SparsePauliOp(observable.paulis, scaled) + SparsePauliOp(
            PauliList.from_symplectic(z, x), shifted
        )
        observable = both.simplify(atol=0, rtol=0)
    return observable


def _renumbered(model: NoiseModel, position: dict[int, int]) -> NoiseModel:
    from qiskit_aer.noise import NoiseModel

    renumbered = NoiseModel()
    for name, error in model._default_quantum_errors.items():
        renumbered.add_all_qubit_quantum_error(error, name, warnings=False)
    for name, errors in model._local_quantum_errors.items():
        for qubits, error in errors.items():
            if all(qubit in position for qubit in qubits):
                sites = [position[qubit] for qubit in qubits]
                renumbered.add_quantum_error(error, name, sites, warnings=False)
    return renumbered


def _aer_circuit(operations: list[Placed], num_qubits: int, mixed: bool) -> QuantumCircuit:
    from qiskit_aer.library import SetDensityMatrix, SetStatevector

    circuit = QuantumCircuit(num_qubits)
    for operation, qubits in operations:
        if isinstance(operation, Statevector | DensityMatrix):
            operation = SetDensityMatrix(operation) if mixed else SetStatevector(operation)
        circuit.append(operation, qubits, copy=False)
    return circuit


def _simulate(
    circuit: QuantumCircuit, observables: Sequence[SparsePauliOp], model: NoiseModel, mixed: bool
) -> list[float]:
    from qiskit_aer import AerSimulator
    from qiskit_aer.library import SaveExpectationValue

    for index, observable in enumerate(observables):
        circuit.append(SaveExpectationValue(observable, label=str(index)), circuit.qubits)
    method = "density_matrix" if mixed else "statevector"
    simulator = AerSimulator(method=method, noise_model=model, enable_truncation=False)
    result = simulator.run(circuit, shots=1).result()
    if not result.success:
        raise ValueError(f"Aer could not simulate the circuit: {result.status}")
    return [float(result.data()[str(index)]) for index in range(len(observables))]
