"""Both engines against dense matrices, Aer and the slow twin."""

from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_paulitrunc import PauliTruncEstimator, propagate, validate_against_aer
from qiskit_paulitrunc.engine.dense import plan as dense_plan
from tests.circuits import exact_value, random_circuit, random_observable
from tests.models import (
    MIXED,
    ROTATIONS,
    brickwork,
    estimate,
    gate_soup,
    ising_ring,
    local_observable,
    pauli,
)
from tests.oracles import truncated_matrix, truncated_value, twin

pytestmark = pytest.mark.filterwarnings("ignore:max_weight=. removes terms")


@pytest.mark.parametrize("seed", range(12))
def test_untruncated_values_equal_aer_before_and_after_transpiling(seed):
    circuit, observable = random_circuit(5, 4, seed), random_observable(5, 6, seed)
    basis = [["ecr"], ["cz"], ["cz", "rzz", "rx"]][seed % 3] + ["sx", "rz", "x"]
    backend = GenericBackendV2(7, [g for g in basis if g not in ("rzz", "rx")], seed=seed)
    # Qiskit 2.2 fails to elide a PermutationGate, so the gates are translated first.
    plain = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    routed = transpile(plain, backend, optimization_level=seed % 4, seed_transpiler=seed)
    pubs = [
        (circuit, observable),
        (transpile(plain, basis_gates=basis, optimization_level=seed % 4), observable),
        (routed, observable.apply_layout(routed.layout)),
    ]
    assert validate_against_aer(PauliTruncEstimator(), pubs).max_error < 1e-10


@pytest.mark.parametrize("seed", range(20))
def test_untruncated_values_with_channels(seed, splitting):
    circuit, observable = random_circuit(4, 4, seed, channels=True), random_observable(4, 5, seed)
    data = estimate(circuit, observable, min_abs_coeff=0.0).data
    assert data.evs == pytest.approx(exact_value(circuit, observable), abs=1e-10)
    assert data.stds == data.error_bounds == 0


@pytest.mark.parametrize("seed", range(30))
def test_weight_truncation_is_the_rule(seed, engine, splitting):
    circuit = gate_soup(4, 40, seed, [*MIXED, "unitary", "barrier"])
    observable, weight = local_observable(4, seed, max_weight=3), 1 + seed % 3
    result = estimate(circuit, observable, max_weight=weight, num_threads=2)
    assert result.data.evs == pytest.approx(truncated_value(circuit, observable, weight), abs=1e-11)
    assert result.metadata["engine"] == engine or not result.metadata["peak_terms"]


@pytest.mark.parametrize("truncate_at", ["blocks", "barriers"])
@pytest.mark.parametrize("seed", range(30))
def test_weight_truncation_with_channels_and_wide_rotations(seed, truncate_at, splitting):
    extras = ["wide", "barrier", "barrier", "kraus", "reset"]
    circuit = gate_soup(4, 30, seed, MIXED + extras)
    observable, weight = local_observable(4, seed), 2 + seed % 2
    expected = truncated_matrix(circuit, observable, weight, truncate_at)
    options = {"max_weight": weight, "truncate_at": truncate_at}
    assert estimate(circuit, observable, **options).data.evs == pytest.approx(
        expected[0, 0].real, abs=1e-11
    )
    operator = propagate(circuit, observable, **options).operator
    np.testing.assert_allclose(operator.to_matrix(), expected, atol=1e-11)


@pytest.mark.parametrize("level", range(4))
def test_a_block_gives_one_answer_however_it_is_written(level, engine):
    circuit, observable = brickwork(5, 5, 3), local_observable(5, 1)
    rewritten = QuantumCircuit(5)
    for item in circuit.data:
        block = QuantumCircuit(2)
        block.append(item.operation, [0, 1])
        block = transpile(block, basis_gates=["cz", "sx", "rz"], optimization_level=level)
        rewritten.compose(block, item.qubits, inplace=True)
    expected = truncated_value(circuit, observable, 2)
    assert estimate(rewritten, observable, max_weight=2).data.evs == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize("width", [63, 64, 65, 128, 129, 200])
