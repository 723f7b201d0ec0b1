"""Qiskit's private names."""

from __future__ import annotations

import qiskit
from qiskit.circuit import Instruction


def has_built_definition(operation: Instruction) -> bool:
    """Whether an operation holds its definition already. Reading ``definition`` would build it."""
    try:
        return operation._definition is not None
    except AttributeError:
        raise RuntimeError(
            f"qiskit {qiskit.__version__} has no Instruction._definition, which qiskit-paulitrunc "
            f"needs to tell whether '{operation.name}' has drawn its random sample. Decompose the "
            "gate first, or upgrade qiskit-paulitrunc."
        ) from None
