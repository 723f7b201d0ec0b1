import itertools
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, qaoa_ansatz
from qiskit.quantum_info import SparseObservable, SparsePauliOp, random_pauli_list
from qiskit.synthesis import LieTrotter, SuzukiTrotter

from qiskit_paulitrunc import PauliTruncEstimator, heavy_hex
from qiskit_paulitrunc.compile import compile_circuit
from qiskit_paulitrunc.compile.trotter import coarse_step

from .dense import circuit_of

X_PLUS_Z = SparsePauliOp(["X", "Z"])


def warns(circuit, values=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = PauliTruncEstimator(max_weight=0)
        estimator.run([(circuit, "I" * circuit.num_qubits, values)]).result()
    return any("Trotterised" in str(each.message) for each in caught)


def test_a_large_default_step_keeps_its_value_and_warns():
    with pytest.warns(UserWarning, match="Trotterised"):
        job = PauliTruncEstimator().run([(circuit_of(PauliEvolutionGate(X_PLUS_Z, 0.9)), "Z")])
    assert job.result()[0].data.evs == pytest.approx(-0.2272, abs=1e-4)


@pytest.mark.parametrize(
    ("operator", "time", "synthesis", "expected"),
    [
        ([SparsePauliOp("X"), SparsePauliOp("Z")], -0.9, None, True),
        (SparseObservable.from_list([("1X", 1), ("1Z", 1)]), 0.9, None, True),
        (SparseObservable.from_list([("1", 1), ("+", 1)]), 0.9, None, True),
        (SparseObservable.from_list([("1X", 1), ("0Z", 1)]), 0.9, None, False),
        (SparsePauliOp(["XX", "YY", "ZZ"]), 5.0, None, False),
        (X_PLUS_Z, 0.1, None, False),
        (X_PLUS_Z, 0.9, LieTrotter(reps=2), False),
        (X_PLUS_Z, 0.9, SuzukiTrotter(), False),
        (heavy_hex.heisenberg_hamiltonian(heavy_hex.eagle()), 0.1, None, False),
        (heavy_hex.ising_hamiltonian(heavy_hex.eagle()), 0.5, None, True),
    ],
)
def test_which_steps_warn(operator, time, synthesis, expected):
    assert warns(circuit_of(PauliEvolutionGate(operator, time, synthesis=synthesis))) == expected


def test_a_time_that_is_a_parameter():
    t = Parameter("t")
    circuit = circuit_of(PauliEvolutionGate(X_PLUS_Z, 2 * t))
    assert [warns(circuit, values) for values in ([0.1], [[0.1], [-0.4]])] == [False, True]
    for count, expected in ((3, False), (9, True)):
        loop = QuantumCircuit(1)
        with loop.for_loop(range(count)) as i:
            loop.append(PauliEvolutionGate(X_PLUS_Z, 0.1 * i), [0])
        assert bool(compile_circuit(loop).warnings) == expected


def test_qaoa_is_quiet():
    cost = heavy_hex.ising_hamiltonian(heavy_hex.eagle(), field_x=0)
    assert not warns(qaoa_ansatz(cost), [2.0, 3.0])


@pytest.mark.parametrize("seed", range(3))
def test_the_measure_is_its_formula(seed):
    paulis = random_pauli_list(4, 30, seed=seed, phase=False)
    sizes = np.random.default_rng(seed).uniform(0, 1, 30)
    clashes = [a.anticommutes(b) for a, b in itertools.product(paulis, repeat=2)]
    expected = (sizes * (np.reshape(clashes, (30, 30)) @ sizes)).max()
    gate = PauliEvolutionGate(SparsePauliOp(paulis, sizes), Parameter("t"))
    step = coarse_step(gate, gate.synthesis.expand(gate))
    assert step.strength == pytest.approx(expected)
