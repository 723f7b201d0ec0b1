"""Slow, readable statements of what the engines compute. They share no code with them."""

import math
from functools import cache, reduce

import numpy as np
from qiskit.quantum_info import Kraus, Operator, Pauli, SparsePauliOp, pauli_basis


def truncation_layers(circuit, truncate_at):
    """The circuit's instructions as ``(instructions, truncates)``, in time order."""
    items = [(i.operation, [circuit.find_bit(q).index for q in i.qubits]) for i in circuit.data]
    if truncate_at == "barriers":
        layers = [[]]
        for operation, qubits in items:
            if operation.name == "barrier":
                layers.append([])
            else:
                layers[-1].append((operation, qubits))
        return [(layer, index > 0) for index, layer in enumerate(filter(None, layers))]
    items = [item for item in items if item[0].name != "barrier"]
    layers, taken, first = [], set(), True
    for start, (_, qubits) in enumerate(items):
        if start in taken:
            continue
        members, singles = [start], []
        for later in range(start + 1, len(items) if len(qubits) == 2 else 0):
            others = set(items[later][1])
            if others == set(qubits):
                members, singles = members + singles + [later], []
            elif others < set(qubits):
                singles.append(later)
            elif others & set(qubits):
                break
        taken.update(members)
        layers.append(([items[index] for index in members], len(qubits) > 1 and not first))
        first &= len(qubits) == 1
    return layers


@cache
def _basis(num_qubits):
    paulis = pauli_basis(num_qubits)
    return paulis.to_matrix(array=True), (paulis.x | paulis.z).sum(axis=1)


def _without_heavy(matrix, max_weight):
    matrices, weights = _basis(round(math.log2(len(matrix))))
    light = matrices[weights <= max_weight]
    return np.tensordot(np.einsum("pij,ji->p", light, matrix) / len(matrix), light, 1)


def truncated_matrix(circuit, observable, max_weight, truncate_at="blocks"):
    """The paper's rule on dense matrices, for one- and two-qubit operations and Pauli rotations."""
    identity = Operator(np.eye(2**circuit.num_qubits))
    matrix = _without_heavy(SparsePauliOp(observable).to_matrix(), max_weight)
    for layer, truncates in reversed(truncation_layers(circuit, truncate_at)):
        for operation, qubits in reversed(layer):
            krauses = [identity.compose(k, qubits).data for k in Kraus(operation).data]
            matrix = sum(k.conj().T @ matrix @ k for k in krauses)
        if truncates:
            matrix = _without_heavy(matrix, max_weight)
    return matrix


def truncated_value(circuit, observable, max_weight, truncate_at="blocks"):
    return truncated_matrix(circuit, observable, max_weight, truncate_at)[0, 0].real


def twin(circuit, observable, max_weight=None, min_abs_coeff=0.0):
    """The sparse engine on a dict, for a circuit of Pauli rotations such as rx and rzz.

    Returns the final terms by label, and the 1-norm of those dropped.
    """
    terms, lost = {label: c.real for label, c in observable.to_list()}, 0.0

    def drop(doomed):
        nonlocal lost
        lost += sum(abs(terms.pop(label)) for label in list(terms) if doomed(label))

    def heavy(label):
        return max_weight is not None and len(label.replace("I", "")) > max_weight

    drop(heavy)
    for layer, truncates in reversed(truncation_layers(circuit, "blocks")):
        for operation, qubits in reversed(layer):
            letters = ["I"] * circuit.num_qubits
            for letter, qubit in zip(operation.name[1:].upper(), qubits, strict=True):
                letters[-1 - qubit] = letter
            terms = _rotated(terms, Pauli("".join(letters)), operation.params[0])
            drop(lambda label: abs(terms[label]) < max(min_abs_coeff, 1e-14))  # noqa: B023
        if truncates:
            drop(heavy)
    return terms, lost


def _rotated(terms, generator, angle):
    rotated = {}
    for label, coeff in terms.items():
        parts = [(label, coeff)]
        if generator.anticommutes(Pauli(label)):
            product = 1j * (generator @ Pauli(label))
            sign = -1 if product.phase else 1
            parts = [(label, math.cos(angle) * coeff)]
            parts.append((product.to_label().lstrip("-"), sign * math.sin(angle) * coeff))
        for key, value in parts:
            rotated[key] = rotated.get(key, 0.0) + value
    return rotated


def product_matrix(bloch):
    """The density matrix of Bloch vectors, one row for each qubit."""
    singles = [SparsePauliOp(list("IXYZ"), [1, *row]).to_matrix() / 2 for row in bloch]
    return reduce(np.kron, singles[::-1])
