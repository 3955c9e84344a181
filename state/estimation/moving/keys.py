"""Which ids have shared levels, and how fast those move: both by how well they foresee each next label.

The kinds' regressions are taken as they are. The next refit fits the kinds around these levels.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ...features.almanac import Almanac
from ...inference.moving import levels
from ...inference.moving.lags import KEY_INPUTS, YEAR
from ...inference.moving.levels import AT, LARGEST, LIMIT, RESIDUAL, TASK, VARIANCE, Table
from ...inference.moving.timeline import plain
from ...model.shared import CALENDAR, FADE, MOST_KEYS, NO_JUMP, PRIOR, RATES, TASK_KEY, Key, Shared
from ...tasks import Floats, Ints, Mask, offsets_of

# Keys and rates are fitted to so many of the latest rows, and pairs are made of so many fields.
MOST_ROWS, MOST_PAIRED = 20_000, 5
# A key joins if it lowers the squared errors by so many standard errors, and stays while it does by so many.
JOINS, STAYS = 2.0, 0.3
# A key is tried with these shares of the errors' variance, and as fading over so many of its usual gaps.
SIZES, MEMORIES = (0.02, 0.2), (2.0, 30.0)
# Steps of Fisher scoring in the rates' logarithms: their most, their longest, the gain in nats that ends
# them, and the information that holds them back.
MOST_STEPS, LONGEST_STEP, SETTLED, DAMPING = 6, 1.2, 8.0, 1.0
# A key of the calendar waits for so many days. Until its levels recur, it could only mimic the whole stream.
RECURS = (0, 0, 10, 0, 45, 400, 400)
# A pair must have so many times the levels of each of its parts.
FINER = 1.2
# Levels jump as readily as costs at most this share of the squared errors. Long tails can look like storms.
JUMPS, JUMPS_PRICE = (3.5, 6.0, NO_JUMP), 0.001
SLOPES_PRIOR = 10.0  # the precision of a slope about 0
LEAST_VARIANCE = 1e-4  # of the residuals'


class _Found(NamedTuple):
    errors: Floats
    variances: Floats  # of those
    levels: Any
    inputs: Floats


class Lessons:
    """Rows by time, in the levels' unit."""

    def __init__(
        self, fields: list[str], ids: Floats, heads: Floats, noise: Floats, almanac: Almanac
    ) -> None:
        """`heads` is (rows, HASHES), with each row's variance beside its `noise`, which is relative."""
        self.fields, self._ids, self.heads, self._noise, self._almanac = fields, ids, heads, noise, almanac
        self.span = float(np.ptp(heads[:, AT])) or 1.0
        self.judged: Mask = (heads[:, TASK] > 0) & (heads[:, VARIANCE] < LARGEST)
        self._places: dict[Key, tuple[Floats, Ints]] = {}
        self._laid: dict[tuple[Key, ...], tuple[Floats, Ints, int]] = {}  # for the last keys only

    def latest(self, rows: int) -> Lessons:
        ids, heads, noise = self._ids[-rows:], self.heads[-rows:], self._noise[-rows:]
        return self if rows >= len(self.heads) else Lessons(self.fields, ids, heads, noise, self._almanac)

    def places(self, key: Key) -> tuple[Floats, Ints]:
        """Each row's hash, and the number of its level."""
        if key not in self._places:
            keys = Table.of(_alone(key, np.ones(RATES))).keys
            days = self._almanac.local(self.heads[:, AT].copy())
            ids = plain(self._ids[:, [self.fields.index(name) for name in sorted(key.fields)]])
            hashes, tasks = np.empty(len(ids)), np.abs(self.heads[:, TASK])
            levels.hash_all(len(ids), keys, ids, days, self._almanac.holiday(days), tasks, hashes)
            self._places[key] = hashes, np.unique(hashes, return_inverse=True)[1]
        return self._places[key]

    def run(
        self, shared: Shared, instead: tuple[Floats, Floats] | None = None, watched: bool = False
    ) -> _Found:
        """Rehearse them from no levels, perhaps with other residuals and variances `instead`."""
        if shared.keys not in self._laid:
            hashes, places = zip(*map(self.places, shared.keys), strict=True)
            starts = offsets_of([each.max() + 1 for each in places])
            rows, slots = np.column_stack([self.heads, *hashes]), np.column_stack(places) + starts[:-1]
            self._laid = {shared.keys: (rows, slots, int(starts[-1]))}
        rows, slots, size = self._laid[shared.keys]
        residuals, noise = instead or (self.heads[:, RESIDUAL], self.heads[:, VARIANCE])
        noise = noise + shared.noise * self._noise
        rows[:, RESIDUAL], rows[:, VARIANCE] = residuals, noise
        table, found = Table.of(shared, size), np.empty((2, len(rows)))
        inputs = np.empty((len(rows), KEY_INPUTS * len(shared.keys) * watched))
        levels.learn(len(rows), table, rows, slots, found, inputs)
        return _Found(residuals - found[0], noise + found[1], table.levels[:size], inputs)

    def evidence(self, without: _Found, found: _Found) -> float:
        """By how many standard errors the squared errors fall."""
        squares = [np.minimum(each.errors**2 / without.variances, LIMIT**2) for each in (without, found)]
        gains = (squares[0] - squares[1])[self.judged]
        return float(gains.sum() / max(float(np.linalg.norm(gains)), 1e-300))

    def loss(self, found: _Found) -> float:
        squares, limit = found.errors**2 / found.variances, LIMIT**2
        losses = np.minimum(squares, limit) + limit * np.log(np.maximum(squares / limit, 1))
        return float(np.sum((losses + np.log(found.variances))[self.judged]) / 2)


