"""What the engines need to know of an initial state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..control import Control
from ..paulis import Terms, num_words


class Readout(NamedTuple):
    """An operator's value on a state.

    Attributes:
        expectations: One value for each term. The operator's value is ``coeffs @ expectations``.
        standard_error: The statistical error of that value, for a state known from samples.
    """

    expectations: np.ndarray
    standard_error: float = 0.0


class State(ABC):
    """A state whose Pauli expectation values are known. It is immutable and picklable.

    Attributes:
        num_qubits: Its width.
        product_table: For a product of one-qubit states, the expectation value of each letter on
            each qubit, of shape (qubits, 4). Engines then read it in their own kernels, and apply
            leading one-qubit gates to it. For any other state it is ``None``.
    """

    num_qubits: int
    product_table: np.ndarray | None = None

    @abstractmethod
    def read(self, terms: Terms, control: Control) -> Readout:
        """Evaluate terms whose keys span all of the state's qubits.

        The value must be linear in the terms: an expectation may depend on its own key alone, not
        on the coefficients or on the other keys. Gradients take the expectations as the value's
        derivatives by the coefficients, and engines may read the terms in any number of calls.
        """

    def check_width(self, num_qubits: int) -> None:
        """Raise unless the state has a circuit's number of qubits."""
        if self.num_qubits != num_qubits:
            raise ValueError(
                f"The initial_state has {self.num_qubits} qubits, but the circuit has "
                f"{num_qubits}. Give a state on all of the circuit's qubits."
            )

    def symmetries(self) -> np.ndarray:
        """Keys of strings that commute with the state.

        A term that anticommutes with one of them has the expectation value zero, exactly.
        """
        return np.zeros((0, 2 * num_words(self.num_qubits)), dtype=np.int64)
