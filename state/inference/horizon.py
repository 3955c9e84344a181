"""The rows of a forecast: their times, and what is assumed of their features."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..features.almanac import Almanac, written_offset
from ..features.encoding import CrossedColumn
from ..model.dynamics import Clock
from ..model.kinds import Model
from ..model.trees import LARGEST
from ..tasks import Floats, Ints, Mask, Rows, Tasks
from ..wording import named, quote
from .moving.timeline import in_time

MONTH_DAYS, DAY_MS = 365.25 / 12, 86_400_000
_DAYS = {"s|sec|second": 1 / 86_400, "m|min|minute": 1 / 1_440, "h|hour": 1 / 24, "d|day": 1, "w|week": 7}
_MONTHS = {"mo|month": 1, "q|quarter": 3, "y|year": 12}
# Times are regular if this share of their gaps are whole numbers of the commonest.
REGULAR = 0.8
# A weekday or an hour is closed if it has no row in so many weeks or days.
CLOSED_AFTER = 3
LAST, MEAN = "each task's last value", "each task's mean"


class Step(NamedTuple):
    size: float  # in days, or in the times' own unit
    months: int = 0  # unless this is 0, it goes by the calendar

    @classmethod
    def of(cls, given: str | float, calendar: bool, keyword: str) -> Step:
        found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)? ?([a-z]*)", str(given).strip().lower())
        number, unit = (float(found[1] or 1), found[2]) if found and found[0] else (0.0, "")
        if number and not (calendar or unit):
            return cls(number)
        for names, size in (_DAYS | _MONTHS).items() if number and calendar and unit != "ms" else ():
            if re.fullmatch(f"({names})s?", unit) and (names in _DAYS or (number * size).is_integer()):
                months = int(number * size) * (names in _MONTHS)
                return cls(months * MONTH_DAYS or max(number * size, 1 / DAY_MS), months)
        remedy = (
            "as 15min, 6h, 1d, 2w, 1mo, 1q or 1y" if calendar else "as a number, as the times are no dates"
        )
        raise InputError(f"{named(keyword)} is {quote(str(given))}: give a length of time above 0, {remedy}")


def step_of(tasks: Rows, clock: Clock) -> Step | None:
    """The one between a task's rows, or None if they come at any time."""
    assert tasks.times is not None
    times = clock.almanac.local(tasks.times[in_time(tasks.times, tasks.owner)])
    gaps = np.diff(times)[np.diff(tasks.owner) == 0]
    gaps = np.round(gaps * DAY_MS) / DAY_MS if clock.calendar else gaps
    gaps = gaps[gaps > 0] if gaps.any() else np.array([clock.gap])
    if clock.calendar and (middle := float(np.quantile(gaps, 0.5, method="lower"))) >= 28:
        dates = _in_month(np.unique(times))
        if min(np.ptp(np.quantile(each, [0.05, 0.95])) for each in dates) <= 3:  # or the nearest working day
            return Step((months := round(middle / MONTH_DAYS)) * MONTH_DAYS, months)
    unit = 10.0 ** np.floor(np.log10(np.median(gaps)) - 7)
    _, first, counts = np.unique(np.round(gaps / unit), return_index=True, return_counts=True)
    size = float(gaps[first[counts.argmax()]])
    is_whole = (np.abs(gaps / size - np.round(gaps / size)) < 0.01) & (gaps < 100 * size)
    return Step(size) if is_whole.mean() >= REGULAR else None


def _in_month(days: Floats) -> tuple[Floats, Floats]:
    """The days since each one's month began, and until its last day."""
    dates = np.floor(np.clip(days + 1e-6, -1e9, 1e9)).astype("M8[D]")
    months = dates.astype("M8[M]")
    return (dates - months).astype(float), (months + 1 - dates).astype(float) - 1


def times_ahead(tasks: Rows, clock: Clock, horizon: int, every: str | float | None) -> Floats:
    """After the last of the tasks' times. An inferred step skips weekdays and hours that have no rows."""
    assert tasks.times is not None
    step = step_of(tasks, clock) if every is None else Step.of(every, clock.calendar, "every")
    if step is None:
        raise InputError(f"the history's times have no regular step: give one with {named('every')}")
    almanac, end, ahead = clock.almanac, float(tasks.times.max()), np.arange(1, horizon + 1)
    if not clock.calendar:
        return end + step.size * ahead
    days = almanac.local(np.unique(tasks.times))
    if step.months:
        times = almanac.universal(_months_after(days, step.months * ahead))
    else:
        # Days keep their hour when the clocks change, and so do steps of several hours if they have before.
        phases = [len(np.unique(np.round(each % 1 * 1_440))) for each in (days, np.unique(tasks.times))]
        by_clock = step.size > 1.5 / 24 and phases[0] <= phases[1]
        skips = every is None and step.size <= 1
        has_hours = step.size < (1 if by_clock or not almanac.zone else 1.5 / 24)
        times, count = _after(end, step.size * ahead, almanac, by_clock)[: horizon * (not skips)], horizon
        while len(times) < horizon:
            times = _after(end, step.size * np.arange(1, (count := 2 * count) + 1), almanac, by_clock)
            if count <= 30 * horizon + 7 / step.size:
                times = times[_is_open(almanac.local(times), days, has_hours)]
    if not abs(times[horizon - 1]) < 2_900_000:
        raise InputError(f"the forecast would end after the year 9999: shorten {named('horizon')}")
    return np.asarray(np.round(times[:horizon] * DAY_MS) / DAY_MS)