def fit_keys(
    lessons: Lessons, x: Floats, before: Shared | None, unit: float, calendar: bool, turns: int
) -> tuple[Shared, Floats]:
    """And slopes for the standard features `x`. Their part is taken out of the lessons.

    A new key of the calendar must have recurred for so many `turns`. With 0, only holidays are tried.
    """
    heads, latest = lessons.heads, lessons.latest(MOST_ROWS)
    # A day of the year shows only when it comes again.
    lessons = lessons if calendar and not lessons.fields and latest.span > YEAR / 2 else latest
    shared, fields = before or _task_alone(lessons, unit), set(lessons.fields)
    is_there = [set(key.fields) <= fields and (calendar or not key.calendar) for key in shared.keys]
    shared = _only(replace(shared, jump=NO_JUMP), is_there & ~shared.dormant)
    slopes = _slopes(lessons, x[-len(lessons.heads) :], shared)
    heads[:, RESIDUAL] -= x @ slopes
    shared = _chosen(lessons, shared, _clocks(lessons, turns) if calendar else [])
    for key in [Key((name,)) for name in lessons.fields] if len(shared.keys) > 1 else ():
        if len(shared.keys) < MOST_KEYS and key.tag not in {each.tag for each in shared.keys}:
            shared = _with(shared, key, np.array([0, 0, 0, lessons.span / 10]))  # it can still jump
    runs = [lessons.run(replace(shared, jump=jump)) for jump in JUMPS]
    losses = np.minimum([found.errors**2 for found in runs], LIMIT**2 * runs[-1].variances) @ lessons.judged
    return replace(shared, jump=JUMPS[int(np.argmax(losses <= (1 + JUMPS_PRICE) * losses.min()))]), slopes


