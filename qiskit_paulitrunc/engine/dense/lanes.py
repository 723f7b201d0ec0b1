"""One lane times a block's matrix, in vector instructions.

A lane's coefficients are scattered, so the vectors run over its results: each coefficient is
broadcast and multiplied into one column of the matrix.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types

from ..intrinsics import call_llvm, primitive

_I32, _I64, _F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()


class _Lane:
    """Emits code for a lane: ``(a, stride_a, b, stride_b)``, and maybe the array of both."""

    def __init__(self, builder: Any, lane: Any) -> None:
        a, stride_a, b, stride_b, *both = (
            builder.extract_value(lane, index) for index in range(len(lane.type))
        )
        self.builder = builder
        starts = [(a, stride_a), (b, stride_b)]
        starts += [(self._at(ab, stride_b, 3 * k), stride_a) for ab in both for k in range(3)]
        self.addresses = [self._at(base, stride, k) for base, stride in starts for k in range(3)]
        self.values = [builder.load(address) for address in self.addresses]
        self.vector = ir.VectorType(_F64, 16 if both else 8)

    def _at(self, base: Any, stride: Any, count: int) -> Any:
        return self.builder.gep(base, [self.builder.mul(stride, _I64(count))])

    def row(self, base: Any, index: int) -> Any:
        """The address of a vector in a 16-column matrix."""
        return self.builder.bitcast(self._at(base, _I64(16), index), self.vector.as_pointer())

    def add_product(self, value: Any, vector: Any, total: Any) -> Any:
        """``value * vector + total``, where a total of ``None`` is zero."""
        builder, count = self.builder, self.vector.count
        first = builder.insert_element(self.vector(ir.Undefined), value, _I32(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(_I32, count)(None))
        if total is None:
            return builder.fmul(spread, vector)
        return call_llvm(builder, f"llvm.fmuladd.v{count}f64", self.vector, spread, vector, total)


@primitive
def mix(_: Any, lane: Any, columns: Any) -> Any:
    """Multiply a lane in place by a matrix whose columns are the rows of ``columns``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code, total = _Lane(builder, args[0]), None
        for index, value in enumerate(code.values):
            total = code.add_product(value, builder.load(code.row(args[1], index), align=8), total)
        for index, address in enumerate(code.addresses):
            builder.store(builder.extract_element(total, _I32(index)), address)
        return context.get_dummy_value()

    return types.void(lane, columns), generate


@primitive
def save(_: Any, lane: Any, tape: Any) -> Any:
    """Copy a lane to consecutive floats."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for index, value in enumerate(_Lane(builder, args[0]).values):
            builder.store(value, builder.gep(args[1], [_I64(index)]))
        return context.get_dummy_value()

    return types.void(lane, tape), generate


@primitive
def add_outer(_: Any, lane: Any, tape: Any, sums: Any) -> Any:
    """``sums[i, j] += lane[i] * tape[j]``. Up to two floats past the saved lane are read."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code = _Lane(builder, args[0])
        saved = builder.load(code.row(args[1], 0), align=8)
        size, count = len(code.values), code.vector.count
        order = ir.VectorType(_I32, count)([*range(size), *[count] * (count - size)])
        saved = builder.shuffle_vector(saved, code.vector(None), order)
        for index, value in enumerate(code.values):
            row = code.row(args[2], index)
            builder.store(code.add_product(value, saved, builder.load(row, align=8)), row, align=8)
        return context.get_dummy_value()

    return types.void(lane, tape, sums), generate
