"""The compiled steps that the filter and the smoother share.

A task's state is the MOVING parts of `Dynamics`, then constants that are standard normal a priori. A row
observes the level, plus the disturbances, plus the constants times its loadings.
"""

from __future__ import annotations

from math import expm1
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...compiling import compiled
from ...model.dynamics import LEVEL, MOVING, SLOPE
from .sizes import LANES


def _mixing(_: Any, target: Any, at: Any, a: Any, one: Any, here: Any, b: Any, other: Any, there: Any) -> Any:
    """target[at:] += a·one[here:] + b·other[there:], for LANES numbers of flattened arrays.

    The compiler's own vector loops take longer to start than these short rows take to finish.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.VectorType(ir.DoubleType(), LANES)

        def address(n: int) -> Any:
            data = context.make_array(signature.args[n])(context, builder, values[n]).data
            return builder.bitcast(builder.gep(data, [values[n + 1]]), lanes.as_pointer())

        total = builder.load(address(0), align=8, typ=lanes)
        for n in (2, 5):
            factor = ir.Constant(lanes, None)
            for lane in range(LANES):
                factor = builder.insert_element(factor, values[n], ir.IntType(32)(lane))
            term = builder.fmul(factor, builder.load(address(n + 1), align=8, typ=lanes), flags=["contract"])
            total = builder.fadd(total, term, flags=["contract"])
        builder.store(total, address(0), align=8)
        return context.get_dummy_value()

    index, number = types.intp, types.float64
    return types.void(target, index, number, one, index, number, other, index), emit


_mix: Any = intrinsic(_mixing)


@compiled
def product(matrix: Any, vector: Any, result: Any) -> None:
    """vector·matrix. Here and below, the width of a matrix is a multiple of LANES."""
    size, width = matrix.shape
    for j in range(width):
        result[j] = 0
    for i in range(0, size, 2):
        k = min(i + 1, size - 1)
        first, second = vector[i], vector[k] * (k - i)
        for j in range(0, width, LANES):
            _mix(result, j, first, matrix, i * width + j, second, matrix, k * width + j)


@compiled
def reflect(matrix: Any, a: Any, product: Any, corner: float) -> None:
    """matrix − a·productᵀ − product·aᵀ + corner·a·aᵀ: Joseph's form, which holds for any gain."""
    size, width = matrix.shape
    for i in range(size):
        first, second = corner * a[i] - product[i], -a[i]
        for j in range(0, width, LANES):
            _mix(matrix, i * width + j, first, a, j, second, product, j)


@compiled
def blend(matrix: Any, row: int, kept: float, other: int, share: float) -> None:
    """A row becomes `kept` times itself, plus a share of another."""
    width = matrix.shape[1]
    for j in range(0, width, LANES):
        _mix(matrix, row * width + j, kept - 1, matrix, row * width + j, share, matrix, other * width + j)


@compiled
def dot(a: Any, b: Any, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@compiled
def observe(seen: Any, loadings: Any, row: int) -> None:
    for i in range(MOVING):
        seen[i] = i != SLOPE
    for i in range(loadings.shape[1]):
        seen[MOVING + i] = loadings[row, i]


@compiled
def transition(gap: float, motion: Any, memories: Any, kept: Any, gained: Any) -> None:
    """Over a gap: the share of each part that is kept, and the variance that it gains.

    kept[LEVEL] is what a unit of slope adds to the level. Last in `gained` are the variance that the slope
    gives the level, and their covariance.
    """
    for i in range(MOVING - 1, LEVEL, -1):
        lost = -expm1(-gap / memories[i - 1])
        kept[i], gained[i] = 1 - lost, motion[i] * lost * (2 - lost)
    memory = memories[0]
    ratio = gap / memory
    kept[LEVEL], gained[LEVEL] = memory * lost, motion[LEVEL] * gap
    integral = 2 * ratio**3 / 3 if ratio < 1e-4 else 2 * (ratio - lost) - lost**2
    gained[MOVING] = motion[SLOPE] * memory**2 * integral
    gained[MOVING + 1] = motion[SLOPE] * memory * lost**2
