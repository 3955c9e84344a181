"""The compiled step: for each row, advance its task to the row's time, answer, and learn its label.

Going on from a held state and rebuilding from a task's rows are the same loop, from another start.
"""

from math import exp, inf, log, log1p, nan, pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...compiling import Kernel, part
from ...features.encoder import DOUBT, LABEL, NOISE, OFFSET, SHARED, SHIFT, TICKET, TIME, WEIGHT
from ...model.densities import BACKGROUND_SIZES, BACKGROUND_TAIL, WILD_ROW_SHARE
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, SLOPE
from ...model.gate import UNGATED
from ...model.trees import LARGEST, descend
from ...tasks import Floats
from . import kalman, lags, levels, rows
from .judging import (
    BINARY,
    COUNT,
    FREEDOM,
    GAUSSIAN,
    LIKELIHOOD,
    SQUARES,
    TALLY,
    WILD,
    log_gamma,
    weigh_label,
)
from .kalman import dot, scale_into
from .rows import DISTANCE, LABELS, REACHED, TALLIES, TOP, WIDTH, clip, interpolate

# What to do with a row. Its task's state is in a slot, which may first be copied from another or be FRESH.
# Unless it is -1, the row is answered as this one of the answers. It may be learned too, by its task or
# by the shared levels as well. It looks at those if it has its task's hash, and else brings its shared part.
ORDER = np.dtype([*((name, "i8") for name in ("slot", "source", "answer", "learns")), ("task", "f8")])
FRESH, TEACHES = -1, 2

# An answer is a mixture of Student's t on the scale of η, with a component for each kind and one for no kind.
# Each has its weight, mean, scale and degrees of freedom, and a kind has its probability among the kinds.
WEIGHTS, MEANS, SCALES, FREEDOMS, SHARES, BY_KIND = range(6)
# Of its task: the probability of no known kind, and the share of garbage; the log-likelihood of its labels
# under the kinds, and in all; and their number. Of its row: the largest η that it may have, the pooled
# regression's, and the label to judge.
OUTLIER, SPOILT, KNOWN, EVIDENCE, COUNTED, CEILING, POOLED, JUDGED, BY_ANSWER = range(9)
# The vectors to work in. The first are those of a `Trace`, and a transition takes two.
_MEAN, _DEVIATION, _SHARE, _LINE, _ERROR, _BLUR, _KEPT, _PRIOR, _DOUBTS, _PRECISION = range(10)
_DESIGN, _CENTRED, _SEEN, _SHARED, _GAIN, _INPUTS, _TRANSITION = range(10, 17)
REPORTED = 3  # before a task's constants under a kind: its log-likelihood, its precision, what time adds
# The doubt about a moving model's coefficient counts for a feature beyond so many deviations. Nearer ones are
# in the errors that intervals are calibrated on.
NEAR = 4.0
# The most variance of η that an unknown holiday brings. After closures, the mean of e^η would be all tail.
NEW_HOLIDAY = 0.2
_LOG_SIZES = np.log(BACKGROUND_SIZES)
_WILD_PEAK = log(WILD_ROW_SHARE / pi)


class Trace(NamedTuple):
    """What a kind expected of each row, and made of its label."""

    means: Floats
    deviations: Floats
    shares: Floats  # the kind's probability
    lines: Floats  # its regression
    errors: Floats
    blur: Floats  # the variance that a working response adds
    kept: Floats  # whether the label was believed


