import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, ControlModifier, Parameter
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    DensityMatrix,
    SparseObservable,
    SparsePauliOp,
    StabilizerState,
    random_clifford,
    random_density_matrix,
    random_statevector,
)
from qiskit.synthesis import QDrift
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc._reference.simulation import exact_values
from qiskit_paulitrunc.compile.noise import Noise
from qiskit_paulitrunc.shadows import ShadowState
from qiskit_paulitrunc.validation import validate_against_aer

from .circuits import STANDARD_GATES, exact_value, random_circuit, random_observable
from .compile.dense import circuit_of, program_state
from .compile.test_noise import model_of, random_error
from .models import brickwork

BLOCH = np.array([[0.3, -0.4, 0.5], [0, 1, 0], [0, 0, -0.2]])


def from_aer(circuit, observable, **options):
    defaults = {"noise_model": None, "readout_error": False, "initial_state": None}
    return exact_values(circuit, [SparsePauliOp(observable)], **{**defaults, **options})[0]


def close_to(value):
    return pytest.approx(np.real(value), abs=1e-11)


def test_values_are_broadcast_like_the_estimators():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    pub = (circuit, [["IZ", "XX"]], np.array([0.1, 0.2, 0.3]).reshape(3, 1, 1))
    pubs = iter([pub, EstimatorPub.coerce(pub), (QuantumCircuit(1), "Z"), (QuantumCircuit(1), [])])
    validation = validate_against_aer(StatevectorEstimator(), pubs)
    assert [exact.shape for exact in validation.exact] == [(3, 2), (3, 2), (), (0,)]
    assert validation.exact[0][2, 1] == close_to(np.sin(0.3))
    assert validation.max_error < 1e-14
    assert len(str(validation).splitlines()) == 15


def test_errors_are_reported_and_a_long_table_is_cut():
    estimator = StatevectorEstimator(default_precision=0.1, seed=1)
    validation = validate_against_aer(estimator, [(QuantumCircuit(1), ["Z"] * 30)])
    assert validation.max_error == np.abs(validation.estimates[0] - 1).max() > 0
    assert "10 more" in str(validation)


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits(seed):
    circuit, observable = random_circuit(4, 5, seed, seed % 2 == 1), random_observable(4, 9, seed)
    assert from_aer(circuit, observable) == close_to(exact_value(circuit, observable))


def test_every_standard_gate():
    circuit, observable = QuantumCircuit(4), random_observable(4, 9, 1)
    for gate in STANDARD_GATES.values():
        circuit.append(gate.base_class(*[0.7] * len(gate.params)), range(gate.num_qubits))
    assert from_aer(circuit, observable) == close_to(exact_value(circuit, observable))


def test_a_random_formula_is_sampled_as_the_compiler_samples_it():
    gate = PauliEvolutionGate(random_observable(2, 4, 1), 0.5, synthesis=QDrift(seed=1))
    circuit, observable = circuit_of(gate, gate), random_observable(2, 9, 1)
    expected = program_state(circuit).expectation_value(observable)
    assert from_aer(circuit.copy(), observable) == close_to(expected)


def test_product_formulas_are_honoured_under_a_control():
    gate = PauliEvolutionGate(SparsePauliOp(["X", "Z", "I"]), 1.0)
    circuit = QuantumCircuit(2)
    circuit.append(gate, [0])
    assert from_aer(circuit, "IZ") == close_to(np.cos(2))
    circuit.h(1)
    circuit.append(AnnotatedOperation(gate, ControlModifier(1)), [1, 0])
    observable = random_observable(2, 9, 1)
    expected = program_state(circuit).expectation_value(observable)
    assert from_aer(circuit, observable) == close_to(expected)


