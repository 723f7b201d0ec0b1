import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, PauliLindbladMap, PauliList, pauli_basis
from qiskit_aer.noise import PauliLindbladError

from qiskit_paulitrunc import PauliTruncEstimator, propagate, validate_against_aer

samplomatic = pytest.importorskip("samplomatic")
results = pytest.importorskip("qiskit_ibm_runtime.results")
InjectNoise, Twirl = samplomatic.InjectNoise, samplomatic.Twirl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAULIS = list(pauli_basis(4)[5::17])
GENERATORS, RATES = ["IIX", "IYI", "ZII", "XZI", "IYX"], [0.02, 0.05, 0.09, 0.13, 0.07]
MAP = PauliLindbladMap.from_list(list(zip(GENERATORS, RATES, strict=True)))
ERROR = PauliLindbladError(GENERATORS, RATES).to_quantumchannel()


def evs(circuit, observables, noise):
    estimator = PauliTruncEstimator(noise_model=noise, min_abs_coeff=0)
    return estimator.run([(circuit, observables)]).result()[0].data.evs


def assert_acts_as(circuit, noise, expected):
    state = DensityMatrix(expected)
    values = [state.expectation_value(pauli).real for pauli in PAULIS]
    np.testing.assert_allclose(evs(circuit, PAULIS, noise), values, atol=1e-12)


def turn(circuit, angle, qubits=range(4)):
    for qubit in qubits:
        circuit.u(angle + qubit, 2 * angle, 0.3, qubit)


def layer_error(gates, qubits):
    layer = QuantumCircuit(3)
    for name, *sites in gates:
        getattr(layer, name)(*sites)
    error = results.PauliLindbladError(PauliList(GENERATORS), RATES)
    return results.LayerError(layer, qubits, error)


def boxed_cx(*references):
    circuit = QuantumCircuit(2)
    for reference in references:
        with circuit.box([InjectNoise(reference)]):
            circuit.cx(0, 1)
    return circuit


FLIP = PauliLindbladMap.from_list([("XI", 0.05)])


def test_a_box_takes_the_noise_of_its_reference():
    estimator = PauliTruncEstimator(noise_model={"a": FLIP})
    for each in (estimator, copy.copy(estimator), pickle.loads(pickle.dumps(estimator))):
        found = each.run([(boxed_cx("a"), ["ZI", "IZ"])]).result()[0].data.evs
        np.testing.assert_allclose(found, [0.904837, 1], atol=1e-6)
    assert estimator.noise_model == {"a": FLIP}
    with pytest.warns(UserWarning, match=r"1 layer of.*InjectNoise\('b'\)"):
        assert estimator.run([(boxed_cx("b"), "ZI")]).result()[0].data.evs == 1
    propagation = propagate(boxed_cx("a", "a"), "ZI", noise_model={"a": FLIP})
    assert propagation.expectation_value() == pytest.approx(np.exp(-0.2))


@pytest.mark.parametrize("dressing", ["left", "right"])
@pytest.mark.parametrize("site", ["before", "after"])
def test_the_noise_stands_beside_the_entangling_gates_in_qubit_order(dressing, site):
    body = QuantumCircuit(3)
    turn(body, 0.4, range(2))
    body.cx(0, 1)
    turn(body, 0.9, range(3))
    circuit, expected = QuantumCircuit(4), QuantumCircuit(4)
    turn(circuit, 0.2)
    annotations = [Twirl(dressing=dressing), InjectNoise("a", site=site)]
    circuit.box(body, [3, 0, 2], [], annotations=annotations)
    turn(expected, 0.2)
    dressed = {"left": [0, 1, 5], "right": [3, 4, 5]}[dressing]
    hard = [each for at, each in enumerate(body.data) if at not in dressed]
    hard.insert(0 if site == "before" else len(hard), None)
    easy = [body.data[at] for at in dressed]
    for each in easy + hard if dressing == "left" else hard + easy:
        if each is None:
            expected.append(ERROR, [0, 2, 3])
        else:
            expected.append(each.operation, [[3, 0, 2][body.qubits.index(q)] for q in each.qubits])
    assert_acts_as(circuit, {"a": MAP}, expected)
    assert_acts_as(circuit, [(circuit.data[-1], MAP)], expected)


