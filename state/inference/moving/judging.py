"""What the compiled filter makes of one label, in each family."""

from math import exp, inf, log, log1p, pi, sqrt
from typing import Any

from ...compiling import part
from ...model.densities import WILD_NOISES
from ...model.dynamics import USUAL

# The prior chance that a label of a task that moves is a surprise.
SURPRISE_SHARE = 0.02
NEWTON_STEPS, LARGEST_EXPONENT = 8, 36.0
# Counts are Poisson, given an η that has noise of its own. That is a negative binomial of a vast size.
POISSON_SIZE = 1e6
GAUSSIAN, POSITIVE, COUNT, BINARY = range(4)
FAMILIES = ("gaussian", "positive", "count", "binary")
# A tally of a task's labels under one kind: the degrees of freedom and the sum of squares of its precision;
# their log-likelihood; the last surprise's error, how many in a row have agreed with it, how many were wild.
FREEDOM, SQUARES, LIKELIHOOD, PENDING, RUN, WILD, TALLY = range(7)
YOUNG_LABELS = 8  # with fewer, two labels that could be garbage are not yet a step


@part
def log_gamma(x: float) -> float:
    """By Stirling's series, since Python's own and the compiler's differ in the last bit."""
    below = 1.0
    while x < 10:
        below, x = below * x, x + 1
    series = (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x
    return (x - 0.5) * log(x) - x + series + log(sqrt(2 * pi) / below)


@part
def _student(square: float, variance: float, freedom: float) -> float:
    """Its log-density, for an error whose square is this many times the variance."""
    above, below, half = 1.0, variance, freedom
    while half < 20:  # from there on, the series is good to ten digits
        above, below, half = above * half * (half + 2), below * (half + 1) * (half + 1), half + 2
    small = 1 / half
    peak = -log(2 * pi) / 2 - (1 / 4 - (1 / 24 - small * small * (1 / 20)) * small * small) * small
    return peak + log(above / below) / 2 - (freedom + 1) / 2 * log1p(square / freedom)


@part
def _count(y: float, weight: float, size: float, mean: float, variance: float) -> Any:
    """A negative binomial label whose η is N(mean, variance), by the best normal posterior of η.

    Returns the error and the variance of a normal observation that says as much, the label's squared
    distance, and its log-probability.
    """
    crowding = 1 / size if size < POISSON_SIZE else 0.0
    curvature = weight * (y + 0.5) / (1 + crowding * y)
    left = 1 / (1 / variance + curvature)
    point, rate = left * (mean / variance + curvature * log(y + 0.5)), y
    for _ in range(NEWTON_STEPS):
        rate = exp(min(max(point + left / (2 + 2 * crowding * rate), -LARGEST_EXPONENT), LARGEST_EXPONENT))
        damped = weight / (1 + crowding * rate)
        curvature = damped * rate * (1 + crowding * y) / (1 + crowding * rate)
        left = (left + 1 / (1 / variance + curvature)) / 2
        point += min(left * (damped * (y - rate) - (point - mean) / variance), 1.0)
    moved, blur = (point - mean) * (point - mean) / variance, 1 / curvature
    best, spent = y, rate
    if crowding:
        best, spent = (y + size) * log1p(y / size), (y + size) * log1p(rate / size)
    square = moved + 2 * weight * (y * log(max(y, 1.0) / rate) - best + spent)
    ways = log_gamma(y + size) - log_gamma(size) - y * log(size) if crowding else 0.0
    mass = weight * (y * point - spent + ways - log_gamma(y + 1))
    mass -= (moved + left / variance - 1 - log(left / variance)) / 2
    return (point - mean) * (1 + blur / variance), blur, square, mass


@part
def _binary(y: float, weight: float, mean: float, variance: float) -> Any:
    """The same for a binary label, by the moments of the probit approximation. It is never a surprise."""
    sign, flatter = 2 * y - 1, 1 / sqrt(1 + pi * variance / 8)
    chance = 1 / (1 + exp(min(max(-sign * mean * flatter, -LARGEST_EXPONENT), LARGEST_EXPONENT)))
    total = max(1 / (weight * flatter * flatter * chance * (1 - chance)), 1.1 * variance)
    return sign * weight * flatter * (1 - chance) * total, total - variance, 0.0, weight * log(chance)


@part
def _judge(
    rules: Any, y: float, weight: float, mean: float, variance: float, freedom: float, limit: float
) -> Any:
    """The same for any label. A surprise has Cauchy's distribution, at the scale of the limit."""
    if rules["family"] >= COUNT:
        if rules["family"] == COUNT:
            error, blur, square, density = _count(y, weight, rules["size"], mean, variance)
        else:
            error, blur, square, density = _binary(y, weight, mean, variance)
        width = log(variance + blur) / 2 + log(y + 1)
    else:
        error, blur = y - mean, 0.0
        square = error * error / variance
        density = _student(square, variance, freedom)
        if square < 4 < limit and freedom >= 2:  # far likelier than any surprise
            return error, blur, square, density
        width = log(variance) / 2
    peak = rules["peak"] - width
    if max(square, 1.0) <= limit and density > peak:
        return error, blur, square, density
    surprising = peak - log(limit) / 2 - log1p(square / limit)
    return error, blur, square, surprising if square > limit else max(density, surprising)


@part
def weigh_label(
    rules: Any, tally: Any, y: float, weight: float, mean: float, variance: float, own: float
) -> Any:
    """Count a label in the tally, and decide what the state takes from it. `own` is the state's variance.

    `rules` has the family and its size, the tail, the log-density at the peak of surprises, and `Surprises`.
    Returns its error, the variance that a discrete label's working response adds, the whole variance, the
    share of the usual gain that the state takes or else infinity for a step, and whether the label is
    believed.
    """
    scale, deviations = tally[SQUARES] / tally[FREEDOM], rules["limit"] * rules["limit"]
    limit = deviations * (1 + deviations / (2 * tally[FREEDOM]))
    error, blur, square, density = _judge(rules, y, weight, mean, variance * scale, tally[FREEDOM], limit)
    whole, run = variance + blur / scale, tally[RUN]
    tally[LIKELIHOOD], tally[RUN] = tally[LIKELIHOOD] + density, 0
    agrees = run > 0 and 0.5 < error / tally[PENDING] < 2 and square > 4
    far = rules["usual"] if tally[FREEDOM] - rules["tail"] < YOUNG_LABELS else rules["far"]
    if agrees and run + 1 >= (rules["patience"] if abs(error) < far else 3):
        return error, blur, whole, inf, True
    if square > limit or agrees:
        trust = rules["belief"] * (abs(error) < rules["usual"])
        tally[WILD] += abs(error) * USUAL > rules["usual"] * WILD_NOISES
        # Two in a row that disagree say that the task is noisy.
        tally[SQUARES] += scale * max(trust * square, limit * (run > 0 and not agrees))
        tally[PENDING], tally[RUN] = error * (1 - trust * own / whole), run + 1 if agrees else 1
        return error, blur, whole, trust, False
    tally[SQUARES] += square * scale
    tally[FREEDOM] += 1
    return error, blur, whole, 1.0, True
