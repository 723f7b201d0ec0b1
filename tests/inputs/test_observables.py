import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from qiskit_paulitrunc._inputs.observables import (
    observable_array,
    observable_terms,
    to_sparse_pauli_op,
)
from tests.circuits import random_observable


def as_dict(observable, num_qubits=2):
    terms = observable_terms(observable, num_qubits)
    pairs = to_sparse_pauli_op(terms, num_qubits).to_list()[: len(terms.coeffs)]
    assert len(dict(pairs)) == len(pairs)
    return dict(pairs)


@pytest.mark.parametrize(
    ("observable", "expected"),
    [
        ("XY", {"XY": 1}),
        ("II", {"II": 1}),
        (Pauli("-YZ"), {"YZ": -1}),
        (
            SparsePauliOp(["XY", "ZI", "XY", "ZZ"], [1 + 1j, 1e-30, 2 - 1j, 0]),
            {"XY": 3, "ZI": 1e-30},
        ),
        (SparsePauliOp(PauliList(["iXY"]), [2j], ignore_pauli_phase=False), {"XY": -2}),
        (SparseObservable.from_list([("XI", 1e-30), ("IY", 2)]), {"XI": 1e-30, "IY": 2}),
        ({"1Y": 2e-30}, {"IY": 1e-30, "ZY": -1e-30}),
        ({"+I": 1, "-I": 1, "Ir": 2, "Il": -2}, {"II": 1, "IY": 2}),
        ({Pauli("iXZ"): 1j, "YY": 0.5}, {"XZ": -1, "YY": 0.5}),
        (SparsePauliOp(["XX", "XX"], [1, -1]), {}),
        (SparseObservable.zero(2), {}),
        ({}, {}),
    ],
)
def test_every_kind_of_observable(observable, expected):
    assert as_dict(observable) == expected


@pytest.mark.parametrize("num_qubits", [3, 63, 64, 65, 128, 129, 156])
def test_round_trip_at_word_boundaries(num_qubits):
    observable = random_observable(num_qubits, 300, 1)
    expected = pytest.approx(dict(observable.simplify().to_list()))
    assert as_dict(observable, num_qubits) == expected
    assert as_dict(SparseObservable(observable), num_qubits) == expected


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (Pauli("iXX"), "not Hermitian"),
        (SparsePauliOp("XX", 1e-20j), "not Hermitian"),
        ({"XX": np.nan}, "NaN or infinite"),
        (SparseObservable.from_list([("XX", np.inf)]), "NaN or infinite"),
        (SparsePauliOp(["XX"], np.array([Parameter("a")])), "parameterised"),
        ({"XX": Parameter("a")}, "parameterised"),
        ("XXX", "apply_layout"),
        (Pauli("X"), "apply_layout"),
        (SparsePauliOp("X"), "apply_layout"),
        (SparseObservable("X"), "apply_layout"),
        ("XQ", "letters other than"),
    ],
)
def test_bad_observables(observable, message):
    with pytest.raises(ValueError, match=message):
        observable_terms(observable, 2)


@pytest.mark.parametrize("observable", [None, 1.0, {1: 1.0}])
def test_other_types_are_refused(observable):
    with pytest.raises(TypeError, match="cannot be a"):
        observable_array(observable, 2)


def test_a_wide_projector_is_refused():
    with pytest.raises(ValueError, match="100 projectors"):
        observable_terms("0" * 100, 100)


@pytest.mark.parametrize(
    "observables",
    [
        "XX",
        SparsePauliOp(["XX", "ZZ"]),
        [],
        [[], []],
        [SparsePauliOp(["XX", "ZZ"]), SparsePauliOp(["XY", "ZI"])],
        [["XX", {"ZZ": 2}, Pauli("YY")]],
        PauliList(["XX", "-ZZ"]),
        [PauliList(["XX", "ZZ"]), ("IX", "0Z")],
        np.array([["XX"], ["ZZ"]]),
        ObservablesArray([["XX"], ["0Z"]]),
        ObservablesArray("XY"),
    ],
)
def test_arrays_match_qiskits_coercion(observables):
    array, expected = observable_array(observables, 2), ObservablesArray.coerce(observables)
    assert array.shape == expected.shape
    for index in np.ndindex(array.shape):
        assert dict(to_sparse_pauli_op(array[index], 2).to_list()) == as_dict(expected[index])


def test_ragged_lists_are_refused():
    with pytest.raises(ValueError, match="ragged"):
        observable_array([["XX"], ["XX", "ZZ"]], 2)
