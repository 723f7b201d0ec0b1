import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Gate, InverseModifier, Parameter, library
from qiskit.quantum_info import Kraus, SparseObservable, SparsePauliOp, random_clifford
from qiskit_aer.noise import NoiseModel, PauliLindbladError, depolarizing_error

from qiskit_paulitrunc.compile import cache as cache_module
from qiskit_paulitrunc.compile.cache import CircuitCache
from qiskit_paulitrunc.compile.noise import Noise

from ..circuits import random_circuit
from .dense import circuit_of

T = Parameter("t")


def assorted():
    inner = Gate("inner", 1, [])
    inner.definition = circuit_of(library.RYGate(0.2))
    outer = Gate("outer", 1, [])
    outer.definition = circuit_of(inner)
    circuit = circuit_of(
        library.RXGate(0.1),
        library.RZGate(1e-14 * T),
        library.RXXGate(0.5),
        outer,
        library.UnitaryGate(np.eye(4)),
        library.PauliEvolutionGate(SparsePauliOp(["XZ", "YI"]), 0.3),
        library.PauliEvolutionGate(SparseObservable("0X"), 0.3),
        AnnotatedOperation(library.SGate(), InverseModifier()),
        random_clifford(2, seed=1),
        Kraus([np.diag([1, 0]), np.diag([0, 1])]).to_instruction(),
        PauliLindbladError(["X"], [0.1]).to_instruction(),
    )
    with circuit.for_loop(range(2)):
        circuit.rx(0.1, 0)
    circuit.delay(1, 0)
    return circuit


def replace(circuit, at, **fields):
    circuit.data[at] = circuit.data[at].replace(**fields)


def part(circuit, at):
    return circuit.data[at].operation


def nudge(array, index, amount=1e-13):
    array[index] += amount


def redefined_gate():
    class Redefined(library.RXXGate):
        def _define(self):
            self.definition = circuit_of(library.CXGate())

    return Redefined(0.5)


CHANGES = {
    "append": lambda c: c.x(0),
    "pop": lambda c: c.data.pop(),
    "gate": lambda c: replace(c, 0, operation=library.RYGate(0.1)),
    "qubit": lambda c: replace(c, 0, qubits=c.qubits[1:]),
    "qubit of a custom gate": lambda c: replace(c, 3, qubits=c.qubits[1:]),
    "angle": lambda c: replace(c, 0, operation=library.RXGate(np.nextafter(0.1, 1))),
    "constant": lambda c: replace(c, 1, operation=library.RZGate(1.05e-14 * T)),
    "parameter": lambda c: c.assign_parameters([Parameter("t")], inplace=True),
    "binding": lambda c: c.assign_parameters([0.0], inplace=True),
    "phase parameter": lambda c: setattr(c, "global_phase", Parameter("a")),
    "width": lambda c: c.add_bits(QuantumCircuit(3).qubits[2:]),
    "subclass": lambda c: replace(c, 2, operation=redefined_gate()),
    "definition": lambda c: part(part(c, 3).definition, 0).definition.x(0),
    "matrix": lambda c: nudge(part(c, 4).params[0], (0, 0), 1e-13j),
    "operator": lambda c: nudge(part(c, 5).operator.coeffs, 0),
    "formula": lambda c: setattr(part(c, 5).synthesis, "reps", 2),
    "sparse operator": lambda c: nudge(part(c, 6).operator.coeffs, 0),
    "modifier": lambda c: part(c, 7).modifiers.append(InverseModifier()),
    "tableau": lambda c: np.logical_not(part(c, 8).phase, out=part(c, 8).phase),
    "kraus": lambda c: nudge(part(c, 9).params[0], (0, 0)),
    "rate": lambda c: nudge(part(c, 10)._quantum_error.rates, 0),
    "loop": lambda c: replace(
        c, 11, operation=part(c, 11).replace_blocks([circuit_of(library.XGate())])
    ),
    "delay": lambda c: replace(c, 12, operation=type(part(c, 12))(1, "s")),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_place_is_never_missed(change):
    cache, circuit = CircuitCache(), assorted()
    before = cache.get(circuit)
    assert cache.get(circuit) is before
    CHANGES[change](circuit)
    after = cache.get(circuit)
    assert after is not before
    assert cache.get(circuit) is after


@pytest.mark.parametrize(
    "make", [assorted, lambda: library.efficient_su2(3), lambda: random_circuit(4, 20, 1, True)]
)
def test_a_copy_is_a_hit(make):
    cache, circuit = CircuitCache(), make()
    assert cache.get(circuit) is cache.get(circuit.copy())


def test_labels_count_when_there_is_noise():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "noisy")
    cache, circuit = CircuitCache(Noise(model)), circuit_of(library.XGate())
    assert len(cache.get(circuit).program.ops) == 1
    replace(circuit, 0, operation=library.XGate(label="noisy"))
    assert len(cache.get(circuit).program.ops) == 2
    assert len(pickle.loads(pickle.dumps(cache)).get(circuit).program.ops) == 2


@pytest.mark.parametrize("limit", ["MAX_ENTRIES", "MAX_OPS"])
def test_the_least_recently_used_circuit_goes_first(limit, monkeypatch):
    monkeypatch.setattr(cache_module, limit, 2)
    cache = CircuitCache()
    circuits = [circuit_of(library.RXGate(angle)) for angle in (1, 2, 3)]
    first, second, _, _ = (cache.get(circuits[index]) for index in (0, 1, 0, 2))
    assert cache.get(circuits[0]) is first
    assert cache.get(circuits[1]) is not second


def test_a_cache_pickles_as_empty():
    cache = CircuitCache()
    cache.get(assorted())
    assert pickle.dumps(cache) == pickle.dumps(CircuitCache())


def test_a_gate_that_refers_to_itself_is_compiled_each_time():
    gate = circuit_of(library.XGate()).to_gate()
    gate.owner = gate
    assert len(CircuitCache().get(circuit_of(gate)).program.ops) == 1


def test_threads_share_a_cache():
    cache, angles = CircuitCache(), [float(index % 40) for index in range(400)]
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(lambda angle: cache.get(circuit_of(library.RXGate(angle))), angles)
    assert [compiled.program.ops[0].angle for compiled in results] == angles