def test_loops_measurements_and_labels_with_noise():
    model = model_of(
        cx=random_error(2, 0), **{n: random_error(1, 1) for n in ("measure", "reset", "x", "mine")}
    )
    circuit = QuantumCircuit(3, 1)
    circuit.append(random_circuit(3, 4, 1).to_instruction(), range(3))
    circuit.initialize([0.6, 0.8j], 2)
    circuit.measure(0, 0)
    with circuit.box(), circuit.for_loop([1, 3]) as i:
        circuit.rx(i, 0, label="mine")
        circuit.cx(0, 2, ctrl_state=0)
    circuit.measure_all()
    observable = random_observable(3, 20, 1)
    values = [0.0] * circuit.num_parameters  # Qiskit 2.2 counts the loop parameter.
    expected = program_state(circuit, Noise(model), values).expectation_value(observable)
    assert from_aer(circuit, observable, noise_model=model) == close_to(expected)


@pytest.mark.parametrize("readout_error", [False, True])
def test_noise_stays_on_its_qubits_when_idle_ones_are_dropped(readout_error):
    backend = GenericBackendV2(4, seed=1)
    circuit = transpile(
        random_circuit(2, 3, 3),
        backend,
        initial_layout=[3, 1],
        scheduling_method="alap",
        optimization_level=1,
    )
    model = NoiseModel.from_backend(backend)
    model.add_readout_error([[0.9, 0.1], [0.3, 0.7]], [3], warnings=False)
    observable = random_observable(2, 9, 1).apply_layout(circuit.layout)
    expected = program_state(circuit, Noise(model, readout_error)).expectation_value(observable)
    found = from_aer(circuit, observable, noise_model=model, readout_error=readout_error)
    assert found == close_to(expected)


def bloch_state(vectors):
    qubits = [SparsePauliOp(list("IXYZ"), [1, *vector]).to_matrix() / 2 for vector in vectors]
    return np.kron(np.kron(qubits[2], qubits[1]), qubits[0])


@pytest.mark.parametrize("channels", [False, True])
@pytest.mark.parametrize(
    ("state", "dense"),
    [
        ("1+l", DensityMatrix.from_label("1+l")),
        (BLOCH, bloch_state(BLOCH)),
        (StabilizerState(random_clifford(3, seed=1)), random_clifford(3, seed=1).to_circuit()),
        (random_statevector(8, seed=1),) * 2,
        (random_density_matrix(8, seed=1),) * 2,
    ],
)
def test_initial_states(state, dense, channels):
    circuit, observable = random_circuit(3, 4, 2, channels), random_observable(3, 20, 1)
    expected = program_state(circuit, start=dense).expectation_value(observable)
    assert from_aer(circuit, observable, initial_state=state) == close_to(expected)


def test_a_shadow_is_refused():
    shadow = ShadowState(np.array([[0], [1], [2]]), np.zeros((3, 1), dtype=int))
    with pytest.raises(ValueError, match="ShadowState"):
        from_aer(QuantumCircuit(1), "Z", initial_state=shadow)


def test_only_coupled_and_observed_qubits_count_towards_the_limit():
    circuit = QuantumCircuit(127)
    circuit.h(range(126))
    circuit.cx(70, 126)
    assert from_aer(
        circuit, SparsePauliOp.from_sparse_list([("ZZ", [70, 126], 1)], 127)
    ) == close_to(1)
    circuit.cx(range(60), range(1, 61))
    with pytest.raises(ValueError, match="cannot hold the state vector of the 63 qubits"):
        from_aer(circuit, "I" * 127)


def test_a_truncation_error_is_shown_beside_its_bound():
    pubs = [(brickwork(5, 4, 0), ["IIZII", "IXYII"])]
    assert validate_against_aer(PauliTruncEstimator(), pubs).max_error < 1e-12
    validation = validate_against_aer(PauliTruncEstimator(max_weight=2), pubs)
    assert validation.max_error > 1e-3
    assert (validation.errors[0] <= validation.error_bounds[0]).all()


