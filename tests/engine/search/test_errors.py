"""``error_bounds`` always holds, and ``stds`` is the size of the error."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, random_statevector

from tests.circuits import exact_state, exact_value, random_circuit
from tests.models import MIXED, brickwork, estimate, gate_soup, ising_ring, local_observable, pauli
from tests.oracles import truncated_matrix

pytestmark = pytest.mark.filterwarnings("ignore:max_weight=. removes terms")

MODES = [
    {"max_weight": 0},
    {"max_weight": 1},
    {"max_weight": 2},
    {"max_weight": 2, "truncate_at": "barriers"},
    {"min_abs_coeff": 0.05},
    {"max_terms": 6},
    {"max_weight": 3, "min_abs_coeff": 0.01, "max_terms": 20},
]


def assert_bounded(data, exact):
    assert np.all(np.abs(data.evs - exact) <= data.error_bounds + 1e-12)
    assert np.all((data.stds >= 0) & (data.stds <= data.error_bounds))


@pytest.mark.parametrize("extras", [["unitary"], ["wide", "kraus", "reset"]], ids=str)
@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds(seed, extras, engine, splitting):
    circuit = gate_soup(4, 8 + 4 * seed, seed, [*MIXED, "barrier", *extras])
    observable = local_observable(4, seed, num_terms=1 + seed % 4)
    state = [DensityMatrix.from_label("0000"), DensityMatrix(random_statevector(16, seed))][
        seed % 2
    ]
    exact = state.expectation_value(truncated_matrix(circuit, observable, 4)).real
    for options in MODES:
        data = estimate(
            circuit, observable, initial_state=state if seed % 2 else None, **options
        ).data
        assert_bounded(data, exact)
        assert data.error_bounds <= abs(data.evs) + np.abs(observable.coeffs).sum() + 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_over_the_whole_gate_set(seed):
    circuit = random_circuit(5, 4, seed, channels=True)
    observable = local_observable(5, seed) + SparsePauliOp("IIIII", 7)
    exact = exact_value(circuit, observable)
    for options in MODES:
        assert_bounded(estimate(circuit, observable, **options).data, exact)


@pytest.mark.parametrize("max_weight", [1, 2, 4, 5])
def test_the_bound_holds_when_observables_share_sweeps(max_weight):
    circuit, observables = brickwork(6, 3, 0), [local_observable(6, seed) for seed in range(40)]
    state = exact_state(circuit)
    exact = [state.expectation_value(each).real for each in observables]
    assert_bounded(estimate(circuit, observables, max_weight=max_weight).data, exact)


@pytest.mark.parametrize("options", [{"max_weight": 4}, {"min_abs_coeff": 0}, {"max_terms": 256}])
def test_there_is_no_error_when_nothing_is_lost(options, engine):
    for circuit in (brickwork(4, 5, 0), ising_ring(4, 3, 0)):
        data = estimate(circuit, local_observable(4, 0), **options).data
        assert data.stds == data.error_bounds == 0


@pytest.mark.parametrize(
    "make, options",
    [
        (lambda seed: brickwork(10, 6, seed), {"max_weight": 3}),
        (lambda seed: ising_ring(10, 4, seed, spread=0.6), {"max_weight": 3}),
        (lambda seed: ising_ring(10, 4, seed, spread=0.6), {"min_abs_coeff": 1e-3}),
        (lambda seed: ising_ring(10, 4, seed, spread=0.6), {"max_terms": 300}),
    ],
)
def test_stds_is_the_size_of_the_error(make, options):
    observables, ratios = [pauli("Z", [qubit], 10) for qubit in range(2, 8)], []
    for circuit in map(make, range(6)):
        data, state = estimate(circuit, observables, **options).data, exact_state(circuit)
        exact = [state.expectation_value(each).real for each in observables]
        ratios.extend(np.abs(data.evs - exact) / data.stds)
    assert np.quantile(ratios, 0.9) <= 3
    assert np.median(ratios) >= 0.1


@pytest.mark.parametrize("options", [{"default_precision": 0.01}, {"min_abs_coeff": 1e-3}])
def test_a_sum_of_many_tiny_terms_is_not_taken_for_zero(options):
    circuit = QuantumCircuit(16)
    circuit.h(circuit.qubits)
    circuit.append(QFTGate(16), circuit.qubits)  # which leaves |0...0>
    data = estimate(circuit, "Z" + "I" * 15, method="pauli", **options).data
    assert abs(data.evs - 1) <= 3 * data.stds + 1e-12


@pytest.mark.filterwarnings("ignore:overflow")
def test_stds_are_finite_for_huge_coefficients():
    circuit, observable = gate_soup(4, 40, 0, MIXED), local_observable(4, 0) * 1e160
    data = estimate(circuit, observable, max_terms=3).data
    assert 0 < data.stds <= data.error_bounds < np.inf
