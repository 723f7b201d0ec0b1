"""The Monte Carlo certificate against dense statements of the truncation rule."""

import itertools
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Operator, SparsePauliOp, pauli_basis, random_unitary

from qiskit_paulitrunc.certificate import estimate_mse, mse_bound, required_weight

PAULIS = {n: np.array([pauli.to_matrix() for pauli in pauli_basis(n)]) for n in (1, 2, 3)}


def transfer(unitary):
    """``Tr[P_i U† P_j U] / dimension``, with the Paulis in the order I, X, Y, Z."""
    paulis = PAULIS[len(unitary).bit_length() - 1]
    evolved = (unitary.conj().T @ paulis @ unitary).reshape(len(paulis), -1)
    return (paulis.conj().reshape(len(paulis), -1) @ evolved.T).real / len(unitary)


def dense_values(layers, observable, limits):
    """The value for each weight limit. A layer is a transfer matrix and its qubits."""
    n = observable.num_qubits
    coeffs = np.zeros((len(limits),) + (4,) * n)
    for label, coeff in observable.to_list():
        coeffs[(slice(None), *map("IXYZ".index, label[::-1]))] += coeff.real
    light = np.greater_equal.outer(limits, sum(np.ix_(*[np.array([0, 1, 1, 1])] * n)))
    for matrix, qubits in reversed(layers):
        axes, front = [1 + q for q in reversed(qubits)], range(len(qubits))
        moved = np.moveaxis(coeffs * light, axes, front)
        coeffs = np.moveaxis(
            (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape), front, axes
        )
    return coeffs[(slice(None),) + (slice(0, 4, 3),) * n].reshape(len(limits), -1).sum(axis=1)


def random_block(width, rng, angles):
    block = QuantumCircuit(width)
    for _ in range(3):
        a, b = map(int, rng.choice(width, 2, replace=False))
        (block.h, block.s, block.sxdg, block.y, block.id)[rng.integers(5)](a)
        (block.cx, block.cz)[rng.integers(2)](a, b)
    for angle in angles:
        a, b = map(int, rng.choice(width, 2, replace=False))
        gate, qubits = [("rx", [a]), ("ry", [a]), ("rz", [a]), ("rzx", [a, b]), ("ryy", [a, b])][
            rng.integers(5)
        ]
        getattr(block, gate)(rng.choice([1, -1, 2]) * angle + 0.3, *qubits)
    return block


@pytest.mark.parametrize("truncate_at", ["blocks", "barriers"])
@pytest.mark.parametrize("seed", range(4))
def test_angles_match_the_exact_average_when_terms_interfere(truncate_at, seed):
    rng = np.random.default_rng(seed)
    barriers = truncate_at == "barriers"
    places = [(0, 1, 2)] * 3 if barriers else [(0, 1), (1, 2), (0, 1), (0, 2)]
    circuit, options = QuantumCircuit(3), []
    for index, qubits in enumerate(places):
        angle = Parameter(f"a{index}")
        block = random_block(len(qubits), rng, [angle])
        if index == 0:
            block = block.inverse()
        circuit.compose(block, qubits, inplace=True)
        circuit.barrier()
        bound = (block.assign_parameters([2 * np.pi * i / 3]) for i in range(3))
        options.append([(transfer(Operator(each).data), qubits) for each in bound])
    observable = SparsePauliOp(pauli_basis(3), rng.normal(size=64))
    limits = np.arange(4)
    values = np.array(
        [dense_values(layers, observable, limits) for layers in itertools.product(*options)]
    )
    estimate = estimate_mse(
        circuit, observable, limits, samples=200_000, seed=seed, truncate_at=truncate_at
    )
    exact = np.mean((values - values[:, -1:]) ** 2, axis=0)
    assert np.all(np.abs(estimate.mse - exact) <= 4 * estimate.standard_error + 1e-12)
    assert np.all(estimate.standard_error <= 0.06 * exact + 1e-3)
    assert estimate.variance == pytest.approx(values[:, -1].var(), rel=0.1)


def brickwork(width, depth):
    return [(q, q + 1) for layer in range(depth) for q in range(layer % 2, width - 1, 2)]


def assert_agrees_with_sampled_circuits(estimate, values):
    squares = (values[:, :-1] - values[:, -1:]) ** 2
    noise = np.hypot(squares.std(axis=0) / np.sqrt(len(values)), estimate.standard_error)
    assert np.all(np.abs(estimate.mse - squares.mean(axis=0)) < 4 * noise)
    assert estimate.variance == pytest.approx(values[:, -1].var(), rel=0.4)


