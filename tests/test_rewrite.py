import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterVector, library
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp

from qiskit_paulitrunc.rewrite import to_clifford_rotations

from .circuits import exact_state, random_circuit

ROTATIONS = {
    "rx",
    "ry",
    "rz",
    "rxx",
    "ryy",
    "rzz",
    "rzx",
    "pauli_product_rotation",
    "PauliEvolution",
}

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def assert_cliffords_and_rotations(circuit):
    for instruction in circuit.data:
        if instruction.name not in ROTATIONS:
            assert not instruction.params
            Clifford.from_matrix(instruction.operation.to_matrix())


def unitary(circuit):
    return Operator(circuit.decompose("PauliEvolution")).data


@pytest.mark.parametrize("seed", range(8))
def test_the_operator_is_the_same_with_its_phase(seed):
    circuit = random_circuit(4, 5, seed)
    circuit.global_phase = 0.4
    rewritten = to_clifford_rotations(circuit)
    assert_cliffords_and_rotations(rewritten)
    np.testing.assert_allclose(unitary(rewritten), unitary(circuit), atol=1e-12)


def test_parameters_are_kept():
    t = ParameterVector("t", 6)
    circuit = QuantumCircuit(3, global_phase=t[5])
    circuit.cu(*t[:4], 2, 0)
    circuit.p(t[0].sin(), 1)
    circuit.append(library.PauliEvolutionGate(SparsePauliOp(["XYZ", "III"]), t[4]), range(3))
    rewritten = to_clifford_rotations(circuit)
    assert list(rewritten.parameters) == list(t)
    before, after = (
        unitary(c.assign_parameters(np.arange(1, 7) / 3)) for c in (circuit, rewritten)
    )
    np.testing.assert_allclose(after, before, atol=1e-13)


def test_cliffords_and_instructions_that_are_not_gates_are_kept():
    circuit = QuantumCircuit(QuantumRegister(2, "data"), ClassicalRegister(2, "out"), name="mine")
    circuit.h(0)
    circuit.ecr(1, 0)
    circuit.barrier(label="middle")
    circuit.reset(1)
    circuit.delay(3, 0)
    circuit.rzz(0.3, 0, 1)
    circuit.measure([0, 1], [1, 0])
    assert to_clifford_rotations(circuit) == circuit
    wrapped = circuit.copy_empty_like()
    wrapped.append(circuit.reverse_bits().to_instruction(), [1, 0], [1, 0])
    assert to_clifford_rotations(wrapped) == circuit


def test_channels_are_kept():
    circuit = random_circuit(3, 8, 1, channels=True)
    assert exact_state(to_clifford_rotations(circuit)) == exact_state(circuit)


def test_the_layout_is_kept():
    circuit = transpile(
        library.efficient_su2(2), GenericBackendV2(4, seed=1), initial_layout=[3, 1]
    )
    assert to_clifford_rotations(circuit).layout == circuit.layout


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("device", ["none", "coupling", "backend"])
def test_the_transpiler_plugin(level, device):
    circuit = random_circuit(3, 4, 2).decompose("PauliEvolution")
    circuit.t(0)
    circuit.u(1, 2, 3, 0)
    options = {
        "none": {},
        "coupling": {"coupling_map": [[0, 1], [1, 0], [1, 2], [2, 1]]},
        "backend": {"backend": GenericBackendV2(3, seed=1)},
    }[device]
    result = transpile(
        circuit,
        translation_method="clifford_rotations",
        optimization_level=level,
        seed_transpiler=1,
        **options,
    )
    assert Operator.from_circuit(result).equiv(Operator(circuit), atol=1e-7)
    if device == "backend":
        assert set(result.count_ops()) <= set(options["backend"].operation_names)
    else:
        assert_cliffords_and_rotations(result)


def test_a_box_with_a_variable_of_its_own():
    circuit = QuantumCircuit(1)
    with circuit.box():
        circuit.add_var("flag", True)
        circuit.t(0)
    assert to_clifford_rotations(circuit).count_ops() == {"store": 1, "rz": 1}


def test_it_takes_one_circuit():
    with pytest.raises(TypeError, match="must be a QuantumCircuit, not a list"):
        to_clifford_rotations([QuantumCircuit(1)])