def _slopes(lessons: Lessons, x: Floats, shared: Shared) -> Floats:
    """Generalised least squares: of what the levels leave of the labels, on what they leave of `x`."""
    found, variances, small = lessons.run(shared), lessons.heads[:, VARIANCE], 1e-3  # so that none surprises
    filtered = np.empty(x.shape[::-1])
    for at, column in enumerate(x.T):
        filtered[at] = lessons.run(shared, (small * column, variances)).errors / small
    weights = lessons.judged / np.maximum(found.variances, (found.errors / LIMIT) ** 2)
    gram = filtered * weights @ filtered.T + SLOPES_PRIOR * np.eye(len(filtered))
    return np.asarray(np.linalg.solve(gram, filtered @ (weights * found.errors)))


def _task_alone(lessons: Lessons, unit: float) -> Shared:
    size = max(float(np.mean(lessons.heads[:, RESIDUAL] ** 2)), 1e-6)
    rates = np.array([[size / 4, size / 20 / lessons.span, size / 10, lessons.span / 30]])
    return _scored(lessons, Shared((TASK_KEY,), rates, np.ones(1, bool), unit, size / 2))[0]


def _alone(key: Key, rates: Floats) -> Shared:
    return Shared((key,), rates[None], np.zeros(1, bool), 1.0, 0.0)


def _only(shared: Shared, kept: Mask) -> Shared:
    keys = tuple(key for key, is_kept in zip(shared.keys, kept, strict=True) if is_kept)
    return replace(shared, keys=keys, rates=shared.rates[kept], covered=shared.covered[kept], clock=())


def _with(shared: Shared, key: Key, rates: Floats) -> Shared:
    keys, covered = (*shared.keys, key), np.append(shared.covered, False)
    return replace(shared, keys=keys, rates=np.vstack([shared.rates, rates]), covered=covered)


def _chosen(lessons: Lessons, shared: Shared, clocks: list[str]) -> Shared:
    """Keys join one at a time, the best first. Then the rates are fitted, and idle keys go."""
    found = lessons.run(shared)
    waiting = dict.fromkeys(_candidates(lessons.fields, shared, clocks), np.inf)
    while waiting and len(shared.keys) < MOST_KEYS:
        # A key's evidence only falls as others join. Pairs wait, since they can stand in for their parts.
        key = max(waiting, key=lambda key: (not key.is_pair, waiting[key]))
        evidence, rates = _tried(lessons, found, key)
        del waiting[key]
        if evidence <= JOINS or key.tag in {each.tag for each in shared.keys}:
            continue
        if any(evidence < other for each, other in waiting.items() if each.is_pair == key.is_pair):
            waiting[key] = evidence
            continue
        # The whole stream comes with the first, or that would pass its movement off as its own.
        if key != Key() and len(shared.keys) == 1:
            waiting[key], key, rates = evidence, Key(), _tried(lessons, found, Key())[1]
            waiting.pop(key, None)
        found = lessons.run(shared := _with(shared, key, rates))
    shared, found = _scored(lessons, shared)
    for key in reversed(shared.keys[1:]):
        if key == Key() and len(shared.keys) > 2:
            break
        fewer = _only(shared, np.array([each != key for each in shared.keys]))
        if lessons.evidence(without := lessons.run(fewer), found) < STAYS:
            shared, found = fewer, without
    return shared


def _clocks(lessons: Lessons, turns: int) -> list[str]:
    is_hourly = len(np.unique(np.round(lessons.heads[:, AT] % 1 * 24))) > 2
    return [
        clock
        for clock, days in zip(CALENDAR[1:], RECURS, strict=True)
        if (turns or clock == "holiday")
        and lessons.span > turns * days
        and (is_hourly or "hour" not in clock)
    ]


def _candidates(fields: list[str], shared: Shared, clocks: list[str]) -> list[Key]:
    used = [name for key in shared.keys for name in key.fields]
    paired = sorted(list(dict.fromkeys([*used, *fields]))[:MOST_PAIRED])
    keys = [Key(), *(Key((name,)) for name in fields), *(Key((), clock) for clock in clocks)]
    keys += [Key((name,), own=True) for name in paired] + [Key(pair) for pair in combinations(paired, 2)]
    keys += [Key((), clock, own=True) for clock in clocks if "hour" in clock]  # waves hold weekdays
    keys += [Key((name,), clock) for name, clock in product(paired, clocks) if clock == "hour"]
    return [key for key in keys if key not in shared.keys]


