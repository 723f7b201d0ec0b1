"""The earliest level of each operation. Sorting by level makes long runs of commuting rotations."""

from __future__ import annotations

from collections.abc import Sequence

from ..frame import Frame

_OTHER_LETTERS = ((0, 0), (2, 3), (3, 1), (1, 2))


class Levels:
    """For each qubit and letter, a level above every earlier operation that anticommutes with it.

    Carrying those through one Clifford at a time forgets that two can cancel. So within a block
    they stay as they are, and strings are read in the frame of the block's start.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self.ready = [[0, 0, 0, 0] for _ in range(frame.num_qubits)]
        self._block: tuple[int, ...] = ()
        self._probes: list[int] = []

    def open_block(self, qubits: tuple[int, ...]) -> None:
        """Start a block on two qubits."""
        self._block, self._probes = qubits, self._frame.probes(qubits)

    def close_block(self) -> None:
        """Carry the levels through all the block's Cliffords at once."""
        rows = [
            [
                0,
                *(
                    self._lowest(*self._sites(self._frame.image((qubit,), (k,))[0]))
                    for k in (1, 2, 3)
                ),
            ]
            for qubit in self._block
        ]
        for qubit, row in zip(self._block, rows, strict=True):
            self.ready[qubit] = row
        self._block = ()

    def place(self, bits: int, qubits: Sequence[int], letters: Sequence[int], floor: int) -> int:
        """The level of a rotation, given as its image and as it stands, and at least ``floor``."""
        if self._block:
            qubits, letters = self._sites(bits)
        level = max(floor, self._lowest(qubits, letters))
        for site, qubit in enumerate(qubits):
            row = self.ready[qubit]
            for other in _OTHER_LETTERS[letters[site]]:
                if row[other] <= level:
                    row[other] = level + 1
        return level

    def place_channel(self, qubits: Sequence[int], floor: int) -> int:
        """The level of an operation that commutes with nothing on its qubits."""
        qubits, level = self._block or qubits, floor
        for qubit in qubits:
            level = max(level, *self.ready[qubit])
        for qubit in qubits:
            self.ready[qubit] = [0, level, level, level]
        return level

    def turn(self, qubits: Sequence[int], letters: Sequence[int]) -> None:
        """Carry the levels through a quarter turn, which multiplies two letters by its axis."""
        if self._block:
            return
        axis = self._lowest(qubits, letters) if len(qubits) > 1 else 0
        for site, qubit in enumerate(qubits):
            row, (one, two) = self.ready[qubit], _OTHER_LETTERS[letters[site]]
            row[one], row[two] = max(row[two], axis), max(row[one], axis)

    def _lowest(self, qubits: Sequence[int], letters: Sequence[int]) -> int:
        level = 0
        for site, qubit in enumerate(qubits):
            if self.ready[qubit][letters[site]] > level:
                level = self.ready[qubit][letters[site]]
        return level

    def _sites(self, bits: int) -> tuple[tuple[int, ...], tuple[int, int]]:
        """The block's qubits, and the letters that an image had on them at the block's start."""
        half = self._frame.half
        swapped = bits >> half | (bits & (1 << half) - 1) << half
        x_a, z_a, x_b, z_b = [(swapped & probe).bit_count() & 1 for probe in self._probes]
        return self._block, (x_a + 2 * z_a, x_b + 2 * z_b)