def _after(end: float, lengths: Floats, almanac: Almanac, by_clock: bool) -> Floats:
    return almanac.universal(almanac.local(np.array([end])) + lengths) if by_clock else end + lengths


def _months_after(days: Floats, months: Ints) -> Floats:
    (since, until), whole = _in_month(days), np.floor(days[-1] + 1e-6)
    firsts = np.datetime64(int(whole), "D").astype("M8[M]") + months
    starts, stops = (each.astype("M8[D]").astype(float) for each in (firsts, firsts + 1))
    date = 31 if np.median(until) == 0 else since[-1] if until[-1] else since.max()
    return np.asarray(np.minimum(starts + date, stops - 1) + days[-1] - whole)


def _is_open(days: Floats, seen: Floats, has_hours: bool) -> Mask:
    result = np.ones(len(days), bool)
    for length, parts in ((7, 7), (1, 24))[: 1 + has_hours]:
        if np.ptp(seen) >= CLOSED_AFTER * length - 1:
            own, usual = (np.floor(each * parts / length + 1e-6) % parts for each in (days, seen))
            result &= np.isin(own, usual)
    return result


def rows_ahead(model: Model, tasks: Tasks, times: Floats) -> tuple[Rows, dict[str, str]]:
    """Every task at these times, and by column what is assumed of it.

    That is the task's last value, unless its mean has been nearer to the values so many rows later.
    """
    assert tasks.times is not None
    tasks = tasks.regrouped(in_time(tasks.times, tasks.owner), tasks.offsets)
    last = np.repeat(np.where(tasks.sizes > 0, tasks.offsets[1:] - 1, -1), len(times))

    def held(values: Floats | None, usual: object) -> Floats | None:
        return None if values is None else np.concatenate([values, np.full_like(values[:1], usual)])[last]

    x, encoding = np.clip(tasks.x, -LARGEST, LARGEST), model.encoding
    means = np.where(tasks.sizes[:, None], tasks.sums(x) / np.maximum(tasks.sizes, 1)[:, None], model.centre)
    lag = int(np.clip(len(times) // 2, 1, max(tasks.sizes.max() // 4, 1)))
    is_pair = (tasks.owner[lag:] == tasks.owner[:-lag])[:, None]
    gains = np.sum(is_pair * ((x[lag:] - x[:-lag]) ** 2 - (x - means[tasks.owner])[lag:] ** 2), axis=0)
    columns = encoding.columns if encoding else []
    names = np.array([column.name for column in columns for _ in column.feature_names] or model.feature_names)
    assumed = {name: MEAN if gains[names == name].sum() > 0 else LAST for name in names.tolist()}
    is_mean = np.array([assumed[name] == MEAN for name in names], bool)
    kept = [column.name for column in columns if isinstance(column, CrossedColumn)]
    assumed |= dict.fromkeys([*kept, *([encoding.offset] if encoding and encoding.offset else [])], LAST)
    rows = Rows(
        np.where(is_mean, means.repeat(len(times), axis=0), held(tasks.x, model.centre)),  # type: ignore[arg-type]
        np.arange(len(tasks) + 1) * len(times),
        times=np.tile(times, len(tasks)),
        calendar=tasks.calendar,
        baselines=held(tasks.baselines, np.nan),
        ids=held(tasks.ids, 0),
    )
    return replace(rows, levels=held(tasks.levels, -1)), assumed  # type: ignore[arg-type]


def written(times: Floats, clock: Clock) -> list[str] | list[float]:
    """As ISO dates, or as times with their zone's offset. Numbers of the user's own stay numbers."""
    if not clock.calendar:
        has_fractions = (times % 1).any()
        return [float(f"{time:.15g}") if has_fractions else int(time) for time in times.tolist()]
    local = np.round(clock.almanac.local(times) * DAY_MS)
    unit = "D" if not (local % DAY_MS).any() else "ms" if (local % 1000).any() else "s"
    texts = np.datetime_as_string(local.astype("M8[ms]"), unit).tolist()  # type: ignore[call-overload]
    if not clock.almanac.zone:
        return list(texts)
    minutes = np.round((local / DAY_MS - times) * 1_440).astype(int).tolist()
    midnight = "T00:00:00" if unit == "D" else ""
    return [text + midnight + written_offset(own) for text, own in zip(texts, minutes, strict=True)]