@Kernel
def step(count: int, plan: Any, shared: Any, orders: Any, table: Any, states: Any, out: Any) -> float:
    """Returns the largest probability of no known kind among its answers, or infinity if a task had garbage.

    `out` is `Expected`, and then what may be empty: a trace, each answer's lags, and the last ones' reports.
    """
    facts, vectors, kinds = plan.facts[0], states.vectors, len(plan.kinds)
    (by_kind, by_answer, trace, inputs, reports), lagged = out, facts["profile"] > facts["past"]
    strangest, vectors[_CENTRED, plan.lines.shape[1] - 2] = 0.0, nan
    for at in range(count):
        order, row = orders[at], table[at]
        beliefs, task, answer = states.beliefs[order["slot"]], states.tasks[order["slot"]], order["answer"]
        if order["source"] != order["slot"]:
            _open(plan, states, order["slot"], order["source"])
        if not kinds:
            _alone(task, row, order["learns"], answer, by_kind, by_answer)
            continue
        time = rows.time_of(facts, task, row)
        gap = time - task[REACHED] if task[LABELS] else 0.0
        is_dated = facts["calendar"] and row[TIME] == row[TIME]
        day = time + interpolate(plan.points, plan.curves, rows.ZONE, time) if is_dated else nan
        doubt = level = news = 0.0
        if facts["shares"]:
            doubt, level, news = _share(plan, shared, row, time, day, order["task"], vectors[_INPUTS])
        if facts["shaped"]:
            rows.shape_row(plan, states, row)
        rows.fill_design(plan, row, time, day, task[REACHED], vectors[_DESIGN], vectors[_CENTRED])
        if gap > 0:
            kalman.cross(vectors[_TRANSITION:], gap, facts["memories"])
        is_watched = answer >= 0 or lagged or len(trace) > 0 or order["learns"] == TEACHES
        known = _weigh_kinds(plan, task, vectors) if is_watched else 0.0
        if answer >= 0:
            _judge_task(plan, task, row, known, vectors[_DESIGN], by_answer[:, answer])
            strangest = max(strangest, by_answer[OUTLIER, answer], inf if by_answer[SPOILT, answer] else 0.0)
            if answer + len(reports) >= by_answer.shape[1]:
                _report(plan, beliefs, task, reports[answer + len(reports) - by_answer.shape[1]])
        learns = order["learns"] and not row[TIME] < facts["since"]
        y, times = rows.take_label(facts, task, row) if learns else (nan, 0)
        for turn in range(max(times, 1)):
            label, moved = y if times else nan, gap > 0 and not turn
            for kind in range(kinds):
                _filter(plan, states, beliefs[kind], task, kind, row, moved, label, is_watched)
            if answer >= 0 and not turn:
                own, shift = inputs[answer] if len(inputs) else vectors[_INPUTS], news
                if lagged and (task[LABELS] > 0 or facts["shares"] > 0 or len(inputs) > 0):
                    shift += _correction(plan, states, task, row[SHARED] + news, gap, day, level, own)
                found = by_kind[:, :, answer], by_answer[:, answer]
                _answer(plan, vectors, row, time, shift, shared.facts[0]["noise_share"], doubt, found)
            if order["learns"] == TEACHES and times == 1:
                _teach(plan, shared, vectors, row, answer < 0 or by_answer[OUTLIER, answer] < 0.5)
            if times:
                _count_label(plan, task, row, y, time, vectors)
        for field in range(len(trace)):
            for kind in range(kinds):
                trace[field, kind, at] = vectors[field, kind] if times or field < _ERROR else 0.0
    return strangest


@part
def _open(plan: Any, states: Any, slot: int, source: int) -> None:
    task = states.tasks[slot]
    for i in range(len(task)):
        task[i] = 0.0 if source == FRESH else states.tasks[source, i]
    for kind in range(len(plan.kinds)):
        if source == FRESH:
            tally = task[TALLIES + TALLY * kind :]
            kalman.start(states.beliefs[slot, kind], tally, plan.kinds[kind]["motion"], plan.facts[0]["tail"])
        else:
            _copy(states.beliefs[source, kind], states.beliefs[slot, kind])
    if source == FRESH:
        task[REACHED], task[TOP] = -inf, plan.facts[0]["ceiling"]


@part
def _copy(matrix: Any, result: Any) -> Any:
    for i in range(len(matrix)):
        scale_into(matrix[i], 1.0, result[i], matrix.shape[1])
    return result


