"""The compiled Kalman filter of one kind and one task.

A task's state is the MOVING parts of `Dynamics`, then constants that are standard normal a priori. A row
observes the level, plus the disturbances, plus the constants times its loadings. A belief is one matrix: the
state's covariance, and beside that a column of the state's mean for the label and for each other column that
is filtered.
"""

from math import expm1, inf
from typing import Any

from ...compiling import LANES, mix, part
from ...model.dynamics import LEVEL, MOVING, SLOPE
from .judging import FREEDOM, SQUARES, TALLY

# The rows of a transition: the share of each part that is kept, and the variance that it gains for a unit of
# motion. KEPT has, for the level, what a unit of slope adds to it, and after the parts the gap that it is of.
# GAINED ends with the variance that the slope gives the level, and their covariance.
KEPT, GAINED = 0, 1


def padded(width: int) -> int:
    """Here and below, the width of a matrix is a multiple of LANES."""
    return -(-width // LANES) * LANES


@part
def product(matrix: Any, vector: Any, result: Any) -> None:
    """vector·matrix."""
    size, width = matrix.shape
    for j in range(width):
        result[j] = 0
    for i in range(0, size, 2):
        k = min(i + 1, size - 1)
        first, second = vector[i], vector[k] * (k - i)
        for j in range(0, width, LANES):
            mix(result, j, first, matrix, i * width + j, second, matrix, k * width + j)


@part
def reflect(matrix: Any, a: Any, product: Any, corner: float) -> None:
    """matrix − a·productᵀ − product·aᵀ + corner·a·aᵀ: Joseph's form, which holds for any gain."""
    size, width = matrix.shape
    for i in range(size):
        first, second = corner * a[i] - product[i], -a[i]
        for j in range(0, width, LANES):
            mix(matrix, i * width + j, first, a, j, second, product, j)


@part
def blend(matrix: Any, row: int, kept: float, other: int, share: float) -> None:
    """A row becomes `kept` times itself, plus a share of another."""
    width = matrix.shape[1]
    for j in range(0, width, LANES):
        mix(matrix, row * width + j, kept - 1, matrix, row * width + j, share, matrix, other * width + j)


@part
def dot(a: Any, b: Any, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@part
def scale_into(vector: Any, factor: float, result: Any, size: int) -> None:
    for i in range(size):
        result[i] = factor * vector[i]


@part
def observe(seen: Any, loadings: Any, row: int) -> None:
    for i in range(MOVING):
        seen[i] = i != SLOPE
    for i in range(loadings.shape[1]):
        seen[MOVING + i] = loadings[row, i]


@part
def cross(transition: Any, gap: float, memories: Any) -> None:
    """Make the transition that of this gap, which it mostly is already."""
    kept, gained, memory = transition[KEPT], transition[GAINED], memories[0]
    if gap == kept[MOVING]:
        return
    for i in range(MOVING - 1, LEVEL, -1):
        lost = -expm1(-gap / memories[i - 1])
        kept[i], gained[i] = 1 - lost, lost * (2 - lost)
    ratio = gap / memory
    kept[LEVEL], gained[LEVEL], kept[MOVING] = memory * lost, gap, gap
    integral = 2 * ratio * ratio * ratio / 3 if ratio < 1e-4 else 2 * (ratio - lost) - lost * lost
    gained[MOVING], gained[MOVING + 1] = memory * memory * integral, memory * lost * lost


@part
def start(belief: Any, tally: Any, motion: Any, tail: float) -> None:
    belief.fill(0)
    for i in range(SLOPE, len(belief)):
        belief[i, i] = motion[i] if i < MOVING else 1
    tally[:TALLY].fill(0)
    tally[FREEDOM] = tally[SQUARES] = tail


@part
def advance(belief: Any, transition: Any, motion: Any, wear: Any) -> None:
    kept, gained = transition[KEPT], transition[GAINED]
    blend(belief, LEVEL, 1.0, SLOPE, kept[LEVEL])
    for i in range(SLOPE, MOVING):
        blend(belief, i, kept[i], i, 0.0)
    for i in range(len(belief)):
        belief[i, LEVEL] += kept[LEVEL] * belief[i, SLOPE]
        for j in range(SLOPE, MOVING):
            belief[i, j] *= kept[j]
        belief[i, i] += gained[i] * motion[i] if i < MOVING else gained[LEVEL] * wear[i - MOVING]
    belief[LEVEL, LEVEL] += motion[SLOPE] * gained[MOVING]
    belief[LEVEL, SLOPE] += motion[SLOPE] * gained[MOVING + 1]
    belief[SLOPE, LEVEL] += motion[SLOPE] * gained[MOVING + 1]


@part
def learn(belief: Any, shared: Any, gain: Any, whole: float, trust: float) -> None:
    """`shared` is what the row observes times the belief, with each column's error, negated, for its mean."""
    scale_into(shared, 0.0 if trust == inf else trust / whole, gain, len(belief))
    if trust == inf:
        gain[LEVEL] = 1
    reflect(belief, gain, shared, whole)
