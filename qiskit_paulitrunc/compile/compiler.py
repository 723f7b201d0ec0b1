"""Nodes as the operations of a program."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression

from ..engine.garbage import collector_paused
from ..engine.program import BARRIER, CHANNEL, ROTATION, UNITARY, Op, Program, Z
from . import nodes as nd
from .angles import AngleMap
from .channels import ChannelConverter
from .gates import GATES, PLAIN_ROTATIONS, gate_rotations
from .lowering import Lowering
from .nodes import Angle, Node, Qubits, checked_angle
from .noise import Noise, place_ops
from .synthesis import matrix_rotations, nearest_unitary
from .transfer import conjugation_matrices, shrinking_matrix, without_dust

_UNITARY_BATCH = 256


@dataclass(frozen=True, eq=False)
class CompiledCircuit:
    """A snapshot of a circuit: its program, its parameters and what its user should be told."""

    program: Program
    num_qubits: int
    parameters: tuple[Parameter, ...]
    warnings: tuple[str, ...]
    _angle_map: AngleMap = field(repr=False)

    def angles(self, values: np.ndarray) -> np.ndarray:
        """The angle of each slot, ``(..., num_slots)``, for values ``(..., len(parameters))``."""
        return self._angle_map.angles(values)

    def pull_back(self, values: np.ndarray, slot_gradient: np.ndarray) -> np.ndarray:
        """The gradient by parameter at one set of values, from the gradient by slot."""
        return self._angle_map.pull_back(values, slot_gradient)


@collector_paused()
def compile_circuit(circuit: QuantumCircuit, noise: Noise | None = None) -> CompiledCircuit:
    """Compile a circuit, with the errors of ``noise`` if given.

    Raises:
        ValueError: If an instruction is not supported, or the circuit is past a limit.
    """
    body = Lowering(noise.names if noise else frozenset()).circuit(circuit)
    emitter = _Emitter(noise)
    nodes = nd.unroll(body, circuit.num_qubits, circuit.num_clbits)
    emitter.emit(nodes)
    emitter.fill_in_unitaries()
    warnings = (*emitter.drop_final_measurements(), *emitter.noise_warnings(nodes))
    ops = emitter.ops + (noise.readout_ops(circuit.num_qubits) if noise else [])
    parameters = tuple(circuit.parameters)
    program = Program(circuit.num_qubits, ops, len(emitter.expressions))
    return CompiledCircuit(
        program, circuit.num_qubits, parameters, warnings, AngleMap(emitter.expressions, parameters)
    )


class _UnitaryRotations(Sequence[Op]):
    """The rotations of a two-qubit matrix, worked out on first use."""

    def __init__(self, matrix: np.ndarray, qubits: Qubits) -> None:
        self._matrix, self._qubits = matrix, qubits
        self._found: list[Op] = []

    @property
    def _ops(self) -> list[Op]:
        if not self._found:
            rotations = nd.place(matrix_rotations(self._matrix), self._qubits)
            self._found = [Op(ROTATION, *rotation) for rotation in rotations if rotation.qubits]
        return self._found

    def __len__(self) -> int:
        return len(self._ops)

    def __getitem__(self, index: Any) -> Any:
        return self._ops[index]

    def __iter__(self) -> Iterator[Op]:
        return iter(self._ops)


class _Emitter:
    """Collects the operations of one circuit, and the expression of each slot."""

    def __init__(self, noise: Noise | None) -> None:
        self.ops: list[Op] = []
        self.expressions: list[ParameterExpression] = []
        self._noise = noise
        self._channels = ChannelConverter()
        self._reset_matrix = shrinking_matrix((0.0, 0.0, 0.0), (0.0, 1.0, 0.0))
        self._fixed_gates: dict[tuple[str, Qubits], list[Op]] = {}
        self._errors: dict[tuple[str, Qubits], list[Op]] = {}
        self._relaxations: dict[object, list[Op]] = {}
        self._unitaries: list[int] = []
        #: The positions of the operations that measurements and delays gave, and which it was.
        self._idle: dict[int, int] = {}

    def emit(self, nodes: list[Node]) -> None:
        """Append the operations of unrolled nodes. The commonest cases are written out."""
        ops, fixed, errors, plain = self.ops, self._fixed_gates, self._errors, PLAIN_ROTATIONS
        gate, site, new = nd.GATE, nd.SITE, tuple.__new__
        others: dict[int, Callable[..., None]] = {
            nd.PAULI: self._rotation,
            nd.MATRIX: self._unitary,
            nd.BARRIER_NODE: lambda qubits, *_: ops.append(Op(BARRIER, qubits)),
            nd.MEASURE: self._measure,
            nd.RESET: self._reset,
            nd.DELAY: self._delay,
            nd.CHANNEL_NODE: self._channel,
            nd.CLASSICAL: lambda *_: None,
        }
        for kind, qubits, name, data in nodes:
            if kind == site:
                ops += errors.get((name, qubits)) or self._error(name, qubits)
            elif kind != gate:
                others[kind](qubits, name, data)
            elif not data:
                ops += fixed.get((name, qubits)) or self._fixed_gate(name, qubits)
            elif name not in plain:
                self._gate(name, data, qubits)
            elif type(angle := data[0]) is float and angle - angle == 0:
                ops.append(new(Op, (ROTATION, qubits, plain[name], angle, -1, None, ())))
            else:
                self._rotation(qubits, plain[name], angle)

    def _gate(self, name: str, params: Sequence[Angle], qubits: Qubits) -> None:
        params = [checked_angle(value, qubits) for value in params]
        for rotation in gate_rotations(name, params, qubits):
            self._rotation(*rotation)

    def _fixed_gate(self, name: str, qubits: Qubits) -> list[Op]:
        ops = [Op(ROTATION, *each) for each in gate_rotations(name, (), qubits) if each.qubits]
        self._fixed_gates[name, qubits] = ops
        return ops

    def _rotation(self, qubits: Qubits, letters: tuple[int, ...], angle: Angle) -> None:
        if not qubits:
            return
        angle = checked_angle(angle, qubits)
        if type(angle) is float:
            self.ops.append(Op(ROTATION, qubits, letters, angle))
        else:
            self.ops.append(Op(ROTATION, qubits, letters, 0.0, len(self.expressions)))
            self.expressions.append(angle)

    def _unitary(self, qubits: Qubits, _: None, matrix: np.ndarray) -> None:
        self._unitaries.append(len(self.ops))
        self.ops.append(Op(UNITARY, qubits, matrix=matrix))

    def fill_in_unitaries(self) -> None:
        """Replace the matrix of each two-qubit gate with its transfer matrix, in batches."""
        sources = {id(self.ops[at].matrix): self.ops[at].matrix for at in self._unitaries}
        keys = list(sources)
        converted: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for start in range(0, len(keys), _UNITARY_BATCH):
            batch = keys[start : start + _UNITARY_BATCH]
            matrices = nearest_unitary(np.array([sources[key] for key in batch], dtype=complex))
            transfers = without_dust(conjugation_matrices(matrices))
            converted.update(zip(batch, zip(matrices, transfers, strict=True), strict=True))
        for at in self._unitaries:
            op = self.ops[at]
            matrix, transfer = converted[id(op.matrix)]
            rotations = _UnitaryRotations(matrix, op.qubits)
            self.ops[at] = Op(UNITARY, op.qubits, matrix=transfer, rotations=rotations)

    def _error(self, name: str | None, qubits: Qubits) -> list[Op]:
        if name is None or self._noise is None:
            return []
        if (name, qubits) not in self._errors:
            self._errors[name, qubits] = self._noise.error_ops(name, qubits)
        return self._errors[name, qubits]

    def _measure(self, qubits: Qubits, name: str | None, _: object) -> None:
        self._append_idle(nd.MEASURE, [*self._error(name, qubits), Op(CHANNEL, qubits, (Z,), 0.0)])

    def _reset(self, qubits: Qubits, name: str | None, _: object) -> None:
        self.ops += [Op(CHANNEL, qubits, matrix=self._reset_matrix), *self._error(name, qubits)]

    def _delay(self, qubits: Qubits, name: str | None, data: Any) -> None:
        if self._noise is None:
            return
        delay = data[0]
        key = (qubits, repr(delay.duration), delay.unit)
        if key not in self._relaxations:
            self._relaxations[key] = self._noise.relaxation_ops(delay, qubits[0])
        self._append_idle(nd.DELAY, self._error(name, qubits) + self._relaxations[key])

    def _append_idle(self, kind: int, ops: list[Op]) -> None:
        self._idle.update(dict.fromkeys(range(len(self.ops), len(self.ops) + len(ops)), kind))
        self.ops += ops

    def _channel(self, qubits: Qubits, _: None, data: Any) -> None:
        self.ops += place_ops(self._channels.instruction(data[0]), qubits)

    def drop_final_measurements(self) -> list[str]:
        """Drop each measurement that only barriers, delays and measurements follow, and those."""
        first = next((at for at, kind in self._idle.items() if kind == nd.MEASURE), len(self.ops))
        busy: set[int] = set()
        trailing: dict[int, list[int]] = {}
        dropped: set[int] = set()
        for at in reversed(range(first, len(self.ops))):
            kind, qubits = self.ops[at][:2]
            if at in self._idle and qubits[0] not in busy:
                trailing.setdefault(qubits[0], []).append(at)
                if self._idle[at] == nd.MEASURE:
                    dropped.update(trailing.pop(qubits[0]))
            elif kind != BARRIER:
                busy.update(qubits)
        if not dropped:
            return []
        self.ops = [op for at, op in enumerate(self.ops) if at not in dropped]
        return [
            "The circuit's final measurements were dropped: the observable is evaluated on the "
            "state before them. Call remove_final_measurements() to silence this warning."
        ]

    def noise_warnings(self, nodes: list[Node]) -> list[str]:
        """Say so if the model's errors went unused, or its device lacks a multi-qubit gate."""
        if self._noise is None:
            return []
        used = {name for (name, _), ops in self._errors.items() if ops} - {"measure", "reset"}
        widths = (len(op.qubits) for op in self.ops if op.kind in (ROTATION, UNITARY))
        names, wide = self._noise.names - {"measure", "reset"}, self._noise.wide_names
        if names and not used and any(widths):
            subject = "no gate of the circuit"
        elif wide and used.isdisjoint(wide) and any(width > 1 for width in widths):
            subject, names = "no multi-qubit gate of the circuit", wide
        elif self._noise.of_device and (ideal := self._first_ideal_link(nodes)):
            subject, names = f"only some multi-qubit gates, and not {ideal}", wide
        else:
            return []
        return [
            f"The noise model matches {subject}: it has errors for "
            f"{sorted(names)}. Transpile the circuit for the device's gates and qubits."
        ]

    def _first_ideal_link(self, nodes: list[Node]) -> str | None:
        """Describe the first multi-qubit gate that takes no error, if there is one.

        An error follows its gate: one node for a gate of the table, and any number for another.
        """
        found, composite = None, False
        noisy: Qubits = ()
        for kind, qubits, name, _ in reversed(nodes):
            if kind == nd.SITE:
                noisy, composite = qubits if self._errors[name, qubits] else (), name not in GATES
            elif kind < nd.SITE and len(qubits) > 1:
                if qubits != noisy and not (composite and set(qubits) <= set(noisy)):
                    found = f"{repr(name) if kind == nd.GATE else 'the one'} on qubits {qubits}"
                noisy = noisy if composite else ()
        return found
