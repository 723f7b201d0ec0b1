"""The weight-10 observable of IBM's 127-qubit kicked-Ising experiment, beside its exact values.

Y. Kim et al., "Evidence for the utility of quantum computing before fault tolerance",
Nature 618, 500 (2023), Fig. 3b. The exact values are from the authors' published data.
"""

from qiskit.circuit import Parameter

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc.heavy_hex import kicked_ising, kim_observable

PUBLISHED = {0.3: -0.003198, 0.8: -0.007989, 1.0: 0.107633, 1.2: 0.357995, 1.5: 0.963122}

circuit = kicked_ising(Parameter("theta_h"), steps=5)
angles = [[theta_h] for theta_h in PUBLISHED]
data = PauliTruncEstimator().run([(circuit, kim_observable("3b"), angles)]).result()[0].data

print(f"{circuit.num_qubits} qubits, {circuit.size()} gates")
print("theta_h   estimate      stds  published")
for (theta_h, exact), value, std in zip(PUBLISHED.items(), data.evs, data.stds, strict=True):
    print(f"{theta_h:7.1f}  {value:9.6f}  {std:8.1e}  {exact:9.6f}")
