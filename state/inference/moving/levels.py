"""The compiled filter of shared levels. They are taken to be independent, so a row updates only its own.

A lesson is a row as levels learn from it: its time, its label less its kind's regression, the variance
of that, its task (negated if that may teach only its own levels), and the hash of its level under each
key. Workers exchange lessons, and a fit rehearses them.
"""

from __future__ import annotations

from math import exp, floor, inf, log1p, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...compiling import Kernel, part, record, reserved
from ...features.encoder import X
from ...model import shared as keyed
from ...model.shared import FADE, HOLIDAY, LEVEL, MEMORY, PRIOR, RATES, ROW, TAGS, VOICES, WALK, Shared
from ...tasks import Floats, Ints
from .lags import KEY_INPUTS, phase

AT, RESIDUAL, VARIANCE, TASK, HASHES = range(5)  # a lesson's columns
WAYS = 16  # a level is in one of so many places
# A task's recent rows count in full up to half of all other tasks' there, and ever less beyond that.
FORGETTING = 0.1
# The clock: the last row's task and time, the time of another task's last row, the latest times of two runs
# of so many rows, and the rows of the second.
_LAST_TASK, _LAST, _CONFIRMED, _EARLIER_TOP, _TOP, _RUN, CLOCK = range(7)
RUN_ROWS = 32
LARGEST, MOST_WALK = 1e15, 1e4
LIMIT = 8.0  # an error of more deviations counts for less the larger it is
_WHOLE = ("tag", "first", "second", "calendar", "own", "covered", "learns", "slot")
_REAL = ("kept", "settled", "news")
_KEY = np.dtype(
    [*((name, "i8") for name in _WHOLE), *((name, "f8") for name in _REAL), ("rates", "f8", RATES)]
)
# Levels are stored in single precision. Python would go on in that, where the compiler does not.
double = np.float64


class Table(NamedTuple):
    facts: Any  # an array of one
    # Each also holds the place of the row's level or -1, how much of its fading part is left, and its value:
    # from the labels of other times, and from those of the row's own.
    keys: Any
    slopes: Floats
    levels: Any
    # Of one batch. The lessons so far, and a row to work in; the levels as they were before each, and their
    # places; and the rows' shifts by their tickets.
    lessons: Floats
    journal: Any
    places: Ints
    shifts: Floats

    @classmethod
    def of(cls, shared: Shared | None, room: int = 0, ids: int = 0) -> Table:
        """With room for so many levels, and none in it. An encoded row's ids start at the column `ids`."""
        shared = shared or Shared((), np.zeros((0, RATES)), np.zeros(0, bool), 1.0)
        sizes = {name: getattr(shared, name) for name in ("unit", "noise", "noise_share", "jump", "lift")}
        facts = record({"lessons": 0}, **sizes, line=0, clock=shared.clock or (0, *[-inf] * 4, 0))
        keys = np.zeros(len(shared.keys), _KEY)
        keys["rates"], keys["covered"], keys["learns"], keys["kept"] = shared.rates, shared.covered, True, 1
        for row, key in zip(keys, shared.keys, strict=True):
            row["tag"], row["own"], row["calendar"] = key.tag, key.own, keyed.CALENDAR.index(key.calendar)
            columns = [ids + shared.fields.index(name) for name in key.fields]
            row["first"], row["second"] = [*columns, -1, -1][:2]
        levels = reserved((max(1 << (room - 1).bit_length(), WAYS),), LEVEL)
        return cls(facts, keys, np.array(shared.slopes, float), levels, **cls.batch(len(keys), 0))

    @staticmethod
    def batch(keys: int, rows: int) -> dict[str, Any]:
        lessons, places = np.empty((rows + 1, HASHES + keys)), np.empty((rows + 1, keys), np.int64)
        journal = np.empty(places.shape, LEVEL)
        return {"lessons": lessons, "journal": journal, "places": places, "shifts": np.empty(rows)}

    def add(self, levels: Any) -> None:
        if len(levels):
            _add(len(levels), np.array(levels), self.levels)


@part
def whole_day(day: float) -> float:
    return float(floor(day + 1e-7)) if abs(day) < 1e9 else 0.0


