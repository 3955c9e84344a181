"""What the compiled step makes of an encoded row before any kind sees it: its shift, label and design."""

from math import cos, floor, inf, log, pi, sin
from typing import Any

from ...compiling import part
from ...features.encoder import DOUBT, LABEL, NOISE, OFFSET, SHARED, SHIFT, TIME, WEIGHT, X
from ...model.family import EDGE, MOST_COUNT
from ...model.trees import LARGEST, descend
from ..shaping import GARBAGE as GARBAGE_DENSITY
from ..shaping import TOWERING
from .judging import BINARY, COUNT, GAUSSIAN, POSITIVE
from .lags import phase

# What a task's state holds beside each kind's belief. Its labels' number, and the last one's time; for the
# pooled regression, their squared distances and their log-widths; its rows' number, and how many were
# garbage; how many odd labels came last, and whether any were a step; the largest logarithm of a label and
# their sum; and what the link and the garbage add to its log-likelihood. The kinds' tallies, the past and the
# gate's sums follow. Without a model, the pooled pair holds its labels' sum of squares and their mean.
LABELS, REACHED, DISTANCE, WIDTH, ROWS, GARBAGE, ODD, STEPPED, TOP, LOGARITHMS, JACOBIAN, TALLIES = range(12)
# The rows of a plan's features.
CENTRE, REACH, PRECISION, COEFFICIENT_DOUBT, GATE_CENTRE, GATE_ROWS, GATE_LIMIT = range(7)
PATH, CALIBRATION, ZONE, HOLIDAYS, CROSSED = range(5)  # places among a plan's curves


@part
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@part
def interpolate(points: Any, curves: Any, curve: int, x: float) -> Any:
    """A broken line is level beyond its ends."""
    low, high = curves[curve, 0], curves[curve + 1, 0] - 1
    if x <= points[0, low] or x >= points[0, high]:
        return points[1, low if x <= points[0, low] else high]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if points[0, middle] <= x else (low, middle)
    share = (x - points[0, low]) / (points[0, high] - points[0, low])
    return points[1, low] + share * (points[1, high] - points[1, low])


@part
def link(family: int, mean: float) -> float:
    if family == BINARY:
        chance = min(max(mean, EDGE), 1 - EDGE)
        return log(chance / (1 - chance))
    return mean if family == GAUSSIAN else log(mean if mean > 0 else EDGE)


@part
def nearest(family: int, y: float) -> float:
    """The possible label that is nearest to this one."""
    if family >= COUNT:
        return float(floor(min(max(y, 0.0), 1.0 if family == BINARY else MOST_COUNT) + 0.5 * (y < 2.0**52)))
    return EDGE if family == POSITIVE and y <= 0 else y


@part
def shape_row(plan: Any, states: Any, row: Any) -> None:
    """Fill in its shift, noise and doubt, and make its offset a part of η and its weight a relative one."""
    facts, points, curves, d = plan.facts[0], plan.points, plan.curves, plan.features.shape[1]
    offset = facts["offset"] if facts["offset"] == facts["offset"] else 0.0
    if row[OFFSET] == row[OFFSET] and facts["offset"] == facts["offset"]:
        offset = link(facts["family"], row[OFFSET])
    shift, doubt, term = offset + (row[SHARED] if row[SHARED] == row[SHARED] else 0.0), 0.0, 1.0
    for curve in range(CROSSED, len(curves) - 1):
        if curves[curve, 1] >= 0:
            term *= interpolate(points, curves, curve, row[X + curves[curve, 1]])
            shift, term = (shift + term, 1.0) if curves[curve, 2] else (shift, term)
        else:
            at, last = X + d + curve - CROSSED, curves[curve + 1, 0] - 1
            level = min(curves[curve, 0] + int(row[at]), last) if at < len(row) and row[at] >= 0 else last
            shift, doubt = shift + points[0, level], doubt + points[1, level]
    if facts["curve_trees"]:
        for j in range(d):
            states.singles[j] = clip(row[X + j], LARGEST)
        shift += descend(states.singles, plan.nodes, plan.roots[: facts["curve_trees"]], states.reached)
    weight = row[WEIGHT] / facts["weight"] if facts["weight"] > 0 else 0.0 if row[WEIGHT] <= 0 else 1.0
    weight = 1.0 if weight != weight else min(max(weight, 1 / LARGEST), LARGEST) if weight > 0 else 0.0
    noise = (1 / weight if weight else 1.0) + doubt / (facts["usual_noise"] * facts["usual_noise"])
    row[OFFSET], row[SHIFT], row[WEIGHT] = offset, clip(shift, LARGEST), weight
    row[NOISE], row[DOUBT] = (1.0, doubt) if facts["family"] >= COUNT else (noise, 0.0)