def test_samplomatic_injects_the_same_noise():
    circuit = QuantumCircuit(3)
    with circuit.box([Twirl(), InjectNoise("a", site="before")]):
        circuit.h(2)
        circuit.cx(2, 0)
        circuit.noop(1)
    with circuit.box([Twirl(dressing="right")]):
        circuit.noop(range(3))
    noise = {"a": PauliLindbladMap.from_list([("ZII", 0.4), ("IIX", 0.1)])}
    template, samplex = samplomatic.build(circuit)
    inputs = samplex.inputs().bind(pauli_lindblad_maps=noise)
    values = samplex.sample(inputs, num_randomizations=2000, rng=1)["parameter_values"]
    labels = ["XIX", "ZIZ", "IZI"]
    pub = template, [[label] for label in labels], values
    sampled = PauliTruncEstimator(max_weight=3).run([pub]).result()[0].data.evs.mean(axis=1)
    np.testing.assert_allclose(evs(circuit, labels, noise), sampled, atol=0.06)


@pytest.mark.parametrize("wrap", [list, results.NoiseLearnerResult])
def test_layer_errors_act_before_their_layers(wrap):
    noise = [layer_error([("cx", 0, 1)], [3, 1, 0]), layer_error([("cz", 1, 2)], [3, 2, 1])]
    circuit, expected = QuantumCircuit(4), QuantumCircuit(4)
    for angle in (0.2, 0.7):
        for each in (circuit, expected):
            turn(each, angle)
        expected.append(ERROR, [3, 1, 0])
        for each in (circuit, expected):
            each.cx(3, 1)
        expected.rx(0.5, 3)  # As early as it can be, it comes before the next layer's noise.
        expected.append(ERROR, [3, 2, 1])
        for each in (circuit, expected):
            each.cz(1, 2)
        circuit.rx(0.5, 3)
        circuit.barrier()
    assert_acts_as(circuit, wrap(noise), expected)
    estimator = PauliTruncEstimator(noise_model=wrap(noise), min_abs_coeff=0)
    assert validate_against_aer(copy.deepcopy(estimator), [(circuit, PAULIS)]).max_error < 1e-12


def test_barriers_decide_on_the_layers():
    def noise(gates, rate):
        layer = QuantumCircuit(4)
        for gate in gates:
            layer.cx(*gate)
        error = results.PauliLindbladError(PauliList(["XIII"]), [rate])
        return results.LayerError(layer, range(4), error)

    learned = [noise([(0, 1)], 0.01), noise([(2, 3)], 0.02), noise([(0, 1), (2, 3)], 0.1)]
    circuit = QuantumCircuit(4)
    circuit.cx([0, 2], [1, 3])
    assert evs(circuit, "ZIII", learned) == pytest.approx(np.exp(-0.2))
    circuit.barrier()
    circuit.data.insert(1, circuit.data.pop())
    assert evs(circuit, "ZIII", learned) == pytest.approx(np.exp(-0.06))
    with pytest.warns(UserWarning, match=r"2 layers.*cx on \(0, 1\)"):
        assert evs(circuit, "ZIII", learned[2:]) == 1
    unknown = results.LayerError(learned[0].circuit, range(4), None)
    with pytest.warns(UserWarning, match="1 layer of"):
        assert evs(circuit, "ZIII", [unknown, learned[1]]) == pytest.approx(np.exp(-0.04))


def test_learned_boxes_match_the_layers_of_a_circuit_without_boxes():
    circuit = QuantumCircuit(2)
    circuit.cx([0, 0], [1, 1])
    assert evs(circuit, "ZI", [(boxed_cx("a").data[0], FLIP)]) == pytest.approx(np.exp(-0.2))
    with pytest.warns(UserWarning, match="2 layers"):
        assert evs(circuit, "ZI", {"a": FLIP}) == 1


def test_results_of_the_current_learner():
    def result(rate):
        return results.NoiseLearnerV3Result.from_generators([FLIP.generators()], [rate])

    one, two = (results.NoiseLearnerV3Results(map(result, r)) for r in ([0.05], [0.05, 0.2]))
    assert evs(boxed_cx("a", "a"), "ZI", one) == pytest.approx(np.exp(-0.2))
    circuit = boxed_cx("b", "a", "b")
    assert evs(circuit, "ZI", two.to_dict(circuit.data[:2])) == pytest.approx(np.exp(-0.6))
    with pytest.warns(UserWarning, match=r"\['b', 'a'\], in this order"):
        assert evs(circuit, "ZI", two) == pytest.approx(np.exp(-0.6))
    with pytest.raises(ValueError, match="to_dict"):
        evs(circuit, "ZI", one)


def test_boxes_under_a_condition_and_around_measurements():
    flip = PauliLindbladMap.from_list([("X", 0.05)])
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)), circuit.box([InjectNoise("a")]):
        circuit.x(1)
    with circuit.box([InjectNoise("a")]):
        circuit.measure(1, 1)
    with pytest.warns(UserWarning, match="final measurements"):
        assert evs(circuit, "ZI", {"a": flip}) == pytest.approx((1 - np.exp(-0.1)) / 2)
    circuit = QuantumCircuit(1, 1)
    with circuit.box([InjectNoise("a")]), circuit.if_test((0, 0)):
        circuit.x(0)
    assert evs(circuit, "Z", {"a": flip}) == pytest.approx(-np.exp(-0.1))


