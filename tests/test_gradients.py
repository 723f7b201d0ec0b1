import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_algorithms.gradients import ReverseEstimatorGradient
from qiskit_algorithms.time_evolvers.variational import RealMcLachlanPrinciple

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc.gradients import PauliTruncGradient
from qiskit_paulitrunc.heavy_hex import ising_hamiltonian
from tests.models import MIXED, gate_soup, ising_ring, local_observable, pauli, su4_brickwork


def gradient(circuit, observable, values, parameters=None, **options):
    job = PauliTruncGradient(PauliTruncEstimator(**options)).run(
        [circuit], [observable], [values], [parameters]
    )
    return job.result().gradients[0]


def differences(circuit, observable, values, step=1e-5, **options):
    shifts = step * np.eye(len(values))
    pub = (circuit, observable, [values + shifts, values - shifts])
    above, below = PauliTruncEstimator(**options).run([pub]).result()[0].data.evs
    return (above - below) / (2 * step)


def parameterised(circuit):
    """The circuit with a parameter for each angle, and the values of those."""
    out, angles = circuit.copy_empty_like(), ParameterVector("a", len(circuit))
    for item, angle in zip(circuit.data, angles, strict=True):
        out.append(item.operation.base_class(angle), item.qubits)
    return out, np.array([item.params[0] for item in circuit.data])


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("special", [False, True])
def test_weight_truncation(seed, special, engine, splitting):
    circuit, observable = gate_soup(5, 30, seed, parameters=True), local_observable(5, seed)
    rng = np.random.default_rng(seed)
    values = rng.normal(size=circuit.num_parameters)
    if special:
        values = rng.integers(-2, 3, circuit.num_parameters) * np.pi / 2
    np.testing.assert_allclose(
        gradient(circuit, observable, values, max_weight=2, num_threads=2),
        differences(circuit, observable, values, max_weight=2),
        atol=1e-7,
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_abs_coeff": 0.02},
        {"max_terms": 25},
        {"max_weight": 2},
        {"max_weight": 2, "truncate_at": "barriers"},
        {"max_weight": 3, "min_abs_coeff": 0.003, "max_terms": 60},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(5))
def test_every_mode_with_channels(seed, options, splitting):
    circuit = gate_soup(4, 40, seed, [*MIXED, "barrier", "wide", "kraus", "reset"], parameters=True)
    observable = local_observable(4, seed)
    values = np.random.default_rng(seed).normal(size=circuit.num_parameters)
    np.testing.assert_allclose(
        gradient(circuit, observable, values, **options),
        differences(circuit, observable, values, step=1e-7, **options),
        atol=1e-6,
    )


@pytest.mark.parametrize("width, reps", [(4, 40), (7, 6)])
def test_deep_untruncated_circuits_equal_qiskit(width, reps):
    circuit, observable = efficient_su2(width, reps=reps), local_observable(width, 0)
    values = np.random.default_rng(0).uniform(-np.pi, np.pi, circuit.num_parameters)
    exact = ReverseEstimatorGradient().run([circuit], [observable], [values]).result()
    np.testing.assert_allclose(
        gradient(circuit, observable, values), exact.gradients[0], atol=1e-10
    )


@pytest.mark.parametrize("options", [{}, {"max_weight": 1}, {"min_abs_coeff": 1e-3}], ids=str)
def test_zero_terms_have_derivatives(options):
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2)
    circuit.rzx(0.4, 0, 1)  # keeps the rotations out of the state, and changes no Z on qubit 0
    circuit.rx(a, 0)
    circuit.rx(b, 0)
    found = gradient(circuit, pauli("Z", [0], 2), [0.3, np.pi / 2], **options)
    np.testing.assert_allclose(found, [-0.955336] * 2, atol=1e-6)
    for values in ([0.0, 0.0], [0.3, -0.3]):
        np.testing.assert_allclose(gradient(circuit, pauli("Y", [0], 2), values, **options), -1)


