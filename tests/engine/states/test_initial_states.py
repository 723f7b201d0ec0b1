"""Every kind of initial state, in both engines, for values and gradients."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    StabilizerState,
    random_clifford,
    random_density_matrix,
    random_statevector,
)

from qiskit_paulitrunc import PauliTruncEstimator, propagate
from qiskit_paulitrunc.gradients import PauliTruncGradient
from tests.models import MIXED, estimate, gate_soup, local_observable
from tests.oracles import product_matrix, truncated_matrix

KINDS = ["label", "bloch", "axes", "stabilizer", "vector", "matrix"]


def state_and_matrix(kind, seed):
    rng = np.random.default_rng(seed)
    if kind == "label":
        label = "".join(rng.choice(list("01+-rl"), 4))
        return label, DensityMatrix.from_label(label).data
    if kind in ("bloch", "axes"):
        bloch = rng.uniform(-0.57, 0.57, (4, 3)) * (kind == "bloch" or rng.random((4, 3)) < 0.4)
        return bloch, product_matrix(bloch)
    if kind == "stabilizer":
        clifford = random_clifford(4, seed=seed)
        return StabilizerState(clifford), DensityMatrix(clifford.to_circuit()).data
    state = (random_statevector if kind == "vector" else random_density_matrix)(16, seed=seed)
    return state, DensityMatrix(state).data


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_untruncated(kind, seed):
    state, matrix = state_and_matrix(kind, seed)
    circuit = gate_soup(4, 3 + 3 * seed, seed, [*MIXED, "reset", "kraus"])
    observable = local_observable(4, seed, num_terms=12, max_weight=4)
    expected = DensityMatrix(matrix).evolve(circuit).expectation_value(observable).real
    assert estimate(circuit, observable, initial_state=state).data.evs == pytest.approx(
        expected, abs=1e-11
    )
    assert propagate(circuit, observable).expectation_value(state) == pytest.approx(
        expected, abs=1e-11
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_truncated_values_and_gradients(kind, seed, engine):
    state, matrix = state_and_matrix(kind, seed)
    circuit, observable = (
        gate_soup(4, 12 + 4 * seed, seed, parameters=True),
        local_observable(4, seed),
    )
    values, direction = np.random.default_rng(seed).normal(size=(2, circuit.num_parameters))

    def expected(point):
        return np.trace(
            truncated_matrix(circuit.assign_parameters(point), observable, 2) @ matrix
        ).real

    estimator = PauliTruncEstimator(max_weight=2, initial_state=state)
    value = estimator.run([(circuit, observable, values)]).result()[0].data.evs
    assert value == pytest.approx(expected(values), abs=1e-11)
    gradient = PauliTruncGradient(estimator).run([circuit], [observable], [values]).result()
    slope = (expected(values + 1e-5 * direction) - expected(values - 1e-5 * direction)) / 2e-5
    assert gradient.gradients[0] @ direction == pytest.approx(slope, abs=1e-6)


def test_a_state_of_another_width_is_refused():
    with pytest.raises(ValueError, match="initial_state has 3 qubits, but the circuit has 2"):
        estimate(QuantumCircuit(2), "ZZ", initial_state="0+1")
    with pytest.raises(ValueError, match="initial_state has 3 qubits"):
        propagate(QuantumCircuit(2), "ZZ").expectation_value("0+1")
