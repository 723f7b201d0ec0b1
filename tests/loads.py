"""Jobs of known size, and ways to watch them, for the tests of limits, jobs and executors."""

import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.quantum_info import SparsePauliOp

from qiskit_paulitrunc import heavy_hex

ROOT = Path(__file__).parents[1]
#: Far longer than anything here should take, so that a fault fails a test and does not hang it.
PATIENCE = 120


def z_on(qubit, num_qubits):
    return SparsePauliOp.from_sparse_list([("Z", [qubit], 1.0)], num_qubits)


def ising(steps, angles=(0.8,)):
    """A pub for the sparse engine. Thirty steps are past any machine."""
    values = np.array(angles)[:, None] if len(angles) > 1 else list(angles)
    return heavy_hex.kicked_ising(Parameter("t"), steps), z_on(62, 127), values


def scrambler(num_qubits, sweeps, rows=None):
    """A pub for the dense engine: general gates on pairs of qubits one and three apart."""
    pairs = [(q, (q + d) % num_qubits) for d in (1, 3) for q in range(num_qubits)] * sweeps
    angles, circuit = iter(ParameterVector("t", 15 * len(pairs))), QuantumCircuit(num_qubits)
    for pair in reversed(pairs):
        for links in ((circuit.rxx, circuit.ryy, circuit.rzz), ()):
            for qubit in pair:
                for rotate in (circuit.rz, circuit.rx, circuit.rz):
                    rotate(next(angles), qubit)
            for link in links:
                link(next(angles), *pair)
    shape = (circuit.num_parameters,) if rows is None else (rows, circuit.num_parameters)
    return circuit, z_on(0, num_qubits), np.random.default_rng(0).uniform(-3, 3, shape)


def values(estimator, pubs):
    results = estimator.run(pubs).result(PATIENCE)
    return np.concatenate([np.ravel(result.data.evs) for result in results])


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run_script(source, **options):
    """Run Python in a new process, and require that it succeeds."""
    command = [sys.executable, "-c", textwrap.dedent(source)]
    options = {"cwd": ROOT, "capture_output": True, "text": True, "timeout": PATIENCE, **options}
    done = subprocess.run(command, **options)
    assert done.returncode == 0, done.stderr
    return done
