"""Time ``estimate_mse`` with a million paths at weight 3, on one thread."""

from __future__ import annotations

import time

from qiskit.circuit.library import efficient_su2
from workloads import haar_staircase, heisenberg, pauli, su4_staircase

from qiskit_paulitrunc import estimate_mse


def main() -> None:
    z = pauli("Z", [0], 64)
    cases = [
        ("`haar_staircase(8, 3)`, Z", haar_staircase(8, 3), z, "haar"),
        ("`haar_staircase(8, 8)`, Z", haar_staircase(8, 8), z, "haar"),
        ("`su4_staircase(8, 3)`, Z", su4_staircase(8, 3), z, "angles"),
        ("`su4_staircase(6, 3)`, Heisenberg", su4_staircase(6, 3), heisenberg(6), "angles"),
        ("`efficient_su2(100)`, Heisenberg", efficient_su2(100), heisenberg(10), "angles"),
    ]
    estimate_mse(efficient_su2(2), "ZZ", 1)
    print("| circuit, observable | ensemble | variance | mse | seconds |\n|---|---|---|---|---|")
    for name, circuit, observable, ensemble in cases:
        start = time.perf_counter()
        found = estimate_mse(circuit, observable, 3, ensemble=ensemble, seed=1, num_threads=1)
        print(
            f"| {name} | {ensemble} | {found.variance:.3g} | {found.mse:.3g} ± "
            f"{found.standard_error:.1g} | {time.perf_counter() - start:.1f} |"
        )


if __name__ == "__main__":
    main()