@part
def _share(plan: Any, shared: Any, row: Any, time: float, day: float, task: float, inputs: Any) -> Any:
    """Settle the row's shared part. If it looks at the levels, returns the rest of what `look` does."""
    mean, doubt, level, news = 0.0, 0.0, 0.0, 0.0
    if task:
        holiday = interpolate(plan.points, plan.curves, rows.HOLIDAYS, levels.whole_day(day))
        own = inputs[lags.width_of(plan.features.shape[1], -1) :]
        most = inf if plan.facts[0]["family"] == GAUSSIAN else NEW_HOLIDAY
        mean, doubt, level, news = levels.look(shared, row, time, day, holiday, task, most, own)
    if 0 <= row[TICKET] < len(shared.shifts):
        ticket = int(row[TICKET])
        if shared.shifts[ticket] != shared.shifts[ticket]:
            shared.shifts[ticket] = mean
        mean = shared.shifts[ticket]
    if row[SHARED] != row[SHARED]:
        row[SHARED] = mean
    return doubt, level, news


@part
def _teach(plan: Any, shared: Any, vectors: Any, row: Any, is_trusted: bool) -> None:
    """The levels learn what the kinds' regressions leave of a label that is not plain garbage."""
    kinds, shares = len(plan.kinds), vectors[_SHARE]
    line, variance = dot(shares, vectors[_LINE], kinds), dot(shares, vectors[_BLUR], kinds)
    for kind in range(kinds):
        variance += shares[kind] * (vectors[_LINE, kind] - line) * (vectors[_LINE, kind] - line)
    error = dot(shares, vectors[_ERROR], kinds)
    if dot(shares, vectors[_KEPT], kinds) > 0.5 or abs(error) < plan.facts[0]["usual"]:
        residual = row[SHARED] + dot(shares, vectors[_MEAN], kinds) + error - line
        levels.teach(shared, residual, row[NOISE], variance, is_trusted)


@part
def _alone(task: Any, row: Any, learns: int, answer: int, by_kind: Any, by_answer: Any) -> None:
    """Without a model, a task has only the mean of its labels, and their scatter or else their size."""
    count, mean = task[LABELS], task[WIDTH]
    if answer >= 0:
        scatter, size = sqrt(task[DISTANCE] / max(count, 1.0)), max(count, 1.0)
        noise = scatter if scatter > 1e-12 * abs(mean) else max(abs(mean), 1.0) / (size * size)
        mixture, facts = by_kind[:, 0, answer], by_answer[:, answer]
        mixture[WEIGHTS], mixture[MEANS], mixture[FREEDOMS] = 1, mean, BACKGROUND_TAIL + count
        mixture[SCALES] = noise * sqrt(1 + 1 / size)
        facts.fill(0)
        facts[OUTLIER], facts[COUNTED], facts[CEILING], facts[JUDGED] = 1, count, inf, row[LABEL]
    if learns:
        step = clip(row[LABEL], LARGEST) - mean
        task[LABELS], task[WIDTH] = count + 1, mean + step / (count + 1)
        task[DISTANCE] += step * step * count / (count + 1)


@part
def _weigh_kinds(plan: Any, task: Any, vectors: Any) -> float:
    """Each kind's prior and probability. Returns the log-likelihood of the task's labels under the kinds."""
    facts, features, kinds = plan.facts[0], plan.features, len(plan.kinds)
    priors, shares = vectors[_PRIOR], vectors[_SHARE]
    for kind in range(kinds):
        priors[kind] = plan.kinds[kind]["log_prior"]
    if facts["gated"]:  # a task without labels goes by the row itself
        for j in range(features.shape[1]):
            own = vectors[_DESIGN, 1 + j] - features[rows.GATE_CENTRE, j]
            total = task[facts["profile"] + j] if task[LABELS] else own
            mean = total / (max(task[LABELS], 1.0) + features[rows.GATE_ROWS, j])
            profile = clip(mean, features[rows.GATE_LIMIT, j])
            for kind in range(kinds):
                priors[kind] += features[rows.GATE_LIMIT + 1 + kind, j] * profile
        _normalise(priors, kinds)
        for kind in range(kinds):
            priors[kind] = log((1 - UNGATED) * priors[kind] + UNGATED * plan.kinds[kind]["weight"])
    for kind in range(kinds):
        tally = task[TALLIES + TALLY * kind :]
        # A few wild labels are doubted before the task is.
        relief = tally[WILD] * (_WILD_PEAK - facts["peak"]) if 2 * tally[WILD] < task[LABELS] else 0.0
        shares[kind] = priors[kind] + tally[LIKELIHOOD] + relief
    return _normalise(shares, kinds)