@pytest.mark.parametrize(
    ("noise", "error", "message"),
    [
        ({"a": 0.05}, TypeError, "must be a PauliLindbladMap, not float"),
        (FLIP, TypeError, "not PauliLindbladMap.*InjectNoise"),
        ([FLIP], TypeError, "not PauliLindbladMap.*InjectNoise"),
        ({"a": FLIP.inverse()}, ValueError, "negative"),
        ({"a": MAP}, ValueError, "on 3 qubits, but the box has 2"),
    ],
)
def test_bad_noise_is_refused(noise, error, message):
    with pytest.raises(error, match=message):
        evs(boxed_cx("a"), "ZI", noise)


def test_the_boxes_and_layers_of_samplomatics_transpiler():
    transpiler = pytest.importorskip("samplomatic.transpiler")
    utils = pytest.importorskip("samplomatic.utils")
    circuit = QuantumCircuit(3)
    for _ in range(2):
        circuit.cz([0, 1], [1, 2])
    circuit.measure_all()
    boxed = transpiler.generate_boxing_pass_manager(inject_noise_targets="gates").run(circuit)
    layers = utils.find_unique_box_instructions(boxed)
    learned = results.NoiseLearnerV3Results(
        results.NoiseLearnerV3Result.from_generators(
            [PauliLindbladMap.from_sparse_list([("X", [1], 1)], len(layer.qubits)).generators()],
            [rate],
            metadata={"learning_protocol": "trex" if layer.clbits else "lindblad"},
        )
        for layer, rate in zip(layers, [0.01, 0.02, 0.3], strict=True)
    )
    pairs = list(zip(layers, learned.to_pauli_lindblad_maps(), strict=True))
    for noise in (learned, learned.to_dict(layers, require_refs=False), pairs):
        estimator = pickle.loads(pickle.dumps(PauliTruncEstimator(noise_model=noise)))
        with pytest.warns(UserWarning) as caught:
            found = estimator.run([(boxed, ["IZI", "ZIZ"])]).result()[0].data.evs
        np.testing.assert_allclose(found, [np.exp(-0.12), 1])
        assert not any("no noise" in str(each.message) for each in caught)


def test_the_same_gates_on_more_qubits_are_another_layer():
    transpiler = pytest.importorskip("samplomatic.transpiler")
    circuit = QuantumCircuit(3)
    circuit.cz([0, 1, 0, 1, 0], [1, 2, 1, 2, 1])
    boxed = transpiler.generate_boxing_pass_manager(twirling_strategy="active_accum").run(circuit)
    layers, rates = boxed.data[:3], [0.01, 0.02, 0.1]
    assert [len(layer.qubits) for layer in layers] == [2, 3, 3]
    maps = [
        PauliLindbladMap.from_sparse_list([("X", [0], rate)], len(layer.qubits))
        for layer, rate in zip(layers, rates, strict=True)
    ]
    errors = []
    for width, first, rate in zip([2, 3, 3], [0, 1, 0], rates, strict=True):
        layer = QuantumCircuit(width)
        layer.cz(first, first + 1)
        error = results.PauliLindbladError(PauliList(["X".rjust(width, "I")]), [rate])
        errors.append(results.LayerError(layer, range(width), error))
    for each in (circuit, boxed):
        for noise in (zip(layers, maps, strict=True), errors, errors[::-1]):
            assert evs(each, "IIZ", noise) == pytest.approx(np.exp(-2 * 0.25))


def test_a_box_without_a_reference_takes_its_noise_once_and_inside_its_dressing():
    circuit = QuantumCircuit(3)
    with circuit.box([Twirl(dressing="right")]):
        circuit.cx([0, 0], [1, 1])
        circuit.h(2)
    noise = [(circuit.data[0], PauliLindbladMap.from_list([("XII", 0.1), ("IXI", 0.2)]))]
    np.testing.assert_allclose(evs(circuit, ["XII", "IZI"], noise), np.exp([-0.2, -0.4]))


@pytest.mark.skipif(not hasattr(samplomatic, "Tag"), reason="needs a newer samplomatic")
def test_tags_tell_equal_boxes_apart():
    circuit = QuantumCircuit(2)
    for tag in "abb":
        with circuit.box([Twirl(), samplomatic.Tag(tag)]):
            circuit.cx(0, 1)
    noise = [(circuit.data[0], FLIP), (circuit.data[1], FLIP.scale_rates(3))]
    assert evs(circuit, "ZI", noise) == pytest.approx(np.exp(-0.7))
