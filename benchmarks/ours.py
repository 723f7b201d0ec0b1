"""Time this package on one workload: ``python ours.py WORKLOAD MODE GATES OPTIONS``.

MODE is ``new`` (a new estimator, compiling included), ``repeat`` (later runs on one estimator,
at new parameter values if there are any) or ``gradient`` (likewise, of the gradient). GATES is
``original`` or ``native``. OPTIONS are the estimator's, as JSON. Prints one JSON line.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

from measure import report
from qiskit import QuantumCircuit, generate_preset_pass_manager
from workloads import WORKLOADS, Workload

from qiskit_paulitrunc import PauliTruncEstimator

Run = Callable[[], float | None]


def with_native_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """Rewrite each two-qubit gate, where it stands, to cz, sx and rz."""
    translator = generate_preset_pass_manager(1, basis_gates=["cz", "sx", "rz"])
    out = circuit.copy_empty_like()
    for item in circuit.data:
        if len(item.qubits) != 2:
            out.append(item)
            continue
        gate = QuantumCircuit(2)
        gate.append(item.operation, [0, 1])
        out.compose(translator.run(gate), item.qubits, inplace=True)
    return out


def evaluate(estimator: PauliTruncEstimator, work: Workload) -> float:
    pub = (work.circuit, work.observable, work.parameter_values)
    return float(estimator.run([pub]).result()[0].data.evs)


def at_new_values(work: Workload, run: Callable[[Workload], float | None]) -> Run:
    """Each call is at values that no call has had, too near the first to change the result."""
    if work.parameter_values is None:
        run(work)
        return lambda: run(work)
    run(replace(work, parameter_values=work.parameter_values + 0.1))
    shifts = count(0, 1e-15)
    return lambda: run(replace(work, parameter_values=work.parameter_values + next(shifts)))


def new(work: Workload, options: dict) -> Run:
    evaluate(PauliTruncEstimator(**options), replace(work, circuit=work.circuit.copy()))
    return lambda: evaluate(PauliTruncEstimator(**options), work)


def repeat(work: Workload, options: dict) -> Run:
    return at_new_values(work, partial(evaluate, PauliTruncEstimator(**options)))


def gradient(work: Workload, options: dict) -> Run:
    from qiskit_paulitrunc.gradients import PauliTruncGradient

    differentiator = PauliTruncGradient(PauliTruncEstimator(**options))

    def run(at: Workload) -> None:
        differentiator.run([at.circuit], [at.observable], [at.parameter_values]).result()

    return at_new_values(work, run)


MODES = {"new": new, "repeat": repeat, "gradient": gradient}

if __name__ == "__main__":
    name, mode, gates, options = sys.argv[1:]
    work = WORKLOADS[name]()
    if gates == "native":
        work = replace(work, circuit=with_native_gates(work.circuit))
    report(MODES[mode](work, json.loads(options)), looped=mode != "new")
