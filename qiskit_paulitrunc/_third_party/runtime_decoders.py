"""The decoders with which qiskit-ibm-runtime reads the service's answers. It documents none."""

from __future__ import annotations

from typing import Any


def executor_decoders() -> list[Any]:
    """The decoders that a job of the "executor" program applies in turn, each where applicable."""
    import qiskit_ibm_runtime

    try:
        from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS

        decoders = list(DEFAULT_DECODERS["executor"])
    except (ImportError, KeyError, TypeError):
        decoders = []
    if not decoders or not all(hasattr(decoder, "is_applicable") for decoder in decoders):
        raise ImportError(
            "This is the service's JSON for an 'executor' job, and no decoder for it was found in "
            f"qiskit-ibm-runtime {qiskit_ibm_runtime.__version__}; version 0.52 has one. Install "
            "that, or fetch the result with service.job(job_id).result()."
        )
    return decoders
