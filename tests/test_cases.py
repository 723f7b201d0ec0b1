"""Small inputs that estimators are known to get wrong."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Operator,
    SparsePauliOp,
    Statevector,
    pauli_basis,
    random_statevector,
)
from qiskit_aer.noise import PauliLindbladError, amplitude_damping_error

from qiskit_paulitrunc import PauliTruncEstimator, validate_against_aer
from tests.circuits import STANDARD_GATES
from tests.models import estimate, pauli

CLIFFORDS = ["id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg"]
CLIFFORDS += ["cx", "cy", "cz", "ecr", "swap", "iswap", "dcx"]


@pytest.fixture(params=[{}, {"max_weight": 200}, {"min_abs_coeff": 1e-12}], ids=str)
def check(request):
    """Compares values with the right ones, under each kind of truncation that loses nothing."""

    def compare(circuit, observables, expected, values=None):
        found = estimate(circuit, observables, values, **request.param).data.evs
        np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)

    return compare


def test_y_flips_z(check):
    circuit = QuantumCircuit(1)
    circuit.y(0)
    check(circuit, "Z", -1)


@pytest.mark.parametrize("name", CLIFFORDS)
def test_each_clifford_equals_its_matrix_and_does_not_branch(name):
    gate = STANDARD_GATES[name]
    circuit, paulis = QuantumCircuit(gate.num_qubits), pauli_basis(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    state = random_statevector(2**gate.num_qubits, seed=0)
    result = estimate(circuit, paulis, initial_state=state, max_terms=1)
    expected = [state.evolve(Operator(gate)).expectation_value(each).real for each in paulis]
    np.testing.assert_allclose(result.data.evs, expected, atol=1e-14)
    assert not result.data.error_bounds.any()


@pytest.mark.parametrize("offset", [0, 1e-9, -1e-9])
def test_a_clifford_angle_has_the_sign_of_its_neighbours(offset, check):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.rzz(Parameter("a"), 0, 1)
    check(circuit, "IY", 1, [np.pi / 2 + offset])
    check(circuit.assign_parameters([np.pi / 2 + offset]), "IY", 1)


def test_ecr(check):
    circuit = QuantumCircuit(2)
    circuit.ecr(0, 1)
    check(circuit, ["IZ", "YI", "ZI"], [-1, -1, 0])
    assert estimate(circuit, ["IZ", "YI", "ZI"]).metadata["peak_terms"] == 1


@pytest.mark.parametrize("name", ["mine", "h"])
def test_a_custom_gate_keeps_its_order_whatever_its_name(name, check):
    inner, circuit = QuantumCircuit(1, name=name), QuantumCircuit(1)
    inner.h(0)
    inner.ry(0.3, 0)
    circuit.append(inner.to_gate(), [0])
    check(circuit, "Z", -0.295520)


def test_an_open_control(check):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1, ctrl_state=0)
    check(circuit, "ZI", -1)


def test_evolution_with_an_identity_term_and_a_parameter(check):
    circuit = QuantumCircuit(1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["I", "X"], [2, 0.5]), Parameter("t")), [0])
    check(circuit, "Z", 0.825336, [0.6])


def test_evolution_means_its_product_formula(check):
    circuit = QuantumCircuit(1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["X", "Z"]), 1), [0])
    check(circuit, "Z", -0.416147)


def test_reset_of_half_a_bell_pair(check):
    circuit = ghz(2)
    circuit.reset(0)
    check(circuit, ["IZ", "ZI", "XX"], [1, 0, 0])


def test_a_measurement_dephases(check):
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.h(0)
    check(circuit, "Z", 0)


def test_an_unused_classical_bit(check):
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    check(circuit, "X", 1)


def test_amplitude_damping_scales_with_the_coefficient(check):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.append(amplitude_damping_error(0.2), [0])
    check(circuit, {"Z": 3}, -1.8)


def test_a_pauli_lindblad_rate(check):
    circuit = QuantumCircuit(1)
    circuit.append(PauliLindbladError(["X"], [0.1]), [0])
    check(circuit, "Z", 0.818731)


@pytest.mark.parametrize("t1, t2", [(1e-5, 5e-5), (None, None), (1e-5, None), (None, 1e-5)])
def test_odd_relaxation_times(t1, t2):
    backend = GenericBackendV2(2, seed=0)
    backend.target.qubit_properties = [QubitProperties(t1, t2, 5e9)] * 2
    circuit = ghz(2)
    circuit.delay(8000)
    circuit = transpile(circuit, backend, initial_layout=[0, 1], seed_transpiler=0)
    estimator = PauliTruncEstimator.from_backend(backend)
    assert validate_against_aer(estimator, [(circuit, ["XX", "ZZ", "IZ"])]).max_error < 1e-8


def test_three_cx_gates_are_one_block(engine):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cx([0, 1, 0], [1, 0, 1])
    assert estimate(circuit, "ZI", max_weight=1).data.evs == pytest.approx(-1)


def test_values_in_a_dict_go_by_name(check):
    a, b, circuit = Parameter("a"), Parameter("b"), QuantumCircuit(2)
    circuit.ry(a, 0)
    circuit.ry(b, 1)
    for values in ({b: np.pi, a: 0}, {"b": np.pi, "a": 0}, {(b, a): [np.pi, 0]}):
        check(circuit, ["IZ", "ZI"], [1, -1], values)


def test_one_parameter_broadcasts():
    circuit, values = QuantumCircuit(1), np.array([0.1, 0.2, 0.3])
    circuit.ry(Parameter("a"), 0)
    found = estimate(circuit, [["Z", "X"]], values.reshape(3, 1, 1)).data.evs
    np.testing.assert_allclose(found, np.transpose([np.cos(values), np.sin(values)]), strict=True)


def test_projectors(check):
    check(QuantumCircuit(1), ["0", "+", "-"], [1, 0.5, 0.5])
    labels, circuit = [a + b for a in "01+-rl" for b in "01+-rl"], ghz(2)
    circuit.rx(0.4, 1)
    overlaps = [Statevector.from_label(label).inner(Statevector(circuit)) for label in labels]
    check(circuit, labels, np.abs(overlaps) ** 2)


def test_a_wide_projector_is_read_on_the_state():
    circuit = QuantumCircuit(100)
    assert estimate(circuit, "0" * 100).data.evs == pytest.approx(1)
    circuit.rx(0.1, range(100))
    for qubit in range(99):
        circuit.rzz(0.7, qubit, qubit + 1)
    assert estimate(circuit, "0" * 100).data.evs == pytest.approx(np.cos(0.05) ** 200)
    for options in ({"method": "pauli"}, {"max_weight": 200}):
        with pytest.raises(ValueError, match="100 projectors"):
            estimate(circuit, "0" * 100, **options)


def test_precision_adds_no_noise():
    assert estimate(QuantumCircuit(1), "Z", default_precision=0.1).data.evs == 1


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


@pytest.mark.parametrize("width", [63, 64, 65, 128, 129, 156])
def test_ghz_at_word_boundaries(width, check):
    ends, last = pauli("ZZ", [0, width - 1], width), pauli("Z", [width - 1], width)
    check(ghz(width), [ends, last, "X" * width], [1, 0, 1])


def test_a_circuit_changed_in_place():
    estimator, circuit = PauliTruncEstimator(), QuantumCircuit(1)
    assert estimator.run([(circuit, "Z")]).result()[0].data.evs == 1
    circuit.x(0)
    assert estimator.run([(circuit, "Z")]).result()[0].data.evs == -1


def test_no_observables():
    data = estimate(QuantumCircuit(1), []).data
    assert data.shape == data.evs.shape == data.stds.shape == data.error_bounds.shape == (0,)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_values_and_precisions_must_be_finite(bad):
    circuit, estimator = QuantumCircuit(1), PauliTruncEstimator()
    circuit.rx(Parameter("theta"), 0)
    with pytest.raises(ValueError, match=f"'theta'.*{bad}"):
        estimator.run([(circuit, "Z", [[0], [bad]])])
    with pytest.raises(ValueError, match=f"precision.*{bad}"):
        estimator.run([(circuit, "Z", [0], bad)])
    with pytest.raises(ValueError, match=f"precision.*{bad}"):
        estimator.run([(circuit, "Z", [0])], precision=bad)