@part
def _turn(calendar: int, day: float, holiday: float) -> int:
    """Which of a calendar's levels a local time has."""
    if calendar in (keyed.HOUR, keyed.WEEK_HOUR):
        return floor(24 * phase(day + 4e-8, 1.0 if calendar == keyed.HOUR else 7.0))
    if calendar == HOLIDAY:
        return int(holiday)
    if calendar <= keyed.WEEKDAY:
        return floor(phase(day + 1e-7, 7.0)) if calendar else 0
    days = (int(whole_day(day)) + 719_468) % 146_097  # since a 1 March at which the leap years start afresh
    year = (days - days // 1_460 + days // 36_524 - days // 146_096) // 365
    since = days - 365 * year - year // 4 + year // 100
    month = (5 * since + 2) // 153
    date = since - (153 * month + 2) // 5
    if calendar == keyed.MONTH_WEEKDAY:
        return 35 * month + 7 * (date // 7) + days % 7
    return date + 31 * month * (calendar == keyed.DATE)


@part
def _hash(key: Any, row: Any, day: float, holiday: float, task: float) -> Any:
    value = np.uint64(key["tag"] + TAGS * (1 + _turn(key["calendar"], day, holiday)))
    first = row[key["first"]] if key["first"] >= 0 else 0.0
    second = row[key["second"]] if key["second"] >= 0 else 0.0
    for each in (task * key["own"], first, second):
        value = (value ^ value >> np.uint64(29) ^ np.uint64(each)) * np.uint64(0x1E3779B97F4A7C15)
    return double(np.int64(value >> np.uint64(24)) * TAGS + TAGS + key["tag"])


@part
def _is_no_holiday(key: Any, level: Any) -> bool:
    """That level stays at 0. Else it would follow the whole stream, whose movement tasks follow already."""
    return bool(key["calendar"] == HOLIDAY and level["hash"] == _hash(key, key["rates"], 0.0, 0.0, 0.0))


@part
def _find(levels: Any, hashed: float, makes: bool) -> Any:
    """A new level takes an empty place, or the stalest's. Ids that come once take at most half of them."""
    start: Any = np.int64(hashed) // TAGS * WAYS & (len(levels) - 1)
    for slot in range(start, start + WAYS * (hashed > 0)):
        if levels[slot]["hash"] == hashed or not levels[slot]["hash"]:
            return slot if makes or levels[slot]["hash"] else -1
    stalest, single, singles = start, -1, 0
    for slot in range(start, start + WAYS * makes):
        level = levels[slot]
        stalest = slot if level["time"] < levels[stalest]["time"] else stalest
        if _rows_of(level) == 1:
            single = slot if single < 0 or level["time"] < levels[single]["time"] else single
            singles += 1
    return (single if 2 * singles >= WAYS else stalest) if makes and hashed > 0 else -1


@Kernel
def _add(count: int, new: Any, levels: Any) -> None:
    for at in range(count):
        levels[_find(levels, new[at]["hash"], True)] = new[at]


@part
def _kept(rates: Any, gap: float) -> float:
    """The share of a level's fading part that is left."""
    return exp(-min(gap / rates[MEMORY], 50.0)) if gap else 1.0


@part
def _aged(level: Any, rates: Any, gap: float, kept: float) -> Any:
    """After a gap: the walk and the fading part, the variance of each, and their covariance."""
    walks = double(level["walk_variance"]) + min(rates[WALK] * gap, MOST_WALK)
    fades = rates[FADE] + kept * kept * (double(level["fade_variance"]) - rates[FADE])
    both = kept * double(level["covariance"])
    return double(level["walk"]), kept * double(level["fade"]), walks, fades, both


@part
def expect(table: Any, time: float, inputs: Any) -> Any:
    """The sum of the row's levels and its variance, and the task's part in that.

    A level knows less of any other time than its own.
    """
    mean = doubt = own_doubt = 0.0
    for at in range(len(table.keys)):
        key = table.keys[at]
        rates, walk, fade, miss, gap = key["rates"], 0.0, 0.0, 0.0, -1.0
        variance, news = rates[PRIOR] + rates[FADE], 0.0
        if key["slot"] >= 0 and _is_no_holiday(key, table.levels[key["slot"]]):
            variance = 0.0
        elif key["slot"] >= 0:
            level = table.levels[key["slot"]]
            gap = abs(time - level["time"])
            key["kept"] = _kept(rates, gap)
            walk, fade, walks, fades, both = _aged(level, rates, gap, key["kept"])
            variance, miss = walks + 2 * both + fades, double(level["miss"])
            if time == level["latest"] and not key["own"]:
                news = walk + fade - double(level["settled"])
        key["settled"], key["news"] = walk + fade - news, news
        mean, doubt = mean + walk + fade, doubt + max(variance, 0.0)
        if not at:
            own_doubt = doubt
        if len(inputs):
            own = inputs[KEY_INPUTS * at :]
            own[0], own[1], own[2], own[3] = walk, fade, variance, miss
            own[4] = log1p(gap / rates[MEMORY]) if gap >= 0 else -1.0
    return mean, doubt, own_doubt


@part
def look(
    table: Any, row: Any, time: float, day: float, holiday: float, task: float, most: float, inputs: Any
) -> Any:
    """An encoded row's shared part, the variance of that, and its covered part, and the news of its own time.

    The news is kept apart, since a row may be asked about before any. It begins the row's lesson.
    A holiday that was never seen adds at `most` so much variance.
    """
    facts = table.facts[0]
    lesson = table.lessons[facts["lessons"]]
    lesson[AT], lesson[TASK], facts["line"] = time, task, -facts["lift"]
    for j in range(len(table.slopes)):
        facts["line"] += table.slopes[j] * min(max(row[X + j], -LARGEST), LARGEST)
    for at in range(len(table.keys)):
        hashed = lesson[HASHES + at] = _hash(table.keys[at], row, day, holiday, task)
        table.keys[at]["slot"] = _find(table.levels, hashed, False)
    (_, doubt, own_doubt), unit = expect(table, time, inputs), facts["unit"]
    shift = covered = news = 0.0
    for at in range(len(table.keys)):
        key = table.keys[at]
        shift += key["settled"] * (1 - key["covered"])
        covered += key["settled"] * key["covered"]
        news += key["news"]
        if key["calendar"] == HOLIDAY and key["slot"] < 0:
            doubt -= max(key["rates"][PRIOR] + key["rates"][FADE] - most / (unit * unit), 0.0)
    return shift * unit, (doubt - own_doubt) * unit * unit, covered * unit + facts["line"], news * unit


@part
def teach(table: Any, residual: float, noise: float, variance: float, is_trusted: bool) -> None:
    """Finish that lesson, and learn it. It is kept if the batch has room.

    Its label has so many times the usual noise, and this variance besides.
    """
    facts = table.facts[0]
    done, unit = facts["lessons"], facts["unit"]
    lesson = table.lessons[done]
    lesson[RESIDUAL] = min(max((residual - facts["line"]) / unit, -LARGEST), LARGEST)
    lesson[VARIANCE] = min(max(noise * facts["noise"] + variance / (unit * unit), 1 / LARGEST), LARGEST)
    lesson[TASK] *= 1 if is_trusted else -1
    for at in range(len(table.keys)):
        key = table.keys[at]
        slot = key["slot"] = _find(table.levels, lesson[HASHES + at], key["learns"] > 0)
        table.places[done, at], table.journal[done, at] = slot, table.levels[slot]
    _learn(table, lesson, lesson[:0])
    facts["lessons"] += done + 1 < len(table.lessons)


@part
def _tick(clock: Any, time: float, task: float) -> None:
    if task != clock[_LAST_TASK]:
        clock[_CONFIRMED] = clock[_LAST]
    if clock[_RUN] == RUN_ROWS:
        clock[_EARLIER_TOP], clock[_TOP], clock[_RUN] = clock[_TOP], time, 0
    clock[_LAST_TASK], clock[_LAST], clock[_TOP] = task, time, max(clock[_TOP], time)
    clock[_RUN] += 1


@part
def _rows_of(level: Any) -> float:
    total = 0.0
    for voice in range(VOICES):
        total += double(level["rows"][voice])
    return total / ROW


@part
def _say(level: Any, task: float) -> float:
    """Count a row. Returns its weight: however many rows a task sends, it has about a third of the say."""
    rows, voice = level["rows"], int(task) % VOICES
    own = double(rows[voice]) / ROW
    share = min((2 + (_rows_of(level) - own) / 2) / (own + 1), 1.0)
    for other in range(VOICES):
        rows[other] = np.uint16(double(rows[other]) * (1 - FORGETTING * share * share))
    rows[voice] = np.uint16(min(own + 1, 1e3) * ROW)
    return float(share * share)


@part
def _jumps(table: Any, lesson: Any, error: float, total: float) -> bool:
    """A level at which two tasks in a row had the same surprise may move further than its rates allow.

    So may a task's own level, or a holiday's, after two that are far larger. Those moves last.
    """
    found, task = False, np.uint32(abs(lesson[TASK]) - 1)
    for at in range(len(table.keys)):
        key = table.keys[at]
        level = table.levels[max(key["slot"], 0)]
        if key["slot"] < 0 or not 0.5 * error * error < double(level["miss"]) * error < 2 * error * error:
            continue
        is_second = level["task"] != task and key["learns"] > 0
        is_holiday = key["calendar"] == HOLIDAY
        if (not at or (is_holiday and is_second)) and error * error > LIMIT * LIMIT * total:
            level["walk_variance"] = double(level["walk_variance"]) + error * error
            return True
        is_sharp = abs(error) > table.facts[0]["jump"] * sqrt(total)
        if is_sharp and is_second and lesson[TASK] > 0 and not key["own"]:
            level["fade_variance"], found = double(level["fade_variance"]) + error * error, True
    return found


@part
def _learn(table: Any, lesson: Any, inputs: Any) -> Any:
    """With the levels in the keys' places. Returns what they expected.

    A level moves on only to a time that a second task has reached, and comes back from one that no recent row
    has. So a stray date does not stall it.
    """
    facts, time, task = table.facts[0], lesson[AT], abs(lesson[TASK])
    clock = facts["clock"]
    if lesson[TASK] > 0:
        _tick(clock, time, task)
    for at in range(len(table.keys)):
        key = table.keys[at]
        if key["slot"] >= 0 and table.levels[key["slot"]]["hash"] != lesson[HASHES + at]:
            key["kept"], key["slot"] = 1.0, -2 - key["slot"]
    mean, doubt, _ = expect(table, time, inputs)
    error, total = lesson[RESIDUAL] - mean, lesson[VARIANCE] + doubt
    if abs(error) > min(facts["jump"], LIMIT) * sqrt(total) and _jumps(table, lesson, error, total):
        total = lesson[VARIANCE] + expect(table, time, lesson[:0])[1]
    trust = min(LIMIT * LIMIT * total / (error * error + 1e-300), 1.0)
    for at in range(len(table.keys)):
        key = table.keys[at]
        if key["slot"] == -1 or not (key["own"] or (key["learns"] and lesson[TASK] > 0)):
            continue
        level, rates, kept = table.levels[max(key["slot"], -2 - key["slot"])], key["rates"], key["kept"]
        if key["slot"] < 0:
            level["hash"], level["time"] = lesson[HASHES + at], time
            level["rows"].fill(0)
            level["walk"] = level["fade"] = level["covariance"] = 0
            level["walk_variance"], level["fade_variance"] = rates[PRIOR], rates[FADE]
        if _is_no_holiday(key, level):
            level["time"], level["miss"] = time, 0
            continue
        reached, gap = time if key["own"] else min(time, clock[_CONFIRMED]), 0.0
        if reached > level["time"]:
            gap, level["time"], kept = reached - level["time"], reached, _kept(rates, time - reached)
        elif not key["own"]:
            level["time"] = min(level["time"], max(clock[_TOP], clock[_EARLIER_TOP]))
        walk, fade, walks, fades, both = _aged(level, rates, gap, _kept(rates, gap))
        gain = trust * max(_say(level, task), 1.0 * key["own"]) / total
        u, v = walks + kept * both, both + kept * fades
        level["walk"], level["fade"] = walk + u * gain * error, fade + v * gain * error
        level["walk_variance"], level["fade_variance"] = walks - u * u * gain, fades - v * v * gain
        level["covariance"], level["miss"] = both - u * v * gain, error
        level["latest"], level["settled"], level["task"] = time, key["settled"], np.uint32(task - 1)
    return mean, doubt


@Kernel
def learn(count: int, table: Any, lessons: Any, slots: Any, found: Any, inputs: Any) -> None:
    """`found` gets what each lesson's levels expected, and the variance of that.

    A fit knows the levels' `slots`, and may ask for the correction's `inputs`. Either may have no columns.
    """
    for row in range(count):
        for at in range(len(table.keys)):
            hashed = lessons[row, HASHES + at]
            table.keys[at]["slot"] = slots[row, at] if slots.shape[1] else _find(table.levels, hashed, True)
        found[0, row], found[1, row] = _learn(table, lessons[row], inputs[row])


@Kernel
def hash_all(count: int, keys: Any, rows: Any, days: Any, holidays: Any, tasks: Any, out: Any) -> None:
    for row in range(count):
        out[row] = _hash(keys[0], rows[row], days[row], holidays[row], tasks[row])
