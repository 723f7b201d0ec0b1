"""What samplomatic's annotations say about the noise of a box."""

from __future__ import annotations

from typing import Any, NamedTuple

from qiskit.circuit import BoxOp, ControlFlowOp


class Box(NamedTuple):
    """A box, as far as learned noise goes.

    Attributes:
        reference: That of its ``InjectNoise``, if it has one.
        noise_first: Whether the noise acts before its entangling gates.
        dressed_first: Whether its one-qubit dressing stands before those.
        measures: Whether it holds a measurement.
        tag: The reference of its ``Tag``, if it has one.
    """

    reference: str | None
    noise_first: bool
    dressed_first: bool
    measures: bool
    tag: str | None


def read_box(box: BoxOp) -> Box:
    """Read a box's annotations."""
    reference, tag, site, dressing = None, None, "after", "left"
    for annotation in box.annotations:
        if annotation.namespace == "samplomatic.inject_noise":
            # Versions of samplomatic without a site inject the noise before the gates.
            reference, site = annotation.ref, _value(getattr(annotation, "site", "before"))
        elif annotation.namespace == "samplomatic.tag":
            tag = annotation.ref or None
        elif annotation.namespace.startswith("samplomatic."):
            dressing = _value(getattr(annotation, "dressing", dressing))
    inner = (each.operation for each in box.blocks[0].data if each.clbits)
    measures = any(not isinstance(operation, ControlFlowOp) for operation in inner)
    return Box(reference, site == "before", dressing == "left", measures, tag)


def _value(choice: Any) -> str:
    return getattr(choice, "value", choice)
