"""Two circuits of the Quantum Advantage Tracker, built from their parameters.

The models, angles and layouts are those of github.com/quantum-advantage-tracker and of its fork by
Qedma. Plain Qiskit objects only.
"""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

FLOQUET_QUBITS, HADRON_QUBITS = 51, 120

#: The angles of the Floquet Ising model.
KICK, FIELD, COUPLING = 0.5218893140942666, 0.11293116821573333, np.pi / 3
#: Its 56 heavy-hex edges, in the three layers of a cycle.
_FLOQUET_LAYERS = (
    "0-1 3-4 5-9 6-13 10-11 16-19 17-23 18-27 20-21 24-25 28-32 29-36 33-34 37-38 39-42 40-46 "
    "41-50 43-44 47-48",
    "2-3 7-8 9-10 11-12 13-14 15-18 19-20 21-22 23-24 25-26 30-31 32-33 34-35 36-37 38-41 42-43 "
    "44-45 46-47 48-49",
    "0-5 1-2 4-6 7-16 8-9 11-17 12-13 14-15 21-28 22-23 25-29 26-27 30-39 31-32 34-40 35-36 45-46 "
    "49-50",
)

#: The angles of one Trotter step of the SU(2) model: hopping, electric energy and mass.
HOPPING, ELECTRIC, MASS = 0.15, 0.005, 0.03


def floquet(cycles: int) -> QuantumCircuit:
    """The Floquet Ising circuit. A cycle is three layers of RX, RZ and RZZ."""
    circuit = QuantumCircuit(FLOQUET_QUBITS)
    for layer in _FLOQUET_LAYERS * cycles:
        circuit.rx(KICK, circuit.qubits)
        circuit.rz(FIELD, circuit.qubits)
        for edge in layer.split():
            circuit.rzz(COUPLING, *map(int, edge.split("-")))
    return circuit


def hadron(meson: bool, steps: int = 20) -> tuple[QuantumCircuit, SparsePauliOp]:
    """SU(2) gauge theory on 60 sites of two qubits, from a meson or from the vacuum.

    Returns:
        The circuit, and the observable whose value for the meson less that for the vacuum is
        ``n_f = Σ_q (-1)^q (n_q of the meson - n_q of the vacuum)``, with ``n = (1 - Z) / 2`` and
        ``q`` in the initial layout.
    """
    width = HADRON_QUBITS
    circuit, origins = QuantumCircuit(width), list(range(width))

    def hop(lower_qubits: range) -> None:
        for a in lower_qubits:
            circuit.cx(a + 1, a)
            circuit.h(a + 1)
            for angle in (-HOPPING, HOPPING):
                circuit.rz(angle, a + 1)
                circuit.cx(a, a + 1)
            circuit.h(a + 1)
            circuit.cx(a + 1, a)

    def swap(lower_qubits: range) -> None:
        for a in lower_qubits:
            circuit.swap(a, a + 1)
            origins[a], origins[a + 1] = origins[a + 1], origins[a]

    circuit.x(range(1, width, 2))
    if meson:
        circuit.x([width // 2 - 1, width // 2])
    for step in range(steps):
        if step:
            swap(range(1, width - 1, 4))
        hop(range(0, width, 2))
        swap(range(1, width - 1, 2))
        hop(range(2, width - 2, 2))
        swap(range(3, width - 1, 4))
        for a in range(0, width, 2):
            circuit.x(a)
            circuit.rz(-ELECTRIC, a)
            for angle in (ELECTRIC, -ELECTRIC):
                circuit.cx(a, a + 1)
                circuit.rz(angle, a + 1)
            circuit.x(a)
        for qubit in range(width):
            circuit.rz(MASS if qubit % 2 else -MASS, qubit)
    rows = [("Z", [qubit], -((-1) ** origin) / 2) for qubit, origin in enumerate(origins)]
    return circuit, SparsePauliOp.from_sparse_list(rows, width)