@part
def _normalise(values: Any, size: int) -> float:
    """From logarithms to probabilities. Returns the logarithm of their total."""
    top, total = -inf, 0.0
    for i in range(size):
        top = max(top, values[i])
    for i in range(size):
        values[i] = exp(values[i] - top) if values[i] - top > -50 else exp(-50.0)
        total += values[i]
    scale_into(values, 1 / total, values, size)
    return top + log(total)


@part
def _judge_task(plan: Any, task: Any, row: Any, known: float, design: Any, out: Any) -> None:
    facts, labels, tail = plan.facts[0], task[LABELS], BACKGROUND_TAIL
    peak = log_gamma((tail + labels) / 2) - log_gamma(tail / 2) - labels / 2 * log(tail * pi) - task[WIDTH]
    out[0] = known + facts["log_shares"][0]
    for i in range(len(BACKGROUND_SIZES)):
        size, out[1 + i] = BACKGROUND_SIZES[i], facts["log_shares"][1 + i] + peak - labels * _LOG_SIZES[i]
        if out[1 + i] > out[0] - 50:
            out[1 + i] -= (tail + labels) / 2 * log1p(task[DISTANCE] / (size * size * tail))
    evidence, outlier = _normalise(out, 1 + len(BACKGROUND_SIZES)), 0.0
    for i in range(len(BACKGROUND_SIZES)):
        outlier += out[1 + i]
    out[OUTLIER], out[SPOILT] = min(outlier, 1.0), task[rows.GARBAGE] / max(task[rows.ROWS], 1.0)
    out[KNOWN], out[EVIDENCE], out[COUNTED] = known, evidence + task[rows.JACOBIAN], labels
    out[CEILING], out[JUDGED] = task[TOP] + row[OFFSET], row[LABEL]
    out[POOLED] = dot(plan.lines[-1], design, plan.lines.shape[1]) + row[SHIFT]
    if task[rows.STEPPED] and row[LABEL] == row[LABEL]:
        out[JUDGED] = rows.nearest(facts["family"], row[LABEL])


@part
def _report(plan: Any, beliefs: Any, task: Any, out: Any) -> None:
    size = beliefs.shape[1]
    for kind in range(len(plan.kinds)):
        tally, belief = task[TALLIES + TALLY * kind :], beliefs[kind]
        out[kind, 0], out[kind, 1] = tally[LIKELIHOOD], tally[FREEDOM] / tally[SQUARES]
        out[kind, 2] = belief[LEVEL, size]
        for i in range(DISTURBANCE, MOVING):
            out[kind, 2] += belief[i, size]
        for i in range(MOVING, size):
            out[kind, REPORTED + i - MOVING] = belief[i, size]


