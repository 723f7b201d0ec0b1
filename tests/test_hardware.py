"""The estimator beside IBM's own estimator and IBM's published results."""

import numpy as np
import pytest
from qiskit import generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_paulitrunc import PauliTruncEstimator, heavy_hex
from qiskit_paulitrunc.comparison import compare


# Exact values from the data of Kim et al., Nature 618, 500 (2023).
@pytest.mark.parametrize(
    ("figure", "theta_h", "exact"),
    [("3a", 0.3, 0.949431), ("3b", 1.2, 0.357995), ("3b", 1.5, 0.963122), ("3c", 1.5, -0.939220)],
)
def test_published_values_on_127_qubits(figure, theta_h, exact):
    pub = (heavy_hex.kicked_ising(theta_h, 5), heavy_hex.kim_observable(figure))
    data = PauliTruncEstimator().run([pub]).result()[0].data
    assert data.evs == pytest.approx(exact, abs=5e-3)
    assert abs(data.evs - exact) <= data.error_bounds + 1e-6


def test_device_noise_explains_the_runtime_estimator_in_local_mode():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    backend = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeAthensV2()
    transpiler = generate_preset_pass_manager(1, backend, seed_transpiler=1)
    circuit = transpiler.run(heavy_hex.kicked_ising(Parameter("theta"), 3, coupling_map=backend))
    labels = ("IIZII", "IIIZZ", "IZYZI")
    observables = [[SparsePauliOp(label).apply_layout(circuit.layout)] for label in labels]
    pub = (circuit, observables, [[0.2], [0.9]])

    raw = {"resilience_level": 0, "simulator": {"seed_simulator": 1}}
    device = runtime.EstimatorV2(backend, options=raw)
    measured = device.run([pub], precision=0.01).result()
    noisy = PauliTruncEstimator.from_backend(backend, readout_error=True).run([pub]).result()
    ideal = PauliTruncEstimator().run([pub]).result()

    # Beside shot noise, allow for the runtime versions that make readout error asymmetric.
    assert np.abs(compare(measured, noisy, simulation_stds=0.01).z_scores).max() < 4
    assert np.abs(compare(measured, ideal).z_scores).max() > 10
