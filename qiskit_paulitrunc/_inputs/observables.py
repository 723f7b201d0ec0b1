"""Qiskit's observables as packed Pauli terms, and back."""

from __future__ import annotations

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import numpy as np
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from ..engine.paulis import Terms, pack, unpack

#: The most Pauli terms that the projectors of one observable may expand to.
MAX_PROJECTOR_TERMS = 2**22
#: An imaginary part this small beside the largest coefficient is a rounding error.
_HERMITIAN_TOLERANCE = 1e-12
_PHASES = np.array([1, -1j, -1, 1j])
_FEW_TERMS = 256


def observable_terms(observable: Any, num_qubits: int) -> Terms:
    """One observable as distinct Pauli strings with real, non-zero coefficients.

    No coefficient is dropped for being small.

    Raises:
        ValueError: If it is not Hermitian, finite, numeric and on ``num_qubits`` qubits, or if
            its projectors expand to more than ``MAX_PROJECTOR_TERMS`` terms.
    """
    keys, coeffs = _raw_terms(observable, num_qubits)
    scale = np.abs(coeffs).max(initial=0.0)
    if not scale < np.inf:
        raise ValueError("The observable has a coefficient that is NaN or infinite.")
    keys, coeffs = _merged(keys, coeffs)
    if np.count_nonzero(coeffs.imag) and np.abs(coeffs.imag).max() > _HERMITIAN_TOLERANCE * scale:
        raise ValueError(
            "The observable is not Hermitian: a Pauli term has the complex coefficient "
            f"{coeffs[np.abs(coeffs.imag).argmax()]}."
        )
    real = coeffs.real.copy()
    if np.count_nonzero(real) == len(real):
        return Terms(keys, real)
    return Terms(keys[real != 0], real[real != 0])


def observable_array(observables: Any, num_qubits: int) -> np.ndarray:
    """An object array of ``Terms``, shaped as ``ObservablesArray.coerce`` would shape it."""
    if isinstance(observables, ObservablesArray):
        observables = observables.sparse_observables_array()
    shape, items = _flatten(observables)
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = observable_terms(item, num_qubits)
    return array.reshape(shape)


def to_sparse_pauli_op(terms: Terms, num_qubits: int) -> SparsePauliOp:
    """Terms as a Qiskit operator. No terms give zero times the identity."""
    if not len(terms.coeffs):
        return SparsePauliOp("I" * num_qubits, 0.0)
    x, z = unpack(terms.keys, num_qubits)
    return SparsePauliOp(PauliList.from_symplectic(z, x), terms.coeffs)


def _flatten(nested: Any) -> tuple[tuple[int, ...], list[Any]]:
    if isinstance(nested, np.ndarray):
        return nested.shape, nested.ravel().tolist()
    if not isinstance(nested, list | tuple | PauliList):
        return (), [nested]
    parts = [_flatten(part) for part in nested]
    shapes = {shape for shape, _ in parts} or {()}
    if len(shapes) > 1:
        raise ValueError("The nested lists of observables are ragged: their lengths differ.")
    return (len(parts), *shapes.pop()), [item for _, items in parts for item in items]


def _merged(keys: np.ndarray, coeffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the coefficients of equal keys, which keep the order of their first appearance."""
    rows = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    if len(rows) <= _FEW_TERMS and len(set(rows.tolist())) == len(rows):
        return keys, coeffs
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    sums = np.bincount(inverse, coeffs.real) + 1j * np.bincount(inverse, coeffs.imag)
    order = np.argsort(first)
    return keys[first[order]], sums[order]


def _check_width(width: int, num_qubits: int) -> None:
    if width != num_qubits:
        raise ValueError(
            f"The observable is on {width} qubits, but the circuit has {num_qubits}. If the "
            "circuit was transpiled, use observable.apply_layout(circuit.layout)."
        )


def _numeric(coeffs: Any) -> np.ndarray:
    try:
        return np.asarray(coeffs, dtype=complex)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            "The observable has parameterised or non-numeric coefficients. "
            "Bind them with assign_parameters() first."
        ) from error


@singledispatch
def _raw_terms(observable: Any, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """Keys, which may repeat, and complex coefficients."""
    raise TypeError(
        f"An observable cannot be a {type(observable).__name__}. Use a string, Pauli, "
        "SparsePauliOp, SparseObservable or a mapping from labels to coefficients."
    )


@_raw_terms.register(SparsePauliOp)
def _(observable: SparsePauliOp, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    _check_width(observable.num_qubits, num_qubits)
    paulis, coeffs = observable.paulis, _numeric(observable.coeffs)
    phases = paulis.phase
    if np.count_nonzero(phases):
        coeffs = coeffs * _PHASES[phases]
    return pack(paulis.x, paulis.z), coeffs


@_raw_terms.register(Pauli)
def _(observable: Pauli, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    _check_width(observable.num_qubits, num_qubits)
    return pack(observable.x[None], observable.z[None]), _PHASES[[observable.phase]]


@_raw_terms.register(str)
def _(observable: str, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    return _raw_terms({observable: 1.0}, num_qubits)


@_raw_terms.register(Mapping)
def _(observable: Mapping, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    terms = []
    for basis, coeff in zip(observable, _numeric(list(observable.values())), strict=True):
        if isinstance(basis, Pauli):
            basis, coeff = Pauli((basis.z, basis.x)).to_label(), coeff * _PHASES[basis.phase]
        if not isinstance(basis, str):
            raise TypeError(f"A term of an observable cannot be a {type(basis).__name__}.")
        if not set(basis) <= set("IXYZ01+-rl"):
            raise ValueError(f"The observable '{basis}' has letters other than IXYZ01+-rl.")
        _check_width(len(basis), num_qubits)
        terms.append((basis, coeff))
    return _raw_terms(SparseObservable.from_list(terms, num_qubits=num_qubits), num_qubits)


@_raw_terms.register(SparseObservable)
def _(observable: SparseObservable, num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    _check_width(observable.num_qubits, num_qubits)
    # The low bits of a letter are its Pauli, z then x. The high bits mark a projector.
    letters, owners = _letters(observable)
    if (letters > 3).any():
        counts = np.bincount(owners[letters > 3])
        if np.exp2(np.minimum(counts[counts > 0], 64)).sum() > MAX_PROJECTOR_TERMS:
            raise ValueError(
                "The observable's projectors expand to more than the limit of "
                f"{MAX_PROJECTOR_TERMS:,} Pauli terms: one term has {counts.max()} projectors, "
                "and each doubles it. Project fewer qubits."
            )
        observable = observable.as_paulis()
        letters, owners = _letters(observable)
    bits = np.zeros((observable.num_terms, num_qubits), dtype=np.uint8)
    bits[owners, observable.indices[:]] = letters
    return pack(bits >= 2, (bits & 1).view(bool)), np.array(observable.coeffs[:], dtype=complex)


def _letters(observable: SparseObservable) -> tuple[np.ndarray, np.ndarray]:
    """Every non-identity letter, and the term that it belongs to."""
    lengths = np.diff(observable.boundaries[:]).astype(np.intp)
    return np.asarray(observable.bit_terms[:]), np.repeat(np.arange(len(lengths)), lengths)
