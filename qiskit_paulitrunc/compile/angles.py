"""The angles of a program's slots as functions of the circuit's parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from qiskit.circuit import Parameter, ParameterExpression

_DIFFERENCE_STEP = 1e-6


class _ExpressionKey(NamedTuple):
    """An expression as a key of a ``dict``.

    Qiskit compares constants with a tolerance but prints them in full, and it cannot hash every
    expression: ``0 * a - 0.5`` overflows.
    """

    text: str
    expression: ParameterExpression

    def __hash__(self) -> int:
        return hash(self.text)


class _Formula(NamedTuple):
    """An expression that is not affine, the columns of its parameters and the slots it fills."""

    expression: ParameterExpression
    columns: dict[Parameter, int]
    slots: list[int]

    def point(self, row: Sequence[float]) -> dict[Parameter, float]:
        return {parameter: row[column] for parameter, column in self.columns.items()}


class AngleMap:
    """``angles = slopes @ values + offsets``, except in the slots that a formula fills."""

    def __init__(
        self, expressions: Sequence[ParameterExpression], parameters: Sequence[Parameter]
    ) -> None:
        self._expressions = tuple(expressions)
        self._num_parameters = len(parameters)
        self._offsets = np.zeros(len(expressions))
        self._formulas: list[_Formula] = []
        columns = {parameter: column for column, parameter in enumerate(parameters)}
        entries: list[tuple[int, int, float]] = []
        distinct: dict[_ExpressionKey, list[int]] = {}
        for slot, expression in enumerate(expressions):
            if isinstance(expression, Parameter) and (at := columns.get(expression)) is not None:
                entries.append((slot, at, 1.0))
            else:
                key = _ExpressionKey(str(expression), expression)
                distinct.setdefault(key, []).append(slot)
        for (_, expression), slots in distinct.items():
            entries += self._add(expression, slots, columns)
        table = np.array(entries).reshape(-1, 3)
        self._slots, self._columns = table[:, 0].astype(np.intp), table[:, 1].astype(np.intp)
        self._slopes = table[:, 2].copy()
        self._matrix = None
        if not np.array_equal(self._slots, np.arange(len(expressions))):
            self._matrix = scipy.sparse.csr_array(
                (self._slopes, (self._slots, self._columns)), (len(expressions), len(parameters))
            )

    def _add(
        self, expression: ParameterExpression, slots: list[int], columns: Mapping[Parameter, int]
    ) -> list[tuple[int, int, float]]:
        """Record an expression. Return its entries ``(slot, column, slope)`` if it is affine."""
        unknown = sorted(p.name for p in expression.parameters if p not in columns)
        if unknown:
            raise ValueError(
                f"A gate's definition uses the parameters {unknown}, which the circuit does not "
                "list. Pass them as the gate's params, or make the gate with to_gate()."
            )
        used = {p: columns[p] for p in sorted(expression.parameters, key=columns.__getitem__)}
        affine = _affine_form(expression, list(used))
        if affine is None:
            self._formulas.append(_Formula(expression, used, slots))
            return []
        self._offsets[slots], slopes = affine
        terms = list(zip(used.values(), slopes, strict=True))
        return [(slot, column, slope) for slot in slots for column, slope in terms]

    def angles(self, values: np.ndarray) -> np.ndarray:
        """Angles ``(..., slots)`` from values ``(..., parameters)``."""
        values = self._checked(values)
        rows = values.reshape(math.prod(values.shape[:-1]), self._num_parameters)
        with np.errstate(all="ignore"):
            if self._matrix is None:
                angles = rows.take(self._columns, axis=1) * self._slopes + self._offsets
            else:
                angles = np.ascontiguousarray((self._matrix @ rows.T).T) + self._offsets
        for index, row in enumerate(rows.tolist() if self._formulas else ()):
            for formula in self._formulas:
                angles[index, formula.slots] = _evaluate(formula.expression, formula.point(row))
        if not np.isfinite(angles).all():
            index, slot = np.argwhere(~np.isfinite(angles))[0]
            raise ValueError(
                f"The gate angle '{self._expressions[slot]}' is not a finite real number at the "
                f"given parameter values: it is {angles[index, slot]}."
            )
        return angles.reshape(*values.shape[:-1], len(self._offsets))

    def pull_back(self, values: np.ndarray, slot_gradient: np.ndarray) -> np.ndarray:
        """The gradient by parameter from the gradient by slot, by the chain rule."""
        values, slot_gradient = self._checked(values), np.asarray(slot_gradient)
        weights = slot_gradient[self._slots] * self._slopes
        gradient = np.bincount(self._columns, weights, self._num_parameters).astype(float)
        row = values.tolist() if self._formulas else []
        for formula in self._formulas:
            weight, point = slot_gradient[formula.slots].sum(), formula.point(row)
            for parameter, column in formula.columns.items():
                gradient[column] += weight * _derivative(formula.expression, parameter, point)
        return gradient

    def _checked(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        if values.shape[-1:] != (self._num_parameters,):
            raise ValueError(
                f"The circuit has {self._num_parameters} parameters, "
                f"but the values have the shape {values.shape}."
            )
        return values


def _evaluate(expression: ParameterExpression | complex, point: Mapping[Parameter, float]) -> float:
    """The real value of an expression, or NaN if it has none."""
    try:
        if isinstance(expression, ParameterExpression):
            expression = expression.bind_all(point)
        value = complex(expression)
    except (ArithmeticError, RuntimeError, TypeError):
        return math.nan
    return value.real if abs(value.imag) <= 1e-14 * abs(value.real) else math.nan


def _affine_form(
    expression: ParameterExpression, parameters: list[Parameter]
) -> tuple[float, list[float]] | None:
    """The offset and the slopes, if they reproduce the expression at points of either sign."""
    try:
        slopes = [float(expression.gradient(parameter)) for parameter in parameters]
    except (RuntimeError, TypeError):
        return None
    offset = _evaluate(expression, dict.fromkeys(parameters, 0.0))
    if not all(map(math.isfinite, (offset, *slopes))):  # as for a * a / a, which has no value at 0
        return None
    for scale in (0.7371, -1.3e9):
        point = {p: scale * (1 + index / math.pi) for index, p in enumerate(parameters)}
        terms = [offset, *(slope * x for slope, x in zip(slopes, point.values(), strict=True))]
        if not abs(_evaluate(expression, point) - sum(terms)) <= 1e-14 * sum(map(abs, terms)):
            return None
    return offset, slopes


def _derivative(
    expression: ParameterExpression, parameter: Parameter, point: dict[Parameter, float]
) -> float:
    """Qiskit's derivative, or a difference quotient where ``sign`` or ``abs`` defeats it."""
    try:
        slope = _evaluate(expression.gradient(parameter), point)
    except RuntimeError:
        slope = math.nan
    if math.isfinite(slope):
        return slope
    step = _DIFFERENCE_STEP * max(1.0, abs(point[parameter]))
    positions = point[parameter] + step * np.array([-2, -1, 1, 2])
    heights = [_evaluate(expression, {**point, parameter: x}) for x in positions.tolist()]
    # A jump spoils at most one of the three quotients.
    slope = float(np.median(np.diff(heights) / np.diff(positions)))
    if not math.isfinite(slope):
        raise ValueError(
            f"The gate angle '{expression}' has no derivative at {parameter} = {point[parameter]}."
        )
    return slope
