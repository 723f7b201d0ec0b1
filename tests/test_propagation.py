"""The back-propagated operator and its record."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Operator, SparsePauliOp, random_density_matrix
from qiskit_aer.noise import NoiseModel, amplitude_damping_error

from qiskit_paulitrunc import propagate
from tests.models import MIXED, estimate, gate_soup, ising_ring, local_observable, pauli
from tests.oracles import truncated_matrix

EVERYTHING = [*MIXED, "unitary", "wide", "kraus", "reset", "barrier"]


@pytest.mark.parametrize("seed", range(4))
def test_with_no_truncation_it_is_the_conjugated_observable(seed):
    circuit, observable = gate_soup(4, 30, seed), local_observable(4, seed)
    result, unitary = propagate(circuit, observable), Operator(circuit).data
    expected = unitary.conj().T @ observable.to_matrix() @ unitary
    np.testing.assert_allclose(result.operator.to_matrix(), expected, atol=1e-12)
    assert result.error_bound == 0
    squares = np.linalg.norm(observable.coeffs) ** 2
    np.testing.assert_allclose(result.weight_norms.sum(axis=1), squares)


@pytest.mark.parametrize("truncate_at", ["blocks", "barriers"])
@pytest.mark.parametrize("seed", range(4))
def test_weight_truncation_is_the_rule_and_the_estimators(seed, truncate_at):
    circuit, observable = gate_soup(4, 30, seed, EVERYTHING), local_observable(4, seed)
    options = {"max_weight": 2, "truncate_at": truncate_at}
    result = propagate(circuit, observable, **options)
    expected = truncated_matrix(circuit, observable, **options)
    np.testing.assert_allclose(result.operator.to_matrix(), expected, atol=1e-12)
    for state in (None, "+r1l", random_density_matrix(16, seed=seed)):
        value = estimate(circuit, observable, initial_state=state, **options).data.evs
        assert result.expectation_value(state) == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("options", [{"max_weight": 2}, {"min_abs_coeff": 0.02}, {"max_terms": 20}])
def test_the_bound_holds_for_every_state_and_the_record_ends_at_the_operator(options):
    circuit, observable = ising_ring(5, 3, 0, spread=0.3), local_observable(5, 0)
    result = propagate(circuit, observable, **options)
    gap = result.operator.to_matrix() - truncated_matrix(circuit, observable, 5)
    assert 0 < np.linalg.norm(gap, 2) <= result.error_bound <= result.discarded_norm[-1]
    assert result.gates_done[[0, -1]].tolist() == [0, len(circuit)]
    assert result.num_terms[[0, -1]].tolist() == [len(observable), len(result.operator)]
    assert np.diff([result.gates_done, result.discarded_norm]).min() >= 0
    paulis, coeffs = result.operator.paulis, result.operator.coeffs.real
    norms = np.bincount((paulis.x | paulis.z).sum(axis=1), coeffs**2, result.weight_norms.shape[1])
    np.testing.assert_allclose(result.weight_norms[-1], norms)


def test_qubits_keep_their_numbers_on_a_wide_circuit():
    small, wide, layout = gate_soup(4, 20, 0), QuantumCircuit(130), [129, 63, 0, 64]
    wide.compose(small, layout, inplace=True)
    expected = propagate(small, "XIZI").operator.apply_layout(layout, 130)
    assert propagate(wide, pauli("ZX", [63, 64], 130)).operator.equiv(expected)


def test_noise():
    circuit, model = QuantumCircuit(1), NoiseModel()
    circuit.x(0)
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.2), "x")
    expected = SparsePauliOp(["I", "Z"], [0.2, -0.8])
    assert propagate(circuit, "Z", noise_model=model).operator.equiv(expected)


def test_an_observable_that_is_lost_whole():
    with pytest.warns(UserWarning, match="removes terms of the observable"):
        result = propagate(QuantumCircuit(2), {"ZZ": 3}, max_weight=1)
    assert not result.operator.to_matrix().any()
    assert (result.expectation_value(), result.error_bound) == (0, 3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="unbound parameters"):
        propagate(efficient_su2(2), "ZZ")
    with pytest.raises(TypeError, match="must be a QuantumCircuit"):
        propagate("ZZ", QuantumCircuit(2))
    with pytest.raises(ValueError, match="initial_state has 1 qubits"):
        propagate(QuantumCircuit(2), "ZZ").expectation_value("0")
    with pytest.raises(MemoryError, match="max_memory_mb"):
        propagate(ising_ring(14, 6, 0), pauli("Z", [0], 14), max_memory_mb=8)
