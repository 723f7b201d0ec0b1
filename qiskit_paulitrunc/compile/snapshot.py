"""A record of a circuit that tells quickly and exactly whether another circuit is the same.

Qiskit's own comparison has tolerances and skips fields. Only its comparison of standard gates is
used here, which is exact for numbers. Every other operation is compared attribute by attribute.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import singledispatch
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression
from qiskit.quantum_info import SparseObservable

from .gates import STANDARD_GATES, redefined_names

OnCircuit = Callable[[QuantumCircuit], object]


class Snapshot:
    """Equal to any circuit with the same meaning-bearing content as the one it was taken of."""

    def __init__(self, circuit: QuantumCircuit, labels: bool, taken: dict[int, Any]) -> None:
        """Record a circuit. ``taken`` holds, by id, the nested circuits recorded so far."""

        def nested(inner: QuantumCircuit) -> Snapshot:
            if id(inner) not in taken:
                taken[id(inner)] = (inner, Snapshot(inner, labels, taken))
            return taken[id(inner)][1]

        data = circuit.data[:]
        self._header = _header(circuit)
        self._labels = [instruction.label for instruction in data] if labels else None
        self._names = STANDARD_GATES.keys() & {instruction.name for instruction in data}
        self._redefined = redefined_names(self._names)
        self._others = [
            at
            for at, instruction in enumerate(data)
            if not instruction.is_standard_gate()
            or (self._redefined and instruction.name in self._redefined)
        ]
        self._contents = self._other_contents(data, nested)
        self._standard = self._without_others(data)
        self._symbolic = _with_expressions(self._standard) if circuit.num_parameters else []
        self._expressions = self._printed_expressions(self._standard)

    def __eq__(self, circuit: object) -> bool:
        return isinstance(circuit, QuantumCircuit) and self.matches(circuit, circuit.data[:])

    def matches(self, circuit: QuantumCircuit, data: list[CircuitInstruction]) -> bool:
        """Whether a circuit, whose instructions are ``data``, is the one recorded."""
        if len(data) != len(self._standard) + len(self._others):
            return False
        standard = self._without_others(data)
        return (
            self._standard == standard
            and self._header == _header(circuit)
            and self._expressions == self._printed_expressions(standard)
            and (self._labels is None or self._labels == [each.label for each in data])
            and self._redefined >= redefined_names(self._names)
            and self._contents == self._other_contents(data, lambda inner: inner)
        )

    def _without_others(self, data: list[CircuitInstruction]) -> list[CircuitInstruction]:
        if not self._others:
            return data
        standard, start = [], 0
        for stop in (*self._others, len(data)):
            standard += data[start:stop]
            start = stop + 1
        return standard

    def _other_contents(self, data: list[CircuitInstruction], on_circuit: OnCircuit) -> list[Any]:
        frozen: dict[int, tuple[object, object]] = {}
        contents = []
        for at in self._others:
            instruction = data[at]
            operation = instruction.operation
            if id(operation) not in frozen:
                frozen[id(operation)] = (operation, _freeze(operation, on_circuit))
            contents.append((instruction.qubits, instruction.clbits, frozen[id(operation)][1]))
        return contents

    def _printed_expressions(self, standard: list[CircuitInstruction]) -> list[str]:
        """Qiskit compares an expression's constants with a tolerance, but prints them in full."""
        return [str(value) for at in self._symbolic for value in standard[at].params]


def _header(circuit: QuantumCircuit) -> tuple[object, ...]:
    phase = circuit.global_phase
    return circuit.qubits, circuit.clbits, circuit.num_parameters, phase, str(phase)


def _with_expressions(instructions: list[CircuitInstruction]) -> list[int]:
    """The positions of the gates with a symbolic angle that is more than a parameter."""
    return [
        at
        for at, instruction in enumerate(instructions)
        if instruction.is_parameterized()
        for value in instruction.params
        if type(value) is not float and not isinstance(value, Parameter)
    ]


@singledispatch
def _freeze(value: Any, on_circuit: OnCircuit) -> object:
    """An immutable copy of a value, with ``on_circuit`` applied to the circuits in it."""
    attributes = getattr(value, "__dict__", None)
    if attributes and not getattr(value, "__slots__", None):
        return type(value), _freeze(attributes, on_circuit)
    try:
        return type(value), pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return object()  # Equal to nothing, so its circuit is compiled every time.


def _freeze_constant(value: Any, on_circuit: OnCircuit) -> object:
    return value


def _freeze_sequence(values: Any, on_circuit: OnCircuit) -> object:
    return [v if type(v) in _CONSTANTS else _freeze(v, on_circuit) for v in values]


def _freeze_dict(values: dict, on_circuit: OnCircuit) -> object:
    return list(values), _freeze_sequence(values.values(), on_circuit)


def _freeze_array(array: np.ndarray, on_circuit: OnCircuit) -> object:
    content = _freeze_sequence(array.flat, on_circuit) if array.dtype.hasobject else array.tobytes()
    return array.shape, array.dtype, content


_CONSTANTS = frozenset(
    {type(None), bool, int, float, complex, str, bytes, range, type, FunctionType}
    | {BuiltinFunctionType}
)
for _constant in _CONSTANTS:
    _freeze.register(_constant, _freeze_constant)
_freeze.register(list, _freeze_sequence)
_freeze.register(tuple, _freeze_sequence)
_freeze.register(dict, _freeze_dict)
_freeze.register(np.ndarray, _freeze_array)
_freeze.register(ParameterExpression, lambda expression, _: (str(expression), expression))
_freeze.register(SparseObservable, lambda terms, _: (terms.num_qubits, terms.to_sparse_list()))
_freeze.register(QuantumCircuit, lambda circuit, on_circuit: on_circuit(circuit))