def test_the_twin_across_word_boundaries(width, splitting):
    small = gate_soup(6, 40, width, [name for name in ROTATIONS if name != "rzx"])
    sites = [0, 31, width // 2 + 1, width - 3, width - 2, width - 1]
    observable = local_observable(6, width)
    terms, _ = twin(small, observable, max_weight=3)
    # The extra term keeps every qubit in the light cone, and so the keys at full width.
    spectators = [("Z", [qubit], 1.0) for qubit in range(width) if qubit not in sites]
    extra = SparsePauliOp.from_sparse_list(spectators, width)
    circuit = QuantumCircuit(width).compose(small, sites)
    found = propagate(circuit, observable.apply_layout(sites, width) + extra, max_weight=3)
    expected = SparsePauliOp.from_list(list(terms.items()), num_qubits=6).apply_layout(sites, width)
    assert np.abs((found.operator - expected - extra).simplify(atol=0).coeffs).max() < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_threshold_and_its_account_equal_the_twin(seed, splitting):
    circuit, observable = ising_ring(7, 3, seed, spread=0.78), pauli("Z", [0], 7)
    terms, lost = twin(circuit, observable, min_abs_coeff=0.01)
    found = propagate(circuit, observable, min_abs_coeff=0.01)
    assert dict(found.operator.to_list()) == pytest.approx(terms, abs=1e-12)
    # The engine takes commuting rotations in an order of its own, which moves the account a little.
    assert found.discarded_norm[-1] == pytest.approx(lost, rel=1e-4)


@pytest.mark.parametrize("max_terms", [1, 7, 300, 20_000])
def test_max_terms_holds(max_terms):
    circuit, observable = ising_ring(12, 4, 0, spread=0.8), pauli("Z", [0], 12)
    found = propagate(circuit, observable, max_terms=max_terms)
    assert len(found.operator) == found.num_terms.max() == max_terms
    result = estimate(circuit, observable, max_terms=max_terms)
    assert result.metadata["peak_terms"] <= max_terms
    error = abs(result.data.evs - Statevector(circuit).expectation_value(observable))
    assert error <= min(result.data.error_bounds, 5 / max_terms**0.5)


def test_max_terms_keeps_the_largest():
    observable = SparsePauliOp(["IZ", "ZI", "ZZ", "XX"], [0.1, -3, 2, 0.5])
    found = propagate(QuantumCircuit(2), observable, max_terms=2)
    assert dict(found.operator.to_list()) == {"ZI": -3, "ZZ": 2}
    assert found.error_bound == pytest.approx(0.6)


def test_max_terms_survives_a_layer_that_would_make_2_to_the_60_terms():
    circuit = QuantumCircuit(60)
    circuit.rx(0.1, range(60))
    found = propagate(circuit, "Z" * 60, max_terms=10_000, max_memory_mb=100)
    assert found.expectation_value() == pytest.approx(np.cos(0.1) ** 60)


@pytest.mark.parametrize(
    "options", [{"min_abs_coeff": 1e-4}, {"max_weight": 6}, {"max_terms": 30_000}, {}]
)
def test_threads_change_nothing(options):
    circuit, observable = ising_ring(16, 5, 1, spread=1.0), pauli("ZZ", [0, 5], 16)
    one, many = (estimate(circuit, observable, num_threads=n, **options) for n in (1, 5))
    assert one.metadata == many.metadata
    assert one.metadata["peak_terms"] > 10_000
    for field in ("evs", "stds", "error_bounds"):
        assert one.data[field] == pytest.approx(many.data[field], rel=1e-9)


def test_a_large_exact_run():
    circuit, observable = ising_ring(11, 5, 2), local_observable(11, 2)
    result = estimate(circuit, observable, min_abs_coeff=0)
    assert result.metadata["peak_terms"] > 500_000
    exact = Statevector(circuit).expectation_value(observable).real
    assert result.data.evs == pytest.approx(exact, abs=1e-11)


def test_the_engine_is_chosen_by_the_circuit():
    observable = pauli("Z", [20], 40)
    assert estimate(brickwork(40, 12, 0), observable, max_weight=3).metadata["engine"] == "dense"
    assert estimate(ising_ring(40, 4, 0), observable, max_weight=6).metadata["engine"] == "sparse"


def test_the_engines_agree_past_one_word():
    circuit = brickwork(70, 8, 0)
    observable = SparsePauliOp.from_sparse_list([("ZX", [q, q + 1], 1 + q) for q in range(69)], 70)
    dense = estimate(circuit, observable, max_weight=3)
    sparse = estimate(circuit, observable, max_weight=3, min_abs_coeff=1e-200)
    assert (dense.metadata["engine"], sparse.metadata["engine"]) == ("dense", "sparse")
    assert dense.data.evs == pytest.approx(sparse.data.evs, abs=1e-10)


@pytest.mark.parametrize("initial_state", [None, "01+-rl01+-rl"])
def test_many_observables_share_sweeps(initial_state):
    circuit = QuantumCircuit(12).compose(brickwork(10, 6, 0), range(10))
    circuit.ry(0.4, 11)
    observables = [local_observable(12, seed, max_weight=3) for seed in range(36)]
    observables += [pauli("Z", [11], 12), pauli("I", [0], 12)]
    options = {"max_weight": 3, "initial_state": initial_state}
    together = estimate(circuit, observables, **options).data
    alone = [estimate(circuit, observable, **options).data for observable in observables]
    np.testing.assert_allclose(together.evs, [each.evs for each in alone], atol=1e-12)
    assert (together.error_bounds >= [each.error_bounds - 1e-12 for each in alone]).all()
    assert together.stds[-2:].tolist() == together.error_bounds[-2:].tolist() == [0, 0]


def test_a_lone_qubit_reads_no_stale_memory(engine, monkeypatch):
    circuit = QuantumCircuit(12).compose(brickwork(10, 6, 0), range(10))
    circuit.ry(0.4, 11)
    observable = local_observable(12, 0, max_weight=3)
    stale = SimpleNamespace(**vars(np) | {"empty": lambda shape: np.full(shape, np.nan)})
    monkeypatch.setattr(dense_plan, "np", stale)
    data = estimate(circuit, observable, max_weight=3).data
    assert abs(data.evs - Statevector(circuit).expectation_value(observable)) <= data.error_bounds
