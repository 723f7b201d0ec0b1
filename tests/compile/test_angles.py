import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import RXGate

from qiskit_paulitrunc.compile import compile_circuit

from .dense import circuit_of

A, B = Parameter("a"), Parameter("b")
FORMS = [
    lambda a, b: b,
    lambda a, b: a,
    lambda a, b: 2 * a - b / 3 + 1,
    lambda a, b: a * b,
    lambda a, b: np.sin(a) * b**2,
    lambda a, b: np.sin(a) * b**2,
    lambda a, b: abs(a - b),
    lambda a, b: 1e-14 * a,
    lambda a, b: 1.05e-14 * a,
    lambda a, b: (a.sign() if isinstance(a, Parameter) else np.sign(a)) * a * b,
]


def compiled_of(*expressions):
    return compile_circuit(circuit_of(*map(RXGate, expressions)))


@pytest.mark.parametrize("forms", [FORMS, FORMS[:2], FORMS[:3]])
def test_angles_in_bulk(forms):
    compiled = compiled_of(*(form(A, B) for form in forms))
    values = np.random.default_rng(1).normal(size=(3, 2, 2))
    expected = np.stack([form(values[..., 0], values[..., 1]) for form in forms], axis=-1)
    assert compiled.parameters == (A, B)
    assert [op.slot for op in compiled.program.ops] == list(range(len(forms)))
    np.testing.assert_allclose(compiled.angles(values), expected, rtol=1e-13)
    assert compiled.angles(np.empty((0, 2))).shape == (0, len(forms))


def test_no_parameters():
    compiled = compile_circuit(QuantumCircuit(1))
    assert compiled.angles(np.empty((3, 0))).shape == (3, 0)
    assert compiled.pull_back(np.empty(0), np.empty(0)).shape == (0,)


def test_a_parameter_of_the_global_phase_has_no_slot():
    compiled = compile_circuit(QuantumCircuit(1, global_phase=A))
    assert compiled.angles([0.3]).shape == (0,)
    assert compiled.pull_back([0.3], np.empty(0)) == [0]


def test_pull_back_is_the_chain_rule():
    compiled = compiled_of(*(form(A, B) for form in FORMS))
    values, weights = np.array([-0.4, 0.9]), np.random.default_rng(2).normal(size=len(FORMS))
    steps = 1e-6 * np.eye(2)
    expected = (compiled.angles(values + steps) - compiled.angles(values - steps)) @ weights / 2e-6
    np.testing.assert_allclose(compiled.pull_back(values, weights), expected, atol=1e-8)


@pytest.mark.parametrize("expression", [abs(A), A.sign()])
def test_the_derivative_at_a_kink_or_a_jump_is_zero(expression):
    assert compiled_of(expression).pull_back([0.0], [1.0]) == [0]


@pytest.mark.parametrize(
    ("expression", "value"),
    [(1 / A, 0.0), (A.log(), -1.0), (A**0.5, -1.0), (A, np.nan), (2 * A, 1e308), (1j * A, 1.0)],
)
def test_an_angle_that_is_not_finite_and_real_is_named(expression, value):
    with pytest.raises(ValueError, match="not a finite real number") as error:
        compiled_of(expression).angles([value])
    assert str(expression) in str(error.value)


def test_the_wrong_number_of_values_is_refused():
    with pytest.raises(ValueError, match="has 2 parameters"):
        compiled_of(A, B).angles([1.0])


def test_a_parameter_hidden_in_a_definition_is_refused():
    gate = Gate("hidden", 1, [])
    gate.definition = circuit_of(RXGate(A))
    with pytest.raises(ValueError, match="does not list"):
        compile_circuit(circuit_of(gate))


def loop_from_zero(a):
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(2)) as k:
        circuit.rx(k * a - 0.5, 0)
    return circuit


def rx_of(*angles):
    circuit = QuantumCircuit(1)
    for angle in angles:
        circuit.rx(angle, 0)
    return circuit


@pytest.mark.parametrize(
    ("make", "angle", "slope"),
    [
        (lambda a, k: rx_of(0 * a - 0.5, 1 * a - 0.5, 0 * a - 0.5), -1.1, 1),
        (lambda a, k: rx_of(k * a - 0.5).assign_parameters({k: 0}), -0.5, 0),
        (lambda a, k: rx_of(a - a - 2), -2, 0),
        (lambda a, k: loop_from_zero(a), -0.6, 1),
        (lambda a, k: rx_of(a * a / a), 0.4, 1),
        (lambda a, k: rx_of((a + 1) * a / a), 1.4, 1),
    ],
)
def test_expressions_that_simplify(make, angle, slope):
    compiled = compile_circuit(make(Parameter("a"), Parameter("k")))
    values = np.full(len(compiled.parameters), 0.4)
    angles = compiled.angles(values)
    fixed = sum(op.angle for op in compiled.program.ops)
    assert fixed + angles.sum() == pytest.approx(angle)
    assert compiled.pull_back(values, np.ones(len(angles))).sum() == pytest.approx(slope)
