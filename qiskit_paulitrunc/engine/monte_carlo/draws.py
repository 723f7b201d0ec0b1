"""The statistics of samples taken in random settings, where one draw may serve many shots."""

from __future__ import annotations

import numpy as np


class Draws:
    """How rows of settings, each drawn uniformly from ``options ** qubits``, repeat.

    The variance of a mean over ``N`` rows is ``(N σ² + (Q - N) C) / N²``. ``C`` is the covariance
    of two rows with one setting, and ``Q`` the number of ordered pairs of rows that come from one
    draw. Equal neighbours count as one draw. So do equal rows anywhere, as far as there are more of
    them than chance explains, which covers shuffled data.

    Attributes:
        runs: For each row, the index of its run of equal neighbours.
        settings: For each row, the index of its setting among the distinct ones.
        firsts: For each distinct setting, a row that has it.
        sizes: For each distinct setting, the number of rows that have it.
        pairs: ``Q``.
    """

    def __init__(self, rows: np.ndarray, options: int) -> None:
        count, width = rows.shape
        whole_rows = np.ascontiguousarray(rows, dtype=np.uint8).view(f"V{width}").ravel()
        _, self.firsts, self.settings, sizes = np.unique(
            whole_rows, return_index=True, return_inverse=True, return_counts=True
        )
        self.sizes = sizes.astype(float)
        self.runs = np.cumsum(np.diff(self.settings, prepend=self.settings[0]) != 0)
        chance = float(options) ** -width
        beyond_chance = (self.sizes @ self.sizes - chance * count**2) / (1 - chance)
        self.pairs = float(max(np.square(np.bincount(self.runs)).sum(), beyond_chance))

    @property
    def independence(self) -> float:
        """``1 - Q / N²``: the share of a variance that is left after taking off the sample mean."""
        return 1 - self.pairs / len(self.runs) ** 2

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of the rows' values for each distinct setting."""
        return np.bincount(self.settings, values)

    def variance_of_mean(self, by_row: np.ndarray, by_setting: np.ndarray) -> np.ndarray:
        """The variance from the sums of squared deviations, of rows and of settings' totals.

        It needs at least two distinct settings.
        """
        count = len(self.runs)
        share = (self.pairs - count) / max(1.0, self.sizes @ self.sizes - count)
        spread = np.maximum(by_row, 0) + share * np.maximum(by_setting - by_row, 0)
        return spread / (count**2 * self.independence)