@part
def _filter(
    plan: Any, states: Any, belief: Any, task: Any, kind: int, row: Any, moved: bool, y: float, watched: bool
) -> None:
    """One kind's expectation of the row, and what it learns from the label, unless that is NaN."""
    facts, vectors, own, size = plan.facts[0], states.vectors, plan.kinds[kind], len(belief)
    seen, shared, tally = vectors[_SEEN], vectors[_SHARED], task[TALLIES + TALLY * kind :]
    if moved:
        belief = belief if y == y else _copy(belief, states.spare)  # the next label may precede a query
        kalman.advance(belief, vectors[_TRANSITION:], own["motion"], plan.wear[kind])
    for i in range(MOVING):
        seen[i] = i != SLOPE
    for i in range(plan.loadings.shape[1]):
        total = 0.0
        for j in range(plan.spans[kind, i, 0], plan.spans[kind, i, 1]):
            total += plan.loadings[kind, i, j] * vectors[_CENTRED, j]
        seen[MOVING + i] = total
    kalman.product(belief, seen, shared)
    vectors[_LINE, kind] = dot(plan.lines[kind], vectors[_DESIGN], plan.lines.shape[1])
    mean, state = vectors[_LINE, kind] + shared[size], dot(seen, shared, size)
    variance, doubt = max(state, 0.0) + own["noise"] * own["noise"] * row[NOISE], 0.0
    # The task's own constants make up for a part of the error of its kind's regression.
    for j in range(size, MOVING + plan.loadings.shape[1]):
        shared[1 + j] -= seen[j]
        doubt += shared[1 + j] * shared[1 + j]
    if watched:
        precision, widening = tally[FREEDOM] / tally[SQUARES], _widening(plan.widenings, tally[FREEDOM])
        vectors[_MEAN, kind], vectors[_DEVIATION, kind] = mean, sqrt(variance / precision) * widening
        vectors[_PRECISION, kind], vectors[_DOUBTS, kind] = precision, doubt
    if y == y:
        y, shift = (y, row[SHIFT]) if facts["family"] >= COUNT else (_straight(facts, row, y), 0.0)
        error, blur, whole, trust, believed = weigh_label(
            facts, tally, y, row[WEIGHT], mean + shift, variance, state
        )
        vectors[_ERROR, kind], vectors[_BLUR, kind], vectors[_KEPT, kind] = error, blur, believed
        shared[size] = -error
        kalman.learn(belief, shared, vectors[_GAIN], whole, trust)


@part
def _straight(facts: Any, row: Any, y: float) -> float:
    """The label as η, less its shift. For a discrete one that is only rough."""
    if facts["family"] >= COUNT:
        return float((4 * y - 2 if facts["family"] == BINARY else log(y + 0.5)) - row[SHIFT])
    return clip(rows.link(facts["family"], y) - row[SHIFT], LARGEST)


@part
def _widening(table: Any, freedom: float) -> Any:
    place = min(1 / freedom, 1.0) * (len(table) - 1)
    below = min(int(place), len(table) - 2)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@part
def _correction(
    plan: Any, states: Any, task: Any, shared: float, gap: float, day: float, level: float, inputs: Any
) -> float:
    """What all tasks' pasts say of the error. It fades over a longer gap than any that it was fitted to."""
    facts, vectors, kinds, correction = plan.facts[0], states.vectors, len(plan.kinds), plan.correction
    x, mean = vectors[_DESIGN, 1 : 1 + plan.features.shape[1]], dot(vectors[_SHARE], vectors[_MEAN], kinds)
    spread, gaps = vectors[_DEVIATION, vectors[_SHARE, :kinds].argmax()], max(gap, 0.0) / facts["gap"]
    past = task[facts["past"] :]
    lags.recall(past, task[LABELS], x, mean, gaps, spread, day if day == day else 0.0, inputs)
    size = correction.shape[1] - 1
    if size < 0 or (facts["calendar"] and day != day):
        return 0.0
    if facts["shares"]:
        inputs[size - 3], inputs[size - 2] = shared, shared + mean
        inputs[size - 1] = level + dot(vectors[_SHARE], vectors[_LINE], kinds) - mean
    total = correction[2, size]
    for j in range(size):
        value = min(max(inputs[j], correction[0, j]), correction[1, j])
        states.singles[j], total = clip(value, LARGEST), total + correction[2, j] * value
    total += descend(states.singles, plan.nodes, plan.roots[plan.facts[0]["curve_trees"] :], states.reached)
    return float(total * exp(min(correction[1, lags.GAP] - inputs[lags.GAP], 0.0)))


