"""Long and large runs: ``python scaling.py [--quick] [PART ...]``.

The parts are memory, workers, cancel, vqe, compile, observables and sites.
The memory figures need Linux. ``--quick`` shrinks every run, to check that the script works.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import combinations, islice, product
from multiprocessing import get_context

import numpy as np
import psutil
from measure import report
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import random_unitary
from reach import chain_sweep
from workloads import heisenberg, pauli, su4_staircase

from qiskit_paulitrunc import MemoryLimitError, PauliTruncEstimator, heavy_hex
from qiskit_paulitrunc.gradients import PauliTruncGradient

#: Runs that are far past the limits used here: the engine's circuit, and its truncation.
OVERSIZED = {
    "sparse": ("sparse", {"min_abs_coeff": 1e-5}),
    "max_terms": ("sparse", {"max_terms": 5_000_000}),
    "dense": ("dense", {"max_weight": 5}),
}


def ising(steps: int, angles: list[float] | np.ndarray) -> tuple:
    return heavy_hex.kicked_ising(Parameter("t"), steps), pauli("Z", [62], 127), angles


@cache
def large_pub(engine: str) -> tuple:
    if engine == "sparse":
        return ising(20, [0.8])
    ansatz = su4_staircase(8, 3)
    angles = np.random.default_rng(1).uniform(-np.pi, np.pi, ansatz.num_parameters)
    return ansatz, pauli("Z", [0], 64), angles


def start(engine: str, gradient: bool, **options):
    estimator, pub = PauliTruncEstimator(progress=False, **options), large_pub(engine)
    if gradient:
        return PauliTruncGradient(estimator).run(*([part] for part in pub))
    return estimator.run([pub])


def warm_up() -> None:
    for gradient in (False, True):
        start("dense", gradient, max_weight=2).result()
        start("sparse", gradient, min_abs_coeff=3e-3).result()


def seconds(call: Callable[..., object], *arguments: object) -> float:
    begun = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - begun


def sweep_seconds(executor: object, points: int) -> float:
    estimator = PauliTruncEstimator(min_abs_coeff=3e-4, executor=executor, progress=False)
    pub = ising(8, np.linspace(0.6, 0.9, points)[:, None])
    return seconds(lambda: estimator.run([pub]).result())


def workers(quick: bool) -> None:
    """A sweep on one and on two one-thread workers: the fastest of five, taken in turns."""
    from distributed import Client

    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    for name, make in {
        "process pool": lambda count: ProcessPoolExecutor(count, get_context("spawn")),
        "dask": lambda count: Client(n_workers=count, **local),
    }.items():
        with make(1) as one, make(2) as two:
            points, rounds = (4, 2) if quick else (48, 5)
            runs = [[sweep_seconds(each, points) for each in (one, two)] for _ in range(rounds)]
        times = np.min(runs, axis=0)
        print(f"{name}: {times[0]:.2f} s on one, {times[1]:.2f} s on two, {np.divide(*times):.2f}x")


def cancel(quick: bool) -> None:
    """The longest time from ``cancel`` to the end of the work, over several moments."""
    warm_up()
    runs = {**OVERSIZED, "dense": ("dense", {"max_weight": 4})}
    for name, (engine, options) in runs.items():
        for gradient in (False, True):
            waits = []
            for delay in (0.5,) if quick else (0.1, 0.5, 1.5, 3.0):
                job = start(engine, gradient, max_memory_mb=2500, **options)
                time.sleep(delay)
                job.cancel()
                waits.append(seconds(job._worker.ended.wait))
            print(f"{name}{' gradient' * gradient}: {max(waits):.3f} s")


def report_peak(name: str, gradient: bool, limit: int) -> None:
    engine, options = OVERSIZED[name]

    def run() -> None:
        with suppress(MemoryLimitError):
            start(engine, gradient, max_memory_mb=limit, **options).result()

    start(engine, gradient, max_weight=1).result()  # a forked child maps its code anew
    print(f"{name}{' gradient' * gradient}, limit {limit} MB: ", end="")
    report(run)


def memory(quick: bool) -> None:
    """The peak of each oversized run, in a process of its own."""
    warm_up()
    for name in OVERSIZED:
        for gradient in (False, True):
            for limit in (200,) if quick else (100, 400, 1000):
                child = get_context("fork").Process(
                    target=report_peak, args=(name, gradient, limit)
                )
                child.start()
                child.join()


def vqe(quick: bool) -> None:
    """The resident memory that many steps add."""
    ansatz, hamiltonian, rng = su4_staircase(2, 2), heisenberg(2), np.random.default_rng(1)
    estimator, steps = PauliTruncEstimator(max_weight=3), 1000 if quick else 10_000

    def megabytes_after(count: int) -> float:
        for _ in range(count):
            estimator.run([(ansatz, hamiltonian, rng.normal(size=ansatz.num_parameters))]).result()
        return psutil.Process().memory_info().rss / 2**20

    before = megabytes_after(200)
    print(f"{steps:,} steps add {megabytes_after(steps) - before:.2f} MB")


def compile_time(quick: bool) -> None:
    """A whole first ``run`` on ever longer circuits, with so few terms that compiling dominates."""
    layer = QuantumCircuit(50)
    layer.rx(0.01, layer.qubits)
    layer.rzz(0.02, range(50), [*range(1, 50), 0])

    def run(circuit: QuantumCircuit) -> None:
        estimator = PauliTruncEstimator(min_abs_coeff=0.01, progress=False)
        estimator.run([(circuit, pauli("Z", [0], 50))]).result()

    run(layer)
    for gates in (10**4, 10**5) if quick else (10**4, 10**5, 10**6):
        circuit = layer.copy_empty_like()
        for _ in range(gates // layer.size()):
            circuit.compose(layer, inplace=True)
        taken = seconds(run, circuit)
        print(f"{gates:,} gates: {taken:.2f} s, {1e6 * taken / gates:.1f} µs a gate")


def compare_sizes(pubs: list[tuple], rounds: int, **options) -> None:
    """A pub and one with ten times its observables, on each kind of executor.

    Each time is that of a new estimator, and the fastest of some rounds that are taken in turns.
    """

    def run(pub: tuple, executor: object) -> None:
        PauliTruncEstimator(executor=executor, progress=False, **options).run([pub]).result()

    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        executors = {"no executor": None, "thread pool": threads, "process pool": pool}
        runs = [
            [[seconds(run, pub, executor) for pub in pubs] for executor in executors.values()]
            for _ in range(rounds)
        ]
    times, (few, many) = np.min(runs, axis=0), (len(pub[1]) for pub in pubs)
    for name, own in zip(executors, times, strict=True):
        print(
            f"{name}: {own[0]:.2f} s for {few:,}, {own[1]:.2f} s for {many:,}, "
            f"{own[1] / own[0]:.1f}x; at most {max(own / times[0]):.2f}x that of no executor"
        )


def observables(quick: bool) -> None:
    """Many strings of weight three after a Haar-random brickwork, at ``max_weight=3``."""
    circuit, rng = QuantumCircuit(40), np.random.default_rng(1)
    for layer in range(8):
        for qubit in range(layer % 2, 39, 2):
            circuit.unitary(random_unitary(4, seed=rng), [qubit, qubit + 1])
    strings = product(combinations(range(40), 3), product("XYZ", repeat=3))
    count = 320 if quick else 32_000
    labels = [
        "".join(dict(zip(qubits, letters, strict=True)).get(qubit, "I") for qubit in range(40))
        for qubits, letters in islice(strings, 0, 8 * count, 8)
    ]
    compare_sizes([(circuit, labels[::10]), (circuit, labels)], 1 if quick else 3, max_weight=3)


def sites(quick: bool) -> None:
    """Z on the sites of an Ising chain and ZZ on pairs of them, with default settings."""
    width = 20 if quick else 100
    task = chain_sweep(width)
    pairs = sorted(combinations(range(width), 2), key=lambda pair: pair[1] - pair[0])
    more = [pauli("ZZ", list(pair), width) for pair in pairs[: 9 * len(task.observables)]]
    pubs = [(task.circuit, task.observables), (task.circuit, task.observables + more)]
    compare_sizes(pubs, 1 if quick else 3)


PARTS = {
    "memory": memory,
    "workers": workers,
    "cancel": cancel,
    "vqe": vqe,
    "compile": compile_time,
    "observables": observables,
    "sites": sites,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--quick", action="store_true")
    chosen = parser.parse_args()
    for part in chosen.parts:
        print(f"# {part}", flush=True)
        PARTS[part](chosen.quick)
