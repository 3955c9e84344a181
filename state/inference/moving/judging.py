"""What the compiled filter makes of one label, in each family."""

from __future__ import annotations

from math import exp, lgamma, log, log1p, pi, sqrt
from typing import Any

from ...compiling import compiled

# The prior chance that a label is a surprise.
SURPRISE_SHARE = 0.02
NEWTON_STEPS, LARGEST_EXPONENT = 8, 36.0


@compiled
def _student(square: float, freedom: float) -> float:
    if freedom > 20:  # Stirling's series is then good to ten digits
        peak = -log(2 * pi) / 2 - (1 / 4 - (1 / 24 - 1 / (20 * freedom**2)) / freedom**2) / freedom
    else:
        peak = lgamma((freedom + 1) / 2) - lgamma(freedom / 2) - 0.5 * log(freedom * pi)
    return peak - (freedom + 1) / 2 * log1p(square / freedom)


@compiled
def _count(y: float, weight: float, mean: float, variance: float) -> tuple[float, float, float, float]:
    """A Poisson label whose η is N(mean, variance), by the best normal posterior of η.

    Returns the error and the variance of a normal observation that says as much, the label's squared
    distance, and its log-probability.
    """
    left = 1 / (1 / variance + weight * (y + 0.5))
    point = left * (mean / variance + weight * (y + 0.5) * log(y + 0.5))
    rate = y
    for _ in range(NEWTON_STEPS):
        rate = exp(min(max(point + left / 2, -LARGEST_EXPONENT), LARGEST_EXPONENT))
        left = (left + 1 / (1 / variance + weight * rate)) / 2
        point += min(left * (weight * (y - rate) - (point - mean) / variance), 1.0)
    moved, blur = (point - mean) ** 2 / variance, 1 / (weight * rate)
    square = moved + 2 * weight * (y * log(max(y, 1.0) / rate) - y + rate)
    mass = (
        weight * (y * point - rate - lgamma(y + 1)) - (moved + left / variance - 1 - log(left / variance)) / 2
    )
    return (point - mean) * (1 + blur / variance), blur, square, mass


@compiled
def _binary(y: float, weight: float, mean: float, variance: float) -> tuple[float, float, float, float]:
    """The same for a binary label, by the moments of the probit approximation. It is never a surprise."""
    sign, flatter = 2 * y - 1, 1 / sqrt(1 + pi * variance / 8)
    chance = 1 / (1 + exp(min(max(-sign * mean * flatter, -LARGEST_EXPONENT), LARGEST_EXPONENT)))
    total = max(1 / (weight * flatter**2 * chance * (1 - chance)), 1.1 * variance)
    return sign * weight * flatter * (1 - chance) * total, total - variance, 0.0, weight * log(chance)


@compiled
def judge(
    labels: Any, row: int, error: float, mean: float, variance: float, freedom: float, limit: float
) -> Any:
    """The same for any label. A surprise has Cauchy's distribution, at the scale of the limit."""
    _, family, outcomes = labels
    if family:
        y = outcomes[row, 0]
        given = y, outcomes[row, 2], mean + outcomes[row, 1], variance
        error, blur, square, density = _count(*given) if family == 1 else _binary(*given)
        width = log(variance + blur) / 2 + log(y + 1)
    else:
        blur, square, width = 0.0, error**2 / variance, log(variance) / 2
        density = _student(square, freedom) - width
    peak = log(SURPRISE_SHARE / pi) - width
    if max(square, 1.0) <= limit and density > peak:
        return error, blur, square, density
    surprising = peak - log(limit) / 2 - log1p(square / limit)
    return error, blur, square, surprising if square > limit else max(density, surprising)
