"""Lowering only the light cone of a wide program."""

import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_paulitrunc import propagate
from qiskit_paulitrunc.engine.dense.engine import DenseEngine
from qiskit_paulitrunc.engine.sparse import cone, history
from qiskit_paulitrunc.engine.sparse import engine as sparse_engine
from tests.models import MIXED, estimate, gate_soup, pauli


@pytest.fixture(autouse=True)
def sparse_only(monkeypatch):
    monkeypatch.setattr(DenseEngine, "takes", lambda *_: False)


def ising_chain(num_qubits):
    circuit = QuantumCircuit(num_qubits)
    for _ in range(3):
        circuit.rx(0.7, range(num_qubits))
        for qubit in [*range(0, num_qubits - 1, 2), *range(1, num_qubits - 1, 2)]:
            circuit.rzz(0.6, qubit, qubit + 1)
    return circuit, pauli("Z", [num_qubits // 2], num_qubits)


def both_values(circuit, observable, **options):
    return [
        float(estimate(circuit, observable, **options).data.evs),
        propagate(circuit, observable, **options).expectation_value(),
    ]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "options",
    [
        {"max_weight": 3},
        {"max_weight": 3, "truncate_at": "barriers", "min_abs_coeff": 0.01},
        {"min_abs_coeff": 0.01},
        {"max_terms": 30},
        {"max_weight": 4, "max_terms": 30},
    ],
)
def test_a_cone_gives_the_value_of_the_whole_program(seed, options, monkeypatch):
    circuit, rng = QuantumCircuit(30), np.random.default_rng(seed)
    names = MIXED + ["kraus", "unitary", "wide"] * (seed % 4 == 0)
    for part, qubit in enumerate(rng.integers(28, size=50).tolist()):
        circuit.compose(
            gate_soup(3, 5, 100 * seed + part, names), range(qubit, qubit + 3), inplace=True
        )
        if part % 20 == 19:
            circuit.barrier()
    observable = pauli("ZX", [14, 15], 30) + pauli("Z", [12], 30)
    whole = both_values(circuit, observable, **options)
    monkeypatch.setattr(cone, "_LARGEST_SHARE", 1)
    for module in (sparse_engine, history):
        monkeypatch.setattr(module, "WIDE", 0)
    assert both_values(circuit, observable, **options) == pytest.approx(whole, abs=1e-12)


def test_a_long_chain_takes_linear_memory():
    short, z = ising_chain(12)
    exact = Statevector(short).expectation_value(z).real
    assert both_values(short, z, min_abs_coeff=1e-9) == pytest.approx([exact] * 2)
    pub = ising_chain(6000)
    tracemalloc.start()
    try:
        assert estimate(*pub, min_abs_coeff=1e-9).data.evs == pytest.approx(exact)
        assert propagate(*pub).expectation_value() == pytest.approx(exact)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50 * 2**20  # the strings of the whole schedule alone take more


def test_observables_of_a_narrow_program_share_one_lowering(monkeypatch):
    calls, lower = [], sparse_engine.lower
    monkeypatch.setattr(sparse_engine, "lower", lambda *args: calls.append(1) or lower(*args))
    observables = [pauli("Z", [qubit], 100) for qubit in range(100)]
    estimate(ising_chain(100)[0], observables, min_abs_coeff=1e-9, num_threads=1)
    assert len(calls) == 1
