"""Measure this package beside other engines: ``python benchmarks/run.py [WORKLOAD ...]``.

Each measurement has a process of its own, and they run one at a time. The table goes to standard
output, as Markdown, and progress to standard error.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from rows import CASES, ROWS, Case, Row

HERE = Path(__file__).resolve().parent
OURS = "paulitrunc"
PINS = {"monoprop": "0.9.2", "propaq": "0.1.8", "paulistrings-rs": "0.1.2", "pauli-prop": "0.2.1"}
#: A peer that takes this many times as long as the fastest is not run again.
FAR_BEHIND = 2.5
THREAD_VARIABLES = (
    "monoprop_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
HEADER = """\
| workload | run | engine | time, s | memory, MB | error | speed-up | own ratio |
|---|---|---|--:|--:|--:|--:|--:|"""
LEGEND = """
Speed-up: the time of the fastest peer that reaches the required accuracy, over this time.
Own ratio: this time over ours in the run named. Memory: the peak above the level before the run.
An error with * misses the required accuracy.
Under weight truncation every peer counts, which favours those that truncate at other points,
hold fewer terms and return another value."""


class Trial(NamedTuple):
    command: tuple[str, ...]
    threads: int


class Measurement(NamedTuple):
    seconds: float = float("inf")
    memory_mb: float | None = None
    value: float | None = None
    failure: str = ""


def log(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@cache
def peer_python(package: str, environments: Path) -> str | None:
    """Return the Python of an environment with the pinned peer, which is installed if need be."""
    folder = environments / package
    python = str(folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
    probe = [python, "-c", f"import importlib.metadata as m; print(m.version({package!r}))"]
    if Path(python).exists():
        version = subprocess.run(probe, capture_output=True, text=True).stdout.strip()
        if version == PINS[package]:
            return python
    log(f"Installing {package} {PINS[package]} into {folder}")
    create = [sys.executable, "-m", "venv", str(folder)]
    install = [python, "-m", "pip", "install", "-q", f"{package}=={PINS[package]}", "qiskit>=2,<3"]
    failed = any(subprocess.run(step, stdout=sys.stderr).returncode for step in (create, install))
    return None if failed else python


def measure_once(command: tuple[str, ...], threads: int, timeout: float) -> Measurement:
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        return Measurement(failure=f"over {timeout:g}")
    if done.returncode:
        log(f"Exit status {done.returncode}\n{done.stderr[-2000:]}")
        return Measurement(failure="failed")
    return Measurement(**json.loads(done.stdout.splitlines()[-1]))


def trials_of(workload: str, row: Row, args: argparse.Namespace) -> dict[str, Trial | None]:
    """Return how each engine runs a row. A peer that cannot be installed has None."""
    threads = row.threads or args.threads
    options = json.dumps({**(row.options or CASES[workload].options), "num_threads": threads})
    command = (sys.executable, str(HERE / "ours.py"), workload, row.mode, row.gates, options)
    trials: dict[str, Trial | None] = {OURS: Trial(command, threads)}
    for engine in row.peers:
        package = next(name for name in PINS if engine.startswith(name))
        if package in args.peers:
            python = peer_python(package, args.environments)
            command = (python, str(HERE / "peers.py"), engine, workload)
            trials[engine] = Trial(command, threads) if python else None
    return trials


def measure_rows(workload: str, args: argparse.Namespace) -> list[dict[str, Measurement]]:
    """Return each engine's fastest run on each row.

    All take turns, round by round, so that a drifting machine treats them alike.
    """
    case = CASES[workload]
    rows = [trials_of(workload, ROWS[kind], args) for kind in case.rows]
    best = {None: Measurement(failure="not installed")}

    def in_the_race(engine: str, row: dict[str, Trial | None]) -> bool:
        if not best.keys() >= set(row.values()):
            return True
        fastest = fastest_peer({name: best[trial] for name, trial in row.items()}, case)
        result = best[row[engine]]
        behind = engine != OURS and fastest and result.seconds > FAR_BEHIND * fastest
        return not (result.failure or behind)

    for _ in range(args.repeats):
        racing = (trial for row in rows for e, trial in row.items() if in_the_race(e, row))
        for trial in filter(None, dict.fromkeys(racing)):
            log(" ".join([Path(trial.command[1]).name, *trial.command[2:]]))
            run = measure_once(*trial, args.timeout)
            best[trial] = min(best.get(trial, run), run, key=lambda each: each.seconds)
    return [{engine: best[trial] for engine, trial in row.items()} for row in rows]


def fastest_peer(results: dict[str, Measurement], case: Case) -> float | None:
    rivals = (r.seconds for e, r in results.items() if e != OURS and accurate(e, r, case))
    return min(rivals, default=None)


def accurate(engine: str, result: Measurement, case: Case) -> bool:
    if result.value is None or (engine != OURS and "max_weight" in case.options):
        return not result.failure
    return abs(result.value - case.reference) <= case.tolerance


def cells(engine: str, result: Measurement, case: Case, peer_seconds: float | None) -> list[str]:
    """Return the time, memory, error and speed-up."""
    if result.failure:
        return [result.failure, "", "", ""]
    mark = "" if accurate(engine, result, case) else " *"
    return [
        f"{result.seconds:.3g}",
        "" if result.memory_mb is None else f"{result.memory_mb:.0f}",
        "" if result.value is None else f"{abs(result.value - case.reference):.1e}{mark}",
        "" if peer_seconds is None else f"{peer_seconds / result.seconds:.2f}×",
    ]


def table_lines(workload: str, args: argparse.Namespace) -> Iterator[str]:
    case, own_seconds = CASES[workload], {}
    for kind, results in zip(case.rows, measure_rows(workload, args), strict=True):
        row, own_ratio = ROWS[kind], ""
        if not results[OURS].failure:
            own_seconds[row.title] = results[OURS].seconds
            if row.baseline in own_seconds:
                ratio = own_seconds[row.title] / own_seconds[row.baseline]
                own_ratio = f"{ratio:.2f} × {row.baseline}"
        for engine, result in results.items():
            figures = cells(engine, result, case, fastest_peer(results, case))
            line = [workload, row.title, engine, *figures, own_ratio if engine == OURS else ""]
            yield f"| {' | '.join(line)} |"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", metavar="WORKLOAD", help=f"{', '.join(CASES)} (default: all)")
    add("--peers", nargs="*", choices=PINS, default=list(PINS), help="default: all; empty: none")
    add("--environments", type=Path, default=HERE / ".peers", help="where the peers are installed")
    add("--threads", type=int, default=2, help="default: 2")
    add("--repeats", type=int, default=1, help="report the fastest of this many runs (default: 1)")
    add("--timeout", type=float, default=180, help="seconds for a whole process (default: 180)")
    args = parser.parse_args()
    for name in set(args.workloads) - set(CASES):
        parser.error(f"unknown workload {name!r}; choose from {', '.join(CASES)}")
    if min(args.threads, args.repeats, args.timeout) <= 0:
        parser.error("--threads, --repeats and --timeout must be positive")
    return args


def main() -> None:
    args = parse_arguments()
    machine = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    peers = ", ".join(f"{name} {PINS[name]}" for name in args.peers) or "none"
    print(f"{machine}; {args.threads} threads; fastest of {args.repeats}. Peers: {peers}.\n")
    print(HEADER)
    for name in args.workloads or CASES:
        print(*table_lines(name, args), sep="\n", flush=True)
    print(LEGEND)


if __name__ == "__main__":
    main()