def test_the_known_cases():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    circuit.rx(Parameter("b"), 0)
    np.testing.assert_allclose(gradient(circuit, "Z", [0.3, np.pi / 2]), -0.955336, atol=1e-6)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.crx(Parameter("a"), 0, 1)
    np.testing.assert_allclose(gradient(circuit, "IX", [0.6]), -0.147760, atol=1e-6)


def test_all_zero_angles_on_many_qubits_stay_cheap():
    circuit, values = parameterised(ising_ring(100, 8, 0))
    found = gradient(circuit, pauli("Y", [7], 100), 0 * values, max_memory_mb=64)
    turns_seven = [i.name == "rx" and i.qubits[0] == circuit.qubits[7] for i in circuit.data]
    np.testing.assert_allclose(found, -1.0 * np.array(turns_seven), atol=1e-12)


def test_shared_parameters_expressions_and_subsets():
    a, b, c = (Parameter(name) for name in "abc")
    circuit = QuantumCircuit(2)
    circuit.ry(a * b + 0.2, 0)
    circuit.rxx((2 * a).sin(), 0, 1)
    circuit.cp(c - a, 1, 0)
    circuit.u(b, b / 3, c**2, 1)
    observable, values = SparsePauliOp(["XZ", "YY", "ZI"], [1, 2, 3]), np.array([0.3, -0.8, 1.1])
    expected = differences(circuit, observable, values)
    np.testing.assert_allclose(gradient(circuit, observable, values), expected, atol=1e-7)
    np.testing.assert_allclose(
        gradient(circuit, observable, values, [c, a]), expected[[2, 0]], atol=1e-7
    )


def test_a_chosen_truncation_is_differentiated():
    circuit, values = parameterised(ising_ring(18, 6, 0, spread=0.35))
    pub = ([circuit], [pauli("Z", [3], 18)], [values])
    exact, truncated = (
        PauliTruncGradient(PauliTruncEstimator(method=method), precision=1e-4).run(*pub).result()
        for method in ("automatic", "pauli")
    )
    assert (exact.metadata[0]["engine"], truncated.metadata[0]["engine"]) == (
        "statevector",
        "sparse",
    )
    assert 0 < np.abs(truncated.gradients[0] - exact.gradients[0]).max() < 3e-3


def test_checkpoints_keep_the_dense_engine_within_its_memory():
    circuit, observable = su4_brickwork(14, 24), local_observable(14, 0, num_terms=20)
    values = np.random.default_rng(0).normal(size=circuit.num_parameters)
    roomy = gradient(circuit, observable, values, max_weight=4)
    for megabytes in (8, 16):
        tight = gradient(circuit, observable, values, max_weight=4, max_memory_mb=megabytes)
        np.testing.assert_allclose(tight, roomy, atol=1e-12)


def test_checkpoints_keep_the_sparse_engine_within_its_memory():
    circuit, values = parameterised(ising_ring(9, 30, 0))
    options = {"min_abs_coeff": 1e-6, "num_threads": 1}
    roomy = gradient(circuit, pauli("Z", [0], 9), values, **options)
    tight = gradient(circuit, pauli("Z", [0], 9), values, max_memory_mb=80, **options)
    np.testing.assert_allclose(tight, roomy, atol=1e-12)


def test_it_pickles():
    circuit, values = efficient_su2(2, reps=1), np.arange(8.0)
    original = PauliTruncGradient(PauliTruncEstimator(max_weight=2))
    inputs = ([circuit], [SparsePauliOp("XZ")], [values])
    expected = original.run(*inputs).result().gradients
    assert np.array_equal(
        pickle.loads(pickle.dumps(original)).run(*inputs).result().gradients, expected
    )


