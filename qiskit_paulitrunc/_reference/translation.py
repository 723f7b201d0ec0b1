"""A bound circuit as matrices and channels that each of Aer's dense methods accepts.

Every gate becomes a matrix labelled with the gate's own label or name, which is how Aer finds its
noise. Transpiling instead would approximate some matrices and move the noise to other gates.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit import circuit as qc
from qiskit.circuit import library
from qiskit.quantum_info import Clifford, Kraus, Operator
from qiskit.synthesis import QDrift, synth_permutation_basic

#: The label of a gate that takes no noise.
IDEAL = "qiskit_paulitrunc.ideal"
_MAX_MATRIX_QUBITS = 10

Placed = tuple[Any, tuple[int, ...]]


def translate(circuit: QuantumCircuit, noisy: Collection[str]) -> list[Placed]:
    """Operations and their qubits, without final measurements and the delays after those."""
    with_phases = _Translator(noisy).circuit(circuit, range(circuit.num_qubits), True)
    operations = [(operation, qubits) for operation, qubits in with_phases if qubits]
    last_use = {
        qubit: at
        for at, (operation, qubits) in enumerate(operations)
        for qubit in qubits
        if not isinstance(operation, qc.Measure | qc.Delay)
    }
    finished: set[int] = set()
    translated: list[Placed] = []
    for at, (operation, qubits) in enumerate(operations):
        if not isinstance(operation, qc.Measure):
            translated += [(operation, qubits)] if finished.isdisjoint(qubits) else []
        elif at > last_use.get(qubits[0], -1):
            finished.add(qubits[0])
        else:
            dephasing = Kraus([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]).to_instruction()
            translated += [(labelled(np.eye(2), "measure"), qubits), (dephasing, qubits)]
    return translated


def labelled(matrix: np.ndarray, label: str = IDEAL) -> library.UnitaryGate:
    """A matrix as a gate that takes the noise of ``label``.

    It is copied because Aer reads a read-only array, such as a standard gate's, transposed.
    """
    return library.UnitaryGate(np.array(matrix), label=label, check_input=False)


class _Translator:
    def __init__(self, noisy: Collection[str]) -> None:
        self._noisy = noisy
        self._syntheses: dict[int, Any] = {}

    def circuit(
        self, circuit: QuantumCircuit, qubits: Sequence[int], noise: bool
    ) -> Iterator[Placed]:
        for instruction in circuit.data:
            if isinstance(instruction.operation, qc.BreakLoopOp | qc.ContinueLoopOp):
                return
            sites = tuple(qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits)
            yield from self._operation(instruction.operation, sites, noise)
        if circuit.global_phase:
            yield labelled(np.exp([[1j * float(circuit.global_phase)]])), ()

    def _operation(self, operation: Any, qubits: tuple[int, ...], noise: bool) -> Iterator[Placed]:
        if str(type(operation).__module__).startswith("qiskit_ibm_runtime."):
            plain = {"MidCircuitMeasure": qc.Measure(), "MidCircuitReset": qc.Reset()}
            operation = plain.get(type(operation).__name__, operation)
        label = (getattr(operation, "label", None) or operation.name) if noise else IDEAL
        if isinstance(operation, qc.Barrier | qc.Store):
            return
        if isinstance(operation, qc.Reset) and not noise:
            yield Kraus(operation).to_instruction(), qubits
        elif operation.name == "kraus" and _is_channel(operation):
            copies = [np.array(matrix) for matrix in operation.params]
            yield qc.Instruction("kraus", len(qubits), 0, copies), qubits
        elif isinstance(operation, qc.Measure | qc.Reset | qc.Delay) or _is_channel(operation):
            yield operation, qubits
        elif (matrix := self._matrix(operation, noise)) is not None:
            yield labelled(matrix, label), qubits
        else:
            inherits = noise and label not in self._noisy and _passes_noise_on(operation)
            for part in self._parts(operation):
                yield from self.circuit(part, qubits, inherits)
            if label in self._noisy:
                yield labelled(np.eye(2 ** len(qubits)), label), qubits

    def _matrix(self, operation: Any, noise: bool) -> np.ndarray | None:
        """The matrix of an operation, unless its parts say better what it does."""
        if type(operation) is qc.ControlledGate and isinstance(
            operation.base_gate, library.UnitaryGate
        ):
            control = qc.ControlModifier(operation.num_ctrl_qubits, operation.ctrl_state)
            operation = qc.AnnotatedOperation(operation.base_gate, control)
        if isinstance(operation, qc.AnnotatedOperation):
            return self._annotated_matrix(operation)
        if (
            hasattr(operation, "__array__")
            and operation.num_qubits <= _MAX_MATRIX_QUBITS
            and not isinstance(operation, library.PauliEvolutionGate)
            and not (noise and self._noisy and _has_open_control(operation))
        ):
            return operation.to_matrix()
        return None

    def _annotated_matrix(self, operation: qc.AnnotatedOperation) -> np.ndarray:
        if operation.num_qubits > _MAX_MATRIX_QUBITS:
            raise ValueError(
                f"Aer cannot check an annotated operation on more than {_MAX_MATRIX_QUBITS} qubits."
            )
        width = operation.base_op.num_qubits
        base = Operator(np.eye(2**width))
        for gate, qubits in self._operation(operation.base_op, tuple(range(width)), False):
            base = base.compose(gate, list(qubits)) if qubits else base * gate.to_matrix().item()
        return Operator(qc.AnnotatedOperation(labelled(base.data), operation.modifiers)).data

    def _parts(self, operation: Any) -> list[QuantumCircuit]:
        """The circuits that an operation runs in turn."""
        match operation:
            case qc.ForLoopOp():
                return _iterations(operation)
            case qc.BoxOp():
                return list(operation.blocks)
            case library.PauliEvolutionGate(synthesis=QDrift()) if (
                operation._definition is not None
            ):
                return [operation.definition]
            case library.PauliEvolutionGate():
                return [copy.deepcopy(operation.synthesis, self._syntheses).synthesize(operation)]
            case library.Initialize(params=[complex(), _, *_]):
                return [_initialization(operation)]
            case library.PermutationGate():
                return [synth_permutation_basic(operation.pattern)]
            case Clifford():
                return [operation.to_circuit()]
        if getattr(operation, "definition", None) is None:
            raise ValueError(
                f"Aer cannot give an exact value for the instruction '{operation.name}'."
            )
        return [operation.definition]


def _iterations(loop: qc.ForLoopOp) -> list[QuantumCircuit]:
    values, parameter, body = loop.params
    jumps = [each.name for each in body.data if each.name in ("break_loop", "continue_loop")]
    values = values[:1] if jumps[:1] == ["break_loop"] else values
    if isinstance(parameter, qc.Parameter) and parameter in body.parameters:
        return [body.assign_parameters({parameter: value}) for value in values]
    return [body] * len(values)


def _initialization(operation: library.Initialize) -> QuantumCircuit:
    """Resets, then a matrix whose first column is the state: the definition may approximate it."""
    if operation.num_qubits > _MAX_MATRIX_QUBITS:
        return operation.definition
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.reset(circuit.qubits)
    completed = np.linalg.qr(np.array(operation.params)[:, None], mode="complete").Q
    circuit.unitary(completed, circuit.qubits)
    return circuit


def _is_channel(operation: Any) -> bool:
    return operation.name in ("kraus", "quantum_channel") and not isinstance(operation, qc.Gate)


def _has_open_control(operation: Any) -> bool:
    return isinstance(operation, qc.ControlledGate) and (
        operation.ctrl_state + 1 < 1 << operation.num_ctrl_qubits
    )


def _passes_noise_on(operation: Any) -> bool:
    """Whether Aer, or a user preparing the circuit for Aer, would replace it with its parts."""
    if isinstance(operation, library.Initialize | library.StatePreparation):
        return len(operation.params) == 1 or not isinstance(operation.params[0], complex)
    from_library = getattr(operation, "base_class", type(operation)).__module__.startswith(
        ("qiskit.circuit.library", "qiskit.quantum")
    )
    return _has_open_control(operation) or not (
        from_library or type(operation) is qc.ControlledGate
    )
