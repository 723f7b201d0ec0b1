"""Values and gradients under a device's noise, beside Aer's density matrix."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc.gradients import PauliTruncGradient
from tests.models import estimate, gate_soup, local_observable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module", params=[FakeManilaV2, FakeLimaV2])
def device(request):
    backend = request.param()
    return backend, NoiseModel.from_backend(backend)


def on_aer(circuit, observable, model):
    saved = circuit.copy()
    saved.save_expectation_value(observable, saved.qubits)
    simulator = AerSimulator(method="density_matrix", noise_model=model)
    return simulator.run(saved, shots=1).result().data()["expectation_value"]


@pytest.mark.parametrize("scheduling", [None, "alap", "asap"])
def test_values_equal_aer(device, scheduling):
    backend, model = device
    circuit = transpile(
        gate_soup(4, 25, 0), backend, scheduling_method=scheduling, seed_transpiler=0
    )
    assert ("delay" in circuit.count_ops()) == bool(scheduling)
    observable = local_observable(4, 0, 8).apply_layout(circuit.layout)
    exact = on_aer(circuit, observable, model)
    result = PauliTruncEstimator.from_backend(backend).run([(circuit, observable)]).result()[0]
    assert result.data.evs == pytest.approx(exact, abs=1e-8)
    assert abs(estimate(circuit, observable).data.evs - exact) > 1e-3
    for options in ({"max_weight": 5}, {"max_weight": 2}, {"min_abs_coeff": 1e-3}):
        data = estimate(circuit, observable, noise_model=model, **options).data
        assert abs(data.evs - exact) <= data.error_bounds + 1e-8


@pytest.mark.parametrize("options", [{}, {"max_weight": 5}], ids=str)
def test_gradients_equal_differences_on_aer(device, options):
    backend, model = device
    circuit = transpile(
        efficient_su2(3, reps=2), backend, scheduling_method="alap", seed_transpiler=0
    )
    observable = local_observable(3, 1).apply_layout(circuit.layout)
    values, step = np.random.default_rng(0).normal(size=(2, circuit.num_parameters))
    gradient = PauliTruncGradient(PauliTruncEstimator(noise_model=model, **options))
    found = gradient.run([circuit], [observable], [values]).result().gradients[0]
    above, below = (
        on_aer(circuit.assign_parameters(values + size * step), observable, model)
        for size in (1e-4, -1e-4)
    )
    assert found @ step == pytest.approx((above - below) / 2e-4, abs=1e-6)


def test_pauli_noise_in_both_engines(engine):
    model, circuit, observable = (
        NoiseModel(),
        gate_soup(4, 30, 2, ["u", "cx"]),
        SparsePauliOp("IZXI"),
    )
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    result = estimate(circuit, observable, noise_model=model, max_weight=4)
    assert result.metadata["engine"] == engine
    assert result.data.evs == pytest.approx(on_aer(circuit, observable, model), abs=1e-8)


def test_readout_error_is_off_unless_asked_for():
    model, circuit = NoiseModel(), QuantumCircuit(2)
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.3, 0.7]]))
    circuit.x(0)
    circuit.h(1)
    for readout_error, expected in [(False, [-1, 1, -1, 0]), (True, [-0.4, 0.8, -0.32, 0.2])]:
        result = estimate(
            circuit, ["IZ", "XI", "XZ", "ZI"], noise_model=model, readout_error=readout_error
        )
        np.testing.assert_allclose(result.data.evs, expected, atol=1e-12)


def test_noise_that_matches_no_gate_gets_a_warning(device):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.rzz(0.3, 0, 1)
    with pytest.warns(UserWarning, match="matches no gate.*Transpile"):
        estimate(circuit, "IX", noise_model=device[1])
    circuit.sx(0)
    with pytest.warns(UserWarning, match="matches no multi-qubit gate"):
        estimate(circuit, "IX", noise_model=device[1])


@pytest.mark.parametrize("stray", [("cx", 0, 4), ("cz", 0, 1), ("swap", 1, 0)])
def test_a_gate_that_the_device_lacks_gets_a_warning(stray):
    estimator = PauliTruncEstimator.from_backend(FakeManilaV2())
    circuit = QuantumCircuit(5)
    circuit.cx(0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimator.run([(circuit, "IIIZZ")]).result()
    getattr(circuit, stray[0])(*stray[1:])
    circuit.cx(0, 1)
    with pytest.warns(UserWarning, match=f"not '{stray[0]}' on qubits"):
        estimator.run([(circuit, "IIIZZ")]).result()


def test_the_noise_model_is_copied():
    model, circuit = NoiseModel(), QuantumCircuit(1)
    circuit.x(0)
    estimator = PauliTruncEstimator(noise_model=model)
    model.add_all_qubit_quantum_error(depolarizing_error(0.5, 1), "x")
    assert estimator.run([(circuit, "Z")]).result()[0].data.evs == -1


def test_from_backend_names_bad_input(device):
    with pytest.raises(TypeError, match="leave out noise_model"):
        PauliTruncEstimator.from_backend(device[0], noise_model=device[1])
    with pytest.raises(TypeError, match="BackendV2"):
        PauliTruncEstimator.from_backend("ibm_manila")