def _tried(lessons: Lessons, found: _Found, key: Key) -> tuple[float, Floats]:
    """A key alone on the errors of the others, at a few rates: the best of those, after its evidence."""
    places, times = lessons.places(key)[1], lessons.heads[:, AT]
    parts = {*(Key((name,)) for name in key.fields), Key(calendar=key.calendar), Key(own=key.own)} - {key}
    if places.max() + 1 < FINER * max((lessons.places(part)[1].max() + 1 for part in parts), default=0):
        return 0.0, np.ones(RATES)
    usual, trials = float(np.median(found.variances)), []
    if key.calendar == "holiday":  # on its day the whole stream hides it, so it is judged once it has joined
        return 2 * JOINS, np.array([usual, usual / 100 / lessons.span, usual / 100, lessons.span / 4])
    order = np.argsort(places, kind="stable")
    gaps = np.diff(times[order])[np.diff(places[order]) == 0]
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else lessons.span
    for size, memory in product(SIZES, (np.inf, *MEMORIES)):
        least = 0.1 * size * usual
        rates = np.array([least, least / lessons.span, least, min(memory * gap, lessons.span / 4)])
        rates[FADE if memory < np.inf else PRIOR] = size * usual
        trials.append((lessons.evidence(found, lessons.run(_alone(key, rates), found[:2])), rates))
    return max(trials, key=lambda trial: trial[0])


def _scored(lessons: Lessons, shared: Shared) -> tuple[Shared, _Found]:
    """Fisher scoring, with slopes from small steps."""
    judged = lessons.judged
    least = LEAST_VARIANCE * max(float(np.mean(lessons.heads[:, RESIDUAL] ** 2)), 1e-6)
    most = 10 * least / LEAST_VARIANCE
    low = np.log([*[least, least / lessons.span, least, 1e-6 * lessons.span] * len(shared.keys), 10 * least])
    high = np.log([*[most, 100 * most / lessons.span, most, 2 * lessons.span] * len(shared.keys), most])

    def at(logs: Floats) -> Shared:
        return replace(shared, rates=np.exp(logs[:-1]).reshape(-1, RATES), noise=float(np.exp(logs[-1])))

    logs = np.clip(np.log(np.append(shared.rates, shared.noise)), low, high)
    loss = lessons.loss(found := lessons.run(at(logs)))
    for _ in range(MOST_STEPS):
        nearby = [lessons.run(at(logs + 0.1 * step)) for step in np.eye(len(logs))]
        deviations = np.sqrt(found.variances[judged])
        means = np.array([(found.errors - each.errors)[judged] / deviations for each in nearby]) / 0.1
        widths = np.array([np.log(each.variances / found.variances)[judged] for each in nearby]) / 0.1
        errors = found.errors[judged] / deviations
        trust = np.minimum(LIMIT**2 / (errors**2 + 1e-300), 1)
        slope = means @ (trust * errors) + widths @ (trust * errors**2 - 1) / 2
        free = ~((logs <= low) & (slope < 0) | (logs >= high) & (slope > 0))
        information = (means @ means.T + widths @ widths.T / 2) * np.outer(free, free)
        gain = 0.0
        for damping in DAMPING * 8.0 ** np.arange(4):
            step = np.linalg.solve(information + damping * np.eye(len(logs)), slope * free)
            moved = np.clip(logs + np.clip(step, -LONGEST_STEP, LONGEST_STEP), low, high)
            if (gain := loss - lessons.loss(tried := lessons.run(at(moved)))) > 0:
                logs, loss, found = moved, loss - gain, tried
                break
        if gain < SETTLED:
            break
    return at(logs), found