HAMILTONIAN = SparsePauliOp.from_sparse_list(
    [("", [], 3.0), ("Z", [3], 1.0), *((p, [3, 4], 0.5) for p in ("XX", "YY", "ZZ"))], 8
)


def test_haar_matches_sampled_circuits_of_eight_qubits():
    rng, edges, circuit = np.random.default_rng(1), brickwork(8, 3), QuantumCircuit(8)
    for edge in edges:
        circuit.unitary(random_unitary(4, seed=rng), edge)
        circuit.t(edge)
    values = []
    for _ in range(120):
        layers = [(transfer(random_unitary(4, seed=rng).data), edge) for edge in edges]
        values.append(dense_values(layers, HAMILTONIAN, [1, 2, 8]))
    estimate = estimate_mse(circuit, HAMILTONIAN, [1, 2], ensemble="haar", samples=50_000, seed=1)
    assert_agrees_with_sampled_circuits(estimate, np.array(values))


def test_angles_match_sampled_circuits_of_eight_qubits():
    rng, edges, circuit = np.random.default_rng(2), brickwork(8, 3), QuantumCircuit(8)
    block = efficient_su2(2, reps=1)
    for index, edge in enumerate(edges):
        circuit.compose(
            block.assign_parameters(ParameterVector(f"t{index}", 8)), edge, inplace=True
        )
    pool = [
        transfer(Operator(block.assign_parameters(rng.uniform(0, 2 * np.pi, 8))).data)
        for _ in range(400)
    ]
    values = [
        dense_values([(pool[rng.integers(400)], edge) for edge in edges], HAMILTONIAN, [1, 2, 8])
        for _ in range(120)
    ]
    estimate = estimate_mse(circuit, HAMILTONIAN, [1, 2], samples=50_000, seed=2)
    assert_agrees_with_sampled_circuits(estimate, np.array(values))


def chain_of_supports(edges, width, limit):
    """The exact second moment of the paths from Z on qubit 0 that stay within a limit."""
    step = np.zeros((4, 4))
    step[0, 0], step[1:, 1:] = 1, np.array([[0.2], [0.2], [0.6]])
    shares, sizes = np.zeros((2,) * width), sum(np.ix_(*[np.arange(2)] * width))
    shares[(1,) + (0,) * (width - 1)] = 1
    for edge in reversed(edges):
        moved = np.moveaxis(shares * (sizes <= limit), edge, (0, 1))
        shares = np.moveaxis((step @ moved.reshape(4, -1)).reshape(moved.shape), (0, 1), edge)
    return np.bincount(sizes.ravel(), shares.ravel())


@pytest.mark.parametrize("width", [63, 64, 65, 128, 129])
def test_haar_matches_the_exact_markov_chain_across_words(width):
    places = np.linspace(width - 1, 0, 12).astype(int).tolist()
    edges, circuit = brickwork(12, 14), QuantumCircuit(width)
    for a, b in edges:
        circuit.cx(places[a], places[b])
    observable = SparsePauliOp.from_sparse_list([("Z", [width - 1], 2)], width)
    estimate = estimate_mse(circuit, observable, 3, ensemble="haar", samples=100_000, seed=width)
    whole, kept = (chain_of_supports(edges, 12, limit) for limit in (12, 3))
    values = 4 * 3.0 ** -np.arange(13)
    assert abs(estimate.mse - (whole - kept) @ values) < 4 * estimate.standard_error
    assert estimate.standard_error < 0.03 * estimate.mse
    assert estimate.variance == pytest.approx(whole @ values, rel=0.05)
    np.testing.assert_allclose(estimate.weight_probabilities[:13], whole, atol=0.02)
    np.testing.assert_allclose(estimate.weight_contributions[1:8], (whole * values)[1:8], rtol=0.15)


def test_the_staircase_of_the_paper():
    right = [(q, q + 1) for q in range(64) if q % 8 < 7]
    down = [(q, q + 8) for q in range(56)]
    circuit = QuantumCircuit(64)
    for edge in sorted(right + down, key=lambda e: (sum(divmod(e[0], 8)), e))[::-1] * 3:
        circuit.cz(*edge)
    estimate = estimate_mse(circuit, "I" * 63 + "Z", 3, ensemble="haar", samples=300_000, seed=1)
    assert isinstance(estimate.mse, float)
    assert estimate.variance == pytest.approx(1.3e-4, rel=0.15)
    assert estimate.mse == pytest.approx(1.3e-5, rel=0.2)