@part
def take_label(facts: Any, task: Any, row: Any) -> Any:
    """Count a row. Returns the label to learn from it, and how many times.

    One that its family can't have is garbage, as is an amount that towers above its task's others. But
    several in a row of time may be a step. Each is then learned as the nearest possible, the first when the
    second comes.
    """
    family, y, times = facts["family"], nearest(facts["family"], row[LABEL]), 1
    task[ROWS] += 1
    if not row[WEIGHT]:
        return y, 0
    size = link(family, y) - row[OFFSET] if family != GAUSSIAN else 0.0
    towers = family == POSITIVE and task[LABELS] > 0 and size > facts["ceiling"]
    if y != row[LABEL] or (towers and size > task[LOGARITHMS] / task[LABELS] + log(TOWERING)):
        task[ODD] = task[ODD] * facts["moves"] + 1
        times = 0 if task[ODD] == 1 else 2 if task[ODD] == 2 else 1
        task[STEPPED] = task[STEPPED] > 0 or (times > 0 and y != row[LABEL])
        task[GARBAGE] += 1 - times
        task[JACOBIAN] += (1 - times) * GARBAGE_DENSITY
    else:
        task[ODD] = 0
    task[TOP] = max(task[TOP], size if times else -inf)
    task[LOGARITHMS] += times * size
    task[JACOBIAN] -= times * log(y) if family == POSITIVE else 0.0
    return y, times


@part
def time_of(facts: Any, task: Any, row: Any) -> float:
    """A row without one comes a usual gap after the last, or else at the end of the fit's times."""
    if not facts["moves"]:
        return 0.0
    if row[TIME] != row[TIME]:
        return float(task[REACHED] + facts["gap"] if task[LABELS] else facts["end"])
    return float(max(min(row[TIME], LARGEST), facts["earliest"]))


@part
def fill_design(
    plan: Any, row: Any, time: float, day: float, reached: float, design: Any, centred: Any
) -> None:
    """`day` is NaN without a calendar: the mean over the seasons then stands in. It is last in `centred`."""
    facts, features, d = plan.facts[0], plan.features, plan.features.shape[1]
    design[0] = centred[0] = 1
    for j in range(d):
        design[1 + j] = clip(row[X + j], LARGEST)
        centred[1 + j] = clip(design[1 + j] - features[CENTRE, j], features[REACH, j])
    at = 1 + d + 2 * len(plan.periods)
    if day != centred[at]:
        for i in range(len(plan.periods)):
            angle, j = 2 * pi * phase(day, plan.periods[i]) / plan.periods[i], 1 + d + 2 * i
            design[j], design[j + 1] = (cos(angle), sin(angle)) if day == day else (0.0, 0.0)
            centred[j], centred[j + 1] = design[j], design[j + 1]
    latest = max(reached, facts["end"]) + facts["reach"]
    design[at], centred[at] = min(max(time, facts["start"] - facts["reach"]), latest) - facts["end"], day
    design[at + 1] = interpolate(plan.points, plan.curves, PATH, time)
