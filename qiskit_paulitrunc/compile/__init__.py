"""From a ``QuantumCircuit`` to a program of Pauli rotations and channels."""