def test_terms_that_differ_only_on_idle_qubits_add_their_amplitudes():
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    circuit.x(2)
    observable = SparsePauliOp(["IIZ", "ZIZ", "ZII"], [3, 1, 2])
    estimate = estimate_mse(circuit, observable, [0, 1, 2], ensemble="haar", samples=99_999, seed=1)
    np.testing.assert_allclose(estimate.mse, [4 + 4 / 5, 1 / 5, 0], rtol=0.03)
    np.testing.assert_allclose(estimate.variance, 4 / 5, rtol=0.05)


def test_results_depend_on_the_seed_but_not_on_threads():
    one, two, other = (
        estimate_mse(efficient_su2(8), HAMILTONIAN, 2, samples=9999, seed=seed, num_threads=threads)
        for seed, threads in [(1, 1), (1, 3), (2, 1)]
    )
    assert pickle.dumps(one) == pickle.dumps(two)
    assert one.mse != other.mse


def test_a_constant_observable_and_a_full_weight_have_no_error():
    for observable, limit in [("III", 0), ("XYZ", 3)]:
        estimate = estimate_mse(efficient_su2(3), observable, limit, samples=1)
        assert estimate.mse == estimate.standard_error == 0


def test_too_few_contributing_paths_are_not_reported_as_certainty():
    circuit = QuantumCircuit(40)
    circuit.rz(Parameter("a"), 0)
    circuit.cx(0, 1)
    assert estimate_mse(circuit, "X" * 40, 1, samples=1).standard_error > 0
    for edge in brickwork(40, 60):
        circuit.cx(*edge)
    with pytest.warns(UserWarning, match="Raise samples"):
        estimate_mse(circuit, "X" * 40, 1, ensemble="haar", samples=1, seed=1)


A, B = Parameter("a"), Parameter("b")


@pytest.mark.parametrize(
    ("gates", "ensemble", "message"),
    [
        ([("rx", A, 0), ("rx", A, 1)], "angles", "parameter a sets the angles of 2"),
        ([("rx", A, 0), ("crx", B, 0, 1)], "angles", "parameter b sets the angles of 2"),
        ([("rx", A / 2, 0)], "angles", "not a whole multiple"),
        ([("rx", A * A, 0)], "angles", "not a whole multiple"),
        ([("rx", A * B, 0)], "angles", "exactly one parameter"),
        ([("rx", A, 0), ("t", 0)], "angles", "not a Clifford gate"),
        (
            [("rx", A, 0), ("unitary", random_unitary(4, seed=1), [0, 1])],
            "angles",
            "not a Clifford",
        ),
        ([("rx", A, 0), ("reset", 0)], "angles", "unitary circuits"),
        ([("cx", 0, 1)], "angles", "has none"),
        ([("h", 0)], "haar", "has none"),
        ([("cx", 0, 1), ("rx", 0.3, 2)], "haar", "Qubit 2 is in no two-qubit block"),
        ([("cx", 0, 1), ("reset", 0), ("cx", 0, 1)], "haar", "unitary circuits"),
        ([("cx", 0, 1)], "clifford", "'angles' or 'haar'"),
    ],
)
def test_ensembles_that_cannot_be_sampled_are_refused(gates, ensemble, message):
    circuit = QuantumCircuit(3)
    for name, *arguments in gates:
        getattr(circuit, name)(*arguments)
    with pytest.raises(ValueError, match=message):
        estimate_mse(circuit, "ZZZ", 1, ensemble=ensemble)


@pytest.mark.parametrize("max_weight", [-1, 1.5, None, [], [[1]]])
def test_bad_weights_are_refused(max_weight):
    with pytest.raises((TypeError, ValueError), match="max_weight"):
        estimate_mse(efficient_su2(2), "ZZ", max_weight)


def test_the_bound_and_the_weight_that_it_asks_for():
    assert mse_bound(HAMILTONIAN, 2) == pytest.approx(1.75 * 8 / 27)
    weight = required_weight(HAMILTONIAN, 0.1, 0.05)
    assert mse_bound(HAMILTONIAN, weight) <= 0.1**2 * 0.05 < mse_bound(HAMILTONIAN, weight - 1)
    assert required_weight("II", 0.1, 0.05) == required_weight("ZZ", 9, 1) == 0
    for error, probability in [(0, 0.5), (np.nan, 0.5), (0.1, 0), (0.1, 2)]:
        with pytest.raises(ValueError, match="must be"):
            required_weight("Z", error, probability)
