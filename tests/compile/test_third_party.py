"""A later Aer or Qiskit may rename what is private."""

from types import SimpleNamespace

import numpy as np
import pytest
import qiskit
import qiskit_aer
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import noise

from qiskit_paulitrunc._third_party import aer
from qiskit_paulitrunc._third_party.qiskit import has_built_definition
from qiskit_paulitrunc.compile.channels import ChannelConverter

from .dense import circuit_of, program_state


def test_errors_are_read_from_to_dict_if_the_attributes_are_gone():
    model = noise.NoiseModel.from_backend(GenericBackendV2(2, seed=1))
    model.add_all_qubit_quantum_error(noise.PauliLindbladError(["XZ"], [0.1]), "a")
    model.add_all_qubit_quantum_error(noise.coherent_unitary_error(np.eye(2)[::-1]), "b")
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.3, 0.7]], warnings=False)
    public = SimpleNamespace(to_dict=model.to_dict)
    np.testing.assert_equal(aer.readout_probabilities(public), aer.readout_probabilities(model))
    errors, rebuilt = aer.quantum_errors(model), aer.quantum_errors(public)
    assert errors.keys() == rebuilt.keys()
    for key, error in errors.items():
        (expected,), (found,) = (ChannelConverter().error(each) for each in (error, rebuilt[key]))
        assert found[:4] == expected[:4]
        assert found.matrix is None or np.allclose(found.matrix, expected.matrix, atol=1e-14)


def test_an_instruction_that_hides_its_error_is_compiled_by_its_definition():
    instruction = noise.amplitude_damping_error(0.2, 1).to_instruction()
    assert instruction.definition is not None
    del instruction._quantum_error
    np.testing.assert_allclose(program_state(circuit_of(instruction)).probabilities(), [0.8, 0.2])


def test_without_a_fallback_the_library_and_its_version_are_named():
    with pytest.raises(RuntimeError, match=f"qiskit-aer {qiskit_aer.__version__} has no"):
        aer.noise_passes(object())
    with pytest.raises(RuntimeError, match=f"qiskit {qiskit.__version__} has no"):
        has_built_definition(SimpleNamespace(name="gate"))
