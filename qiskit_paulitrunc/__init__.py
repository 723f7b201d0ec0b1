"""A Qiskit estimator that propagates Pauli observables backward and truncates them."""
