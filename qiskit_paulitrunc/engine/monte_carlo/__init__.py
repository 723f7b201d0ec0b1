"""The certificate: random walks of Pauli strings through random circuits."""
