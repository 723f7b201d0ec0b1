"""From a program and Pauli terms to values. Nothing here imports Qiskit."""