@part
def _answer(
    plan: Any, vectors: Any, row: Any, time: float, correction: float, share: float, doubt: float, found: Any
) -> None:
    """The kinds' variance counts for its `share`, beside the `doubt` about the shared levels."""
    out, task = found
    facts, kinds, labels, elapsed = plan.facts[0], len(plan.kinds), task[COUNTED], plan.lines.shape[1] - 2
    freedom, shift, pooled, standard = min(facts["tail"] + labels, facts["freedom"]), row[SHIFT], 0.0, 1.0
    if not facts["moves"]:  # the pooled regression answers for a task of no known kind, until that has a line
        if facts["family"] < COUNT:
            pooled = max(task[OUTLIER], 0.0 if labels else facts["pooled_share"])
        noise, skew = 0.0, interpolate(plan.points, plan.curves, rows.CALIBRATION, log1p(labels))
        for kind in range(kinds):
            noise += vectors[_SHARE, kind] * plan.kinds[kind]["noise"] / sqrt(vectors[_PRECISION, kind])
        shift += skew * noise * (1 - task[OUTLIER])
        for j in range(plan.features.shape[1]):
            standard += vectors[_CENTRED, 1 + j] * vectors[_CENTRED, 1 + j] * plan.features[rows.PRECISION, j]
    else:
        standard = 0.0
        for j in range(plan.features.shape[1]):
            far = max(abs(vectors[_CENTRED, 1 + j]) * sqrt(plan.features[rows.PRECISION, j]) - NEAR, 0.0)
            far *= plan.features[rows.COEFFICIENT_DOUBT, j]
            standard += far * far
    stretch = facts["stretch"] / _widening(plan.widenings, freedom)
    beyond = max(time - facts["end"] - vectors[_DESIGN, elapsed], 0.0)  # where the drift stops, it may go on
    for kind in range(kinds):
        scale = stretch * sqrt(share * vectors[_DEVIATION, kind] * vectors[_DEVIATION, kind] + doubt)
        drift, rest = beyond * plan.lines[kind, elapsed], plan.kinds[kind]["rest"]
        variance = scale * scale + drift * drift + vectors[_DOUBTS, kind] + rest * rest * standard
        out[SCALES, kind] = sqrt(variance + row[DOUBT])
        out[WEIGHTS, kind], out[SHARES, kind] = (1 - pooled) * vectors[_SHARE, kind], vectors[_SHARE, kind]
        out[MEANS, kind], out[FREEDOMS, kind] = vectors[_MEAN, kind] + correction + shift, freedom
    out[WEIGHTS, kinds], out[SHARES, kinds], out[MEANS, kinds] = pooled, 0, task[POOLED] + shift - row[SHIFT]
    out[SCALES, kinds], out[FREEDOMS, kinds] = facts["pooled_noise"] * sqrt(row[NOISE]), inf


@part
def _count_label(plan: Any, task: Any, row: Any, y: float, time: float, vectors: Any) -> None:
    """What the task keeps of a label beside its kinds' beliefs. In its past, garbage counts as expected."""
    facts, design, d = plan.facts[0], vectors[_DESIGN], plan.features.shape[1]
    straight, discrete = _straight(facts, row, y), facts["family"] >= COUNT
    if facts["profile"] > facts["past"]:
        leader, best, mean = 0, -inf, dot(vectors[_SHARE], vectors[_MEAN], len(plan.kinds))
        for kind in range(len(plan.kinds)):
            score = vectors[_PRIOR, kind] + task[TALLIES + TALLY * kind + LIKELIHOOD]
            if score > best:
                leader, best = kind, score
        error, variance = vectors[_ERROR, leader], vectors[_DEVIATION, leader] * vectors[_DEVIATION, leader]
        # Of a discrete label's error, only this share is news about its η.
        news = variance / (variance + vectors[_BLUR, leader]) * (vectors[_MEAN, leader] + error - mean)
        news = news if vectors[_KEPT, leader] > 0 or abs(error) < facts["usual"] else 0.0
        lags.remember(task[facts["past"] :], task[LABELS], design[1 : 1 + d], mean, news)
    for j in range(d * facts["gated"]):
        task[facts["profile"] + j] += design[1 + j] - plan.features[rows.GATE_CENTRE, j]
    distance = (straight - dot(plan.lines[-1], design, 1 + d)) / facts["pooled_noise"]
    task[DISTANCE] += distance * distance / row[NOISE]
    # A discrete label's mass is about the density of its rough η, over the width that the label has there.
    task[WIDTH] += log(facts["pooled_noise"] * (1 + y if discrete else sqrt(row[NOISE])))
    task[LABELS], task[REACHED] = task[LABELS] + 1, time
