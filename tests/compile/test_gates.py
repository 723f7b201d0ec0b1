import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Operator

from qiskit_paulitrunc.compile import compile_circuit
from qiskit_paulitrunc.compile.gates import GATES, gate_rotations
from qiskit_paulitrunc.compile.synthesis import rotations_matrix

from ..circuits import STANDARD_GATES
from .dense import assert_acts_as, circuit_of

ANGLES = [0.3, -0.7, 1.9, 4.4]


def make(name, angles):
    gate = STANDARD_GATES[name]
    return gate.base_class(*angles[: len(gate.params)])


def test_the_table_has_every_standard_gate_on_up_to_two_qubits():
    assert set(GATES) == {name for name, gate in STANDARD_GATES.items() if gate.num_qubits <= 2}


@pytest.mark.parametrize("name", GATES)
def test_an_entry_equals_its_matrix_with_the_phase(name):
    gate = make(name, ANGLES)
    product = rotations_matrix(gate_rotations(name, gate.params, (0, 1)), gate.num_qubits)
    np.testing.assert_allclose(product, gate.to_matrix(), atol=1e-14)


@pytest.mark.parametrize("name", STANDARD_GATES)
def test_a_standard_gate_compiles_bound_and_unbound(name):
    count = len(STANDARD_GATES[name].params)
    bound, unbound = QuantumCircuit(4), QuantumCircuit(4)
    qubits = [2, 0, 3, 1][: STANDARD_GATES[name].num_qubits]
    bound.append(make(name, ANGLES), qubits)
    unbound.append(make(name, ParameterVector("t", 4)), qubits)
    assert_acts_as(bound, Operator(bound))
    assert_acts_as(unbound, Operator(bound), ANGLES[:count])


@pytest.mark.parametrize("name", [n for n, g in STANDARD_GATES.items() if g.num_qubits == 2])
def test_a_two_qubit_gate_at_angle_zero_is_still_a_block(name):
    ops = compile_circuit(circuit_of(make(name, [0.0] * 4))).program.ops
    assert any(len(op.qubits) == 2 for op in ops)


@pytest.mark.parametrize(
    ("name", "count"),
    {"x": 1, "sx": 1, "h": 2, "ecr": 2, "iswap": 2, "cx": 3, "cz": 3, "swap": 3, "dcx": 4}.items(),
)
def test_a_clifford_is_a_few_quarter_turns(name, count):
    ops = compile_circuit(circuit_of(make(name, []))).program.ops
    assert len(ops) == count
    assert all(op.angle % (np.pi / 2) == 0 for op in ops)