def test_the_estimators_noise_readout_and_state_reach_aer():
    backend = GenericBackendV2(3, seed=0)
    circuit = transpile(brickwork(3, 2, 0), backend, scheduling_method="alap", seed_transpiler=0)
    estimator = PauliTruncEstimator.from_backend(backend, readout_error=True, initial_state=BLOCH)
    assert validate_against_aer(estimator, [(circuit, random_observable(3, 9, 0))]).max_error < 1e-8


def test_later_changes_to_the_estimators_inputs_do_not_reach_aer():
    circuit, model, state = QuantumCircuit(3), NoiseModel(), BLOCH.copy()
    circuit.x(0)
    estimator = PauliTruncEstimator(noise_model=model, initial_state=state)
    model.add_all_qubit_quantum_error(random_error(1, 0), "x")
    state *= -1
    assert validate_against_aer(estimator, [(circuit, "IIZ")]).max_error < 1e-12


def test_changing_what_the_estimator_hands_out_changes_nothing():
    estimator, circuit = PauliTruncEstimator(noise_model=NoiseModel()), QuantumCircuit(1)
    circuit.x(0)
    estimator.noise_model.add_all_qubit_quantum_error(depolarizing_error(0.4, 1), "x")
    assert validate_against_aer(estimator, [(circuit, "Z")]).max_error < 1e-12


def test_bad_pubs_get_the_estimators_errors():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    with pytest.raises(ValueError, match="'a' has the value nan"):
        validate_against_aer(PauliTruncEstimator(), [(circuit, "Z", [np.nan])])


def test_aer_stays_within_the_limits_of_the_process(monkeypatch):
    monkeypatch.setattr("qiskit_paulitrunc._reference.simulation.default_memory", lambda: 2**10)
    with pytest.raises(ValueError, match="holds 6"):
        validate_against_aer(PauliTruncEstimator(), [(QuantumCircuit(7), "Z" * 7)])


@pytest.mark.parametrize(("name", "expected"), [("Measure", 0), ("Reset", 0.5**0.5)])
def test_ibms_mid_circuit_instructions(name, expected):
    ibm = pytest.importorskip("qiskit_ibm_runtime.circuit")
    if not hasattr(ibm, f"MidCircuit{name}"):
        pytest.skip("This version of qiskit-ibm-runtime lacks it.")
    circuit, instruction = QuantumCircuit(1, 1), getattr(ibm, f"MidCircuit{name}")()
    circuit.h(0)
    circuit.append(instruction, [0], range(instruction.num_clbits))
    circuit.ry(np.pi / 4, 0)
    validation = validate_against_aer(PauliTruncEstimator(), [(circuit, "Z")])
    assert validation.estimates[0] == pytest.approx(expected) and validation.max_error < 1e-12


@pytest.mark.parametrize("noisy", [False, True])
def test_wide_projectors_are_not_expanded(noisy):
    width = 11 if noisy else 16
    circuit = QuantumCircuit(width)
    circuit.rx(0.2, range(width))
    if noisy:
        circuit.reset(0)
    observable = SparseObservable.from_list([("lY+1" + "0" * (width - 4), 2), ("0" * width, 1)])
    zero = np.cos(0.1) ** 2
    front = (1 + np.sin(0.2)) / 2 * -np.sin(0.2) * 0.5 * (1 - zero)
    expected = (2 * front + zero**4) * zero ** (width - 4 - noisy)
    validation = validate_against_aer(PauliTruncEstimator(min_abs_coeff=0), [(circuit, observable)])
    assert validation.exact[0] == pytest.approx(expected)
    assert validation.max_error < 1e-10


def test_aer_gives_only_the_exact_side(monkeypatch):
    runs, run = [], AerSimulator.run
    monkeypatch.setattr(AerSimulator, "run", lambda *a, **k: runs.append(1) or run(*a, **k))
    circuit = efficient_su2(8, entanglement="full")
    pub = (circuit, "Z" * 8, np.linspace(0, 9, circuit.num_parameters))
    assert validate_against_aer(PauliTruncEstimator(default_precision=0), [pub]).max_error < 1e-10
    assert len(runs) == 1
