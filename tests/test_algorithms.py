"""qiskit-algorithms and qiskit-machine-learning, unmodified, on the estimator and its gradient."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes, z_feature_map
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQE, AdaptVQE, TimeEvolutionProblem, TrotterQRTE, VarQITE, optimizers
from qiskit_algorithms import gradients as their_gradients
from qiskit_algorithms.time_evolvers.variational import ImaginaryMcLachlanPrinciple
from qiskit_algorithms.utils import algorithm_globals
from qiskit_machine_learning.algorithms import NeuralNetworkRegressor
from qiskit_machine_learning.neural_networks import EstimatorQNN
from qiskit_machine_learning.optimizers import L_BFGS_B

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc.gradients import PauliTruncGradient

HAMILTONIAN = SparsePauliOp(["II", "ZZ", "XI", "IX"], [0.3, 1, 0.6, 0.4])
GROUND = np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]


@pytest.fixture(params=[{}, {"max_weight": 2}], ids=str)
def estimator(request):
    algorithm_globals.random_seed = 0
    return PauliTruncEstimator(**request.param)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "optimizer, differentiates, tolerance",
    [
        (optimizers.COBYLA(maxiter=100), False, 1e-2),
        (optimizers.SPSA(maxiter=100, learning_rate=0.2, perturbation=0.05), False, 5e-2),
        (optimizers.L_BFGS_B(), True, 1e-6),
        (optimizers.P_BFGS(max_processes=1), True, 1e-6),
    ],
    ids=["COBYLA", "SPSA", "L_BFGS_B", "P_BFGS"],
)
def test_vqe(estimator, optimizer, differentiates, tolerance):
    seen = []
    vqe = VQE(
        estimator,
        real_amplitudes(2, reps=1),
        optimizer,
        gradient=PauliTruncGradient(estimator) if differentiates else None,
        initial_point=np.array([-1.0, 0.5, 0.3, -1.0]),
        callback=lambda *step: seen.append(step[-1]),
    )
    extras = {"magnet": SparsePauliOp(["XI", "IX"]), "constant": SparsePauliOp("II", 2)}
    result = vqe.compute_minimum_eigenvalue(HAMILTONIAN, extras)
    assert result.eigenvalue == pytest.approx(GROUND, abs=tolerance)
    state = Statevector(result.optimal_circuit.assign_parameters(result.optimal_parameters))
    for name, operator in extras.items():
        value, _ = result.aux_operators_evaluated[name]
        assert value == pytest.approx(state.expectation_value(operator).real)
    assert pickle.loads(pickle.dumps(seen))[-1]["target_precision"] == 1e-3


def test_adapt_vqe(estimator):
    start, pool = QuantumCircuit(2), [SparsePauliOp(label) for label in ("YZ", "ZY", "YI", "IY")]
    start.x([0, 1])
    start.h([0, 1])
    vqe = VQE(estimator, QuantumCircuit(2), optimizers.L_BFGS_B())
    adapt = AdaptVQE(vqe, operators=pool, initial_state=start)
    assert adapt.compute_minimum_eigenvalue(HAMILTONIAN).eigenvalue == pytest.approx(GROUND)


def test_trotter_qrte(estimator):
    problem = TimeEvolutionProblem(HAMILTONIAN, 1.0, QuantumCircuit(2), [SparsePauliOp("IZ")])
    result = TrotterQRTE(estimator=estimator, num_timesteps=4).evolve(problem)
    expected = Statevector(result.evolved_state.decompose(reps=2)).expectation_value(
        SparsePauliOp("IZ")
    )
    assert result.aux_ops_evaluated[0][0] == pytest.approx(expected.real)


@pytest.mark.parametrize("ours", [False, True])
def test_var_qite(ours):
    def evolve(estimator, gradient):
        principle = ImaginaryMcLachlanPrinciple(their_gradients.LinCombQGT(estimator), gradient)
        ansatz, start = real_amplitudes(2, reps=1), [0.4, 0.9, -0.3, 0.2]
        evolver = VarQITE(ansatz, start, principle, estimator, num_timesteps=3)
        result = evolver.evolve(TimeEvolutionProblem(HAMILTONIAN, 0.3, aux_operators=[HAMILTONIAN]))
        return result.aux_ops_evaluated[0][0]

    estimator, exact = PauliTruncEstimator(), StatevectorEstimator()
    kind = PauliTruncGradient if ours else their_gradients.LinCombEstimatorGradient
    expected = evolve(exact, their_gradients.LinCombEstimatorGradient(exact))
    assert evolve(estimator, kind(estimator)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "kind", [their_gradients.ParamShiftEstimatorGradient, their_gradients.LinCombEstimatorGradient]
)
def test_qiskits_gradients(kind):
    inputs = [efficient_su2(2, reps=1)], [HAMILTONIAN], [np.arange(8.0)]
    expected = their_gradients.ReverseEstimatorGradient().run(*inputs).result().gradients
    found = kind(PauliTruncEstimator()).run(*inputs).result().gradients
    np.testing.assert_allclose(found, expected, atol=1e-12)


def network(estimator, **options):
    features, ansatz = z_feature_map(2, reps=1), real_amplitudes(2, reps=1)
    return EstimatorQNN(
        circuit=features.compose(ansatz),
        input_params=features.parameters,
        weight_params=ansatz.parameters,
        estimator=estimator,
        **options,
    )


@pytest.mark.parametrize("ours", [False, True])
@pytest.mark.parametrize("input_gradients", [False, True])
def test_estimator_qnn(estimator, ours, input_gradients):
    options = {
        "observables": [HAMILTONIAN, SparsePauliOp("YZ")],
        "input_gradients": input_gradients,
    }
    found = network(estimator, gradient=PauliTruncGradient(estimator) if ours else None, **options)
    exact = network(StatevectorEstimator(), default_precision=0, **options)
    point = np.random.default_rng(0).normal(size=(3, 2)), np.arange(4.0)
    np.testing.assert_allclose(found.forward(*point), exact.forward(*point), atol=1e-12)
    for slopes, expected in zip(found.backward(*point), exact.backward(*point), strict=True):
        assert slopes == pytest.approx(expected, abs=1e-12)


def test_a_trained_model_can_be_saved(estimator, tmp_path):
    inputs = np.random.default_rng(0).normal(size=(6, 2))
    qnn = network(estimator, gradient=PauliTruncGradient(estimator))
    targets = qnn.forward(inputs, np.arange(4.0))
    model = NeuralNetworkRegressor(qnn, optimizer=L_BFGS_B(), initial_point=np.arange(4.0) + 0.2)
    model.fit(inputs, targets).to_dill(str(tmp_path / "model"))
    for copy in (pickle.loads(pickle.dumps(model)), model.from_dill(str(tmp_path / "model"))):
        np.testing.assert_allclose(copy.predict(inputs), targets, atol=1e-3)
