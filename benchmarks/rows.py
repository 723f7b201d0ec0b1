"""What is measured: each workload's settings, right value and rows."""

from __future__ import annotations

from typing import NamedTuple


class Case(NamedTuple):
    """Our options for a workload, its right value, the error allowed, and its kinds of row."""

    options: dict
    reference: float
    tolerance: float
    rows: tuple[str, ...]


class Row(NamedTuple):
    """One way to run a workload. `baseline` is the row of ours that its time is divided by."""

    title: str
    mode: str = "new"
    gates: str = "original"
    peers: tuple[str, ...] = ()
    baseline: str | None = None
    threads: int | None = None
    options: dict | None = None


_WEIGHT_PEERS = ("monoprop", "propaq", "paulistrings-rs")
_ALL_PEERS = (*_WEIGHT_PEERS, "pauli-prop")

ROWS = {
    "alone": Row("whole"),
    "weight": Row("whole", peers=_WEIGHT_PEERS),
    "threshold": Row("whole", peers=_ALL_PEERS),
    "one-thread": Row("whole, one thread", threads=1, baseline="whole"),
    "repeat": Row("repeated", "repeat"),
    "native": Row("whole, cz/sx/rz", gates="native", baseline="whole"),
    "native-repeat": Row("repeated, cz/sx/rz", "repeat", "native", baseline="repeated"),
    "precision": Row("precision 1e-3 only", peers=_ALL_PEERS, options={"default_precision": 1e-3}),
    "rebind": Row("new parameters", "repeat", peers=_WEIGHT_PEERS),
    "replay": Row("new parameters, beside a replay", "repeat", peers=("monoprop-replay",)),
    "gradient": Row(
        "gradient", "gradient", peers=("monoprop-gradient",), baseline="new parameters"
    ),
}

_SPEED = ("one-thread", "repeat", "native", "native-repeat")
_VQE = ("weight", "rebind", "replay", "gradient")

# Under `max_weight` the reference is the truncated value. That of kicked-ising is exact (Begušić,
# Gray and Chan, arXiv:2308.05077, Fig. 5a), and that of tilted-ising is converged to 1e-4.
CASES = {
    "staircase-k3": Case({"max_weight": 3}, -0.015512887517848, 1e-9, ("weight", *_SPEED)),
    "staircase-k4": Case({"max_weight": 4}, -0.014675802080695, 1e-9, ("alone", *_SPEED)),
    "heavy-hex-k5": Case({"max_weight": 5}, -0.167056491437396, 1e-9, ("weight", *_SPEED)),
    "kicked-ising": Case({"min_abs_coeff": 2e-4}, 0.478348, 5e-3, ("threshold", *_SPEED)),
    "tilted-ising": Case(
        {"min_abs_coeff": 1e-6}, 0.98255, 1.5e-3, ("threshold", "one-thread", "precision")
    ),
    "vqe-4x4-k4": Case({"max_weight": 4}, 0.074019952343924, 1e-9, _VQE),
    "vqe-6x6-k3": Case({"max_weight": 3}, -0.245896593859313, 1e-9, _VQE),
}