def test_bad_input_is_named():
    circuit, ours = efficient_su2(2, reps=1), PauliTruncGradient(PauliTruncEstimator())
    observable, values = SparsePauliOp("XZ"), np.zeros(8)
    with pytest.raises(TypeError, match="needs a PauliTruncEstimator"):
        PauliTruncGradient(StatevectorEstimator())
    with pytest.raises(ValueError, match="2 circuits, but 1 observables"):
        ours.run([circuit] * 2, [observable], [values] * 2)
    with pytest.raises(ValueError, match="no parameter stranger"):
        ours.run([circuit], [observable], [values], [[Parameter("stranger")]])
    with pytest.raises(ValueError, match="not parameterised"):
        ours.run([QuantumCircuit(2)], [observable], [[]])
    with pytest.warns(UserWarning):
        RealMcLachlanPrinciple(gradient=ours)
    with pytest.raises(ValueError, match="IMAG"):
        ours.run([circuit], [observable], [values])


def chain_hamiltonian(width):
    return ising_hamiltonian(CouplingMap.from_line(width))


@pytest.mark.parametrize("seed", range(25))
def test_terms_that_cancel_keep_their_derivatives_under_a_threshold(seed):
    circuit, observable = efficient_su2(6, reps=3), chain_hamiltonian(6)
    values = np.random.default_rng(seed).integers(8, size=circuit.num_parameters) * np.pi / 4
    np.testing.assert_allclose(
        gradient(circuit, observable, values, min_abs_coeff=1e-10),
        differences(circuit, observable, values),
        atol=1e-6,
    )


def test_zero_terms_do_not_count_against_max_terms(splitting):
    circuit, observable = efficient_su2(8, reps=3), chain_hamiltonian(8)
    values = np.zeros(circuit.num_parameters)
    np.testing.assert_allclose(
        gradient(circuit, observable, values, max_terms=100),
        differences(circuit, observable, values),
        atol=1e-6,
    )


@pytest.mark.parametrize("seed", range(8))
def test_zero_angles_do_not_move_the_cuts_of_max_terms(seed, splitting):
    circuit, observable = efficient_su2(8, reps=3), chain_hamiltonian(8)
    rng = np.random.default_rng(seed)
    values = rng.normal(size=circuit.num_parameters) * rng.integers(2, size=circuit.num_parameters)
    np.testing.assert_allclose(
        gradient(circuit, observable, values, max_terms=100)[values != 0],
        differences(circuit, observable, values, 1e-7, max_terms=100)[values != 0],
        atol=1e-6,
    )


@pytest.mark.parametrize("scale", [1e-300, 1e-110, 1e60, 1e200])
@pytest.mark.parametrize("options", [{"max_weight": 2}, {"min_abs_coeff": 0.01}, {"max_terms": 20}])
def test_a_gradient_scales_with_its_observable(scale, options, engine):
    circuit, observable = efficient_su2(5, reps=2), local_observable(5, 1)
    values = np.random.default_rng(1).normal(size=circuit.num_parameters)
    values[::3] = 0  # terms that are zero, but have a derivative
    expected = gradient(circuit, observable, values, **options)
    assert np.abs(expected).max() > 0.01
    if "min_abs_coeff" in options:
        options = {"min_abs_coeff": scale * options["min_abs_coeff"]}
    found = gradient(circuit, scale * observable, values, **options)
    np.testing.assert_allclose(found / scale, expected, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"max_weight": 2}, {"min_abs_coeff": 1e-280}, {"max_terms": 100}]
)
def test_terms_of_very_mixed_scales_each_get_their_gradient(options, engine):
    scales = np.array([1e200, 1e95, 1.0, 1e-110, 1e-250])
    circuit, angles = QuantumCircuit(10), ParameterVector("t", 10)
    for pair in range(5):
        circuit.rxx(angles[2 * pair], 2 * pair, 2 * pair + 1)
        circuit.ryy(angles[2 * pair + 1], 2 * pair, 2 * pair + 1)
    terms = [("Z", [2 * pair], scale) for pair, scale in enumerate(scales)]
    found = gradient(circuit, SparsePauliOp.from_sparse_list(terms, 10), [0.9, 0.2] * 5, **options)
    # Each pair's value is cos(a - b).
    np.testing.assert_allclose(found, np.kron(scales, [-np.sin(0.7), np.sin(0.7)]), rtol=1e-12)
