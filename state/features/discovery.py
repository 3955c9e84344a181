"""Learning an encoding from a sample of events: which fields are features, of what type, with what levels.

Every choice goes by counts, so a few garbage events change none.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace as amend

from ..tasks import Floats, Ints
from .encoder import as_cell, numbers_of
from .encoding import (
    MAX_LEVELS,
    Column,
    DateColumn,
    Encoding,
    GapColumn,
    LevelColumn,
    NumberColumn,
    TextColumn,
    crossed_column,
    names_the_task,
)
from .named import NO_FIELD, Field, NamedRows
from .values import as_number, name_key, text_key

MAX_FEATURES = 256
# Beyond that, a field is displaced only by one that says more, by so many deviations of chance.
HEAD_START = 4.0
# With times, a field of more levels than this is left to the shared levels, which cost far less.
MOST_TIMED_LEVELS = 12
MAX_REASONS = 64  # unused fields that an encoding names
# A field, a level or a gap counts once so many events have it. A field or a gap needs this share of all too.
LEAST_EVENTS, LEAST_SHARE = 3, 0.01
RARE, CONSTANT = "too few labelled events have it", "it is constant"  # why a field may be unused for now
_NEARLY_ALL = 0.95
_ID_NAME = re.compile(r"(?:^|[_.\s-])(?i:id|uuid|guid|key|no|nr|number|seq|offset)$|[a-z]I[Dd]$")
# 02139, 5a, 250 g and Y are levels, unlike $5 and 41,5.
_CODE = re.compile(r"0[0-9]{2,}$|.*[0-9] ?[^\W\d_]|[^\W\d_]+$")

LEAST_ROWS = 10  # fewer may agree by chance
COPIES, MIRRORS = "is a copy of the target", "rises or falls exactly with the target"
_SAMPLE_ROWS = 5000
_AS_GOOD_AS_EQUAL = 0.9999  # a correlation


@dataclass(frozen=True)
class Roles:
    """What the user says of the fields of events."""

    task: tuple[str, ...]
    target: str
    time: str | None = None
    features: tuple[str, ...] = ()  # none for all
    categories: tuple[str, ...] = ()
    date_order: str | None = None
    weight: str | None = None
    offset: str | None = None

    def names_the_same(self, other: Roles) -> bool:
        """Whether events that were read by the one can be learned from by the other."""
        return (self.task, self.target, self.time) == (other.task, other.target, other.time)

    def chooses(self, name: str) -> bool:
        """Whether a field may be a feature. Held rows have it as a model spells it."""
        features = self.features
        return not features or is_among(name, features) or name_key(name) in map(name_key, features)


def is_among(name: str, chosen: Sequence[str]) -> bool:
    """A nested record's name stands for all its fields."""
    return name in chosen or ("." in name and any(name.startswith(f"{other}.") for other in chosen))


def discover(roles: Roles, rows: NamedRows, owner: Ints, calendar: bool, before: Encoding | None) -> Encoding:
    """`owner` is each row's task. A column of `before` stays as it is, until the sample calls for another."""
    known = {own.name: own for own in (before.columns if before else ()) if not isinstance(own, GapColumn)}
    fields = dict.fromkeys(roles.features, NO_FIELD) | rows.fields
    fields, labels = {name: field for name, field in fields.items() if roles.chooses(name)}, rows.labels
    for name in {roles.weight, roles.offset} - set(roles.features):
        fields.pop(name or "", None)
    least = max(LEAST_EVENTS, LEAST_SHARE * len(rows))
    chosen: dict[str, list[Column]] = {}
    unused: dict[str, str] = {}
    marked = set[bytes]()
    for name in sorted(fields, key=lambda name: -len(fields[name].rows)):
        field = fields[name]
        if len(field.rows) < least:
            if len(field.rows) or not any(other.startswith(f"{name}.") for other in rows.fields):
                unused[name] = RARE
            continue
        if name not in roles.features and copies(field.numbers, labels[field.rows]):
            unused[name] = f"it {COPIES}"
            continue
        found = _describe(name, field, owner, roles, known.get(name))
        columns = chosen[name] = [] if isinstance(found, str) else [found]
        gappy = len(rows) - len(field.rows) >= least and not isinstance(found, LevelColumn)
        if gappy and field.rows.tobytes() not in marked:  # fields that come and go together share one
            marked.add(field.rows.tobytes())
            columns.append(GapColumn(name))
        if isinstance(found, str):
            unused[name] = found + (", so only whether it is there counts" if columns else "")
    for name in _crowded_out(chosen, rows, owner, known):
        del chosen[name]
        unused[name] = f"there is room for {MAX_FEATURES} features, and others say more of the target"
    return Encoding(
        task=roles.task[0] if len(roles.task) == 1 else list(roles.task),
        target=roles.target,
        columns=[column for name in sorted(chosen) for column in chosen[name]],
        missing="fill",
        time=roles.time,
        calendar=calendar,
        weight=roles.weight,
        offset=roles.offset,
        usual_weight=_usual(rows, roles.weight),
        usual_offset=_usual(rows, roles.offset),
        unused=dict(list(unused.items())[:MAX_REASONS]),
    )


def _crowded_out(
    chosen: dict[str, list[Column]], rows: NamedRows, owner: Ints, known: Collection[str]
) -> list[str]:
    """The fields that say least of the labels, if there are too many. One that is in use has a head start."""
    widths = {name: sum(len(column.feature_names) for column in own) for name, own in chosen.items()}
    if sum(widths.values()) <= MAX_FEATURES:
        return []
    ranks = _ranks(np.nan_to_num(rows.labels)) / len(rows)
    ranks -= ranks.mean()
    within = ranks - (np.bincount(owner, ranks) / (np.bincount(owner) + 1))[owner]

    def worth(name: str) -> float:
        # Each row's level, or the quarter of the numbers that it has. 0 is for a row without the field.
        column, field, groups = chosen[name][0], rows.fields[name], np.zeros(len(rows), int)
        if isinstance(column, NumberColumn | DateColumn):
            numbers = np.nan_to_num(numbers_of(column, field), nan=column.mean)
            groups[field.rows] = 1 + np.searchsorted(np.quantile(numbers, [0.25, 0.5, 0.75]), numbers)
        else:
            groups[field.rows] = 1 + field.levels()[1] * isinstance(column, TextColumn)
        return max(_explained(groups, each) for each in (ranks, within)) + HEAD_START * (name in known)

    room, left_out = MAX_FEATURES, []
    for name in sorted(filter(widths.get, chosen), key=worth, reverse=True):
        if widths[name] > room:
            left_out.append(name)
        else:
            room -= widths[name]
    return left_out


def _explained(groups: Ints, values: Floats) -> float:
    """The analysis of variance: by how many deviations the groups' means differ more than chance has them."""
    counts, sums = np.bincount(groups), np.bincount(groups, values - values.mean())
    freedom = max(int(np.count_nonzero(counts)) - 1, 1)
    between = np.sum(sums**2 / np.maximum(counts, 1)) / (values.var() or 1)
    return float((between - freedom) / np.sqrt(2 * freedom))


def _usual(rows: NamedRows, name: str | None) -> float | None:
    """The median of a field's numbers, if it has any but 0."""
    numbers = rows.fields.get(name or "", NO_FIELD).read(as_number)
    numbers = numbers[np.abs(numbers) > 0]
    return float(np.quantile(numbers, 0.5, method="lower")) if len(numbers) else None


def _describe(name: str, field: Field, owner: Ints, roles: Roles, known: Column | None) -> Column | str:
    """The field's column, or why it has none."""
    is_coded = name in roles.categories
    if isinstance(known, LevelColumn) and not is_coded:  # codes that a table declared as categories stay so
        (texts, places), levels = field.levels(), _keys(known.levels)
        is_coded = np.array([text_key(text) in levels for text in texts])[places].mean() > 0.5
    if not is_coded:
        order = known.order if isinstance(known, DateColumn) else roles.date_order
        is_number = np.isfinite(field.read(lambda text: np.nan if _CODE.match(text) else as_number(text)))
        dated = DateColumn(name, 0.0, order)  # type: ignore[arg-type]
        if is_number.mean() > 0.5 or (isinstance(known, NumberColumn) and known.unit):
            return _measured(NumberColumn(name, 0.0), field, None if name in roles.features else owner, known)
        if np.isfinite(numbers_of(dated, field)).mean() > 0.5:
            return _measured(dated, field, None, known)
    return _categorical(name, field, owner, roles, known)


def _measured(
    column: NumberColumn | DateColumn, field: Field, owner: Ints | None, known: Column | None
) -> Column | str:
    """Given each row's `owner`, the numbers must not be ids."""
    numbers = numbers_of(column, field)
    rows, numbers = field.rows[np.isfinite(numbers)], numbers[np.isfinite(numbers)]
    counts = np.unique(numbers, return_counts=True)[1]
    if len(numbers) - counts.max(initial=0) < LEAST_EVENTS:
        return CONSTANT
    if owner is not None and min(len(counts) / len(numbers), np.mean(numbers % 1 == 0)) > _NEARLY_ALL:
        rises = (np.diff(numbers) > 0)[np.diff(owner[rows]) == 0]
        if _ID_NAME.search(column.name) or rises.sum() > max(_NEARLY_ALL * len(rises), 1 / (1 - _NEARLY_ALL)):
            return "it is a unique id or a counter"
    if known is not None and type(known) is type(column):
        return known
    return amend(column, mean=float(np.quantile(numbers, 0.5, method="lower")))


def _categorical(name: str, field: Field, owner: Ints, roles: Roles, known: Column | None) -> Column | str:
    named = name in roles.features or name in roles.categories
    texts, codes = _spellings_merged(field, len(owner))
    events = np.bincount(codes, minlength=len(texts))
    pairs = np.unique(owner * len(texts) + codes)  # each task with each of its levels
    tasks = np.bincount(pairs % len(texts), minlength=len(texts))
    # By tasks first, so that one task's flood of events can't use up the levels.
    ranked = [level for level in np.lexsort((-events, -tasks)).tolist() if events[level] >= LEAST_EVENTS]
    if not named and 2 * np.sum(events[codes[field.rows]] < LEAST_EVENTS) > len(field.rows):
        return "its values seldom repeat, like ids or free text"
    if len(ranked) < 2:
        return CONSTANT
    if not named and names_the_task(codes, owner):
        return "it only names the task"
    if np.count_nonzero(tasks[ranked] > 1) > (MOST_TIMED_LEVELS if roles.time else MAX_LEVELS):
        return crossed_column(name, +Counter(dict(zip(texts, events.tolist(), strict=True))))
    kept = ranked[:MAX_LEVELS]
    levels = [texts[level] for level in kept]
    if isinstance(known, TextColumn) and _keys(levels) <= _keys(known.levels):
        return known
    return TextColumn(name, levels, (events[kept] / events[kept].sum()).tolist())


def _spellings_merged(field: Field, rows: int) -> tuple[list[str], Ints]:
    """The levels in order, each in its commonest spelling, and each row's. A gap is the empty level."""
    texts, places = field.levels()
    counts = np.bincount(places, minlength=len(texts)).tolist()
    usual = {text_key(text): text for _, text in sorted(zip(counts, texts, strict=True))} | {"": ""}
    order = {key: place for place, key in enumerate(sorted(usual))}
    codes = np.zeros(rows, int)
    codes[field.rows] = np.array([order[text_key(text)] for text in texts], int)[places]
    return [usual[key] for key in order], codes


def _keys(levels: Sequence[str]) -> set[str]:
    return {text_key(as_cell(level)) for level in levels}


def copies(x: Floats, y: Floats) -> bool:
    return len(x) >= LEAST_ROWS and x[0] == y[0] and bool((x != x[0]).any()) and np.array_equal(x, y)


def mirrors(x: Floats, y: Floats) -> bool:
    """In other units, rounded or transformed."""
    x, y = (each[:: 1 + len(x) // _SAMPLE_ROWS] for each in (x, y))
    return len(x) >= LEAST_ROWS and (_agree(x, y) or _agree(_ranks(x), _ranks(y)))


def _ranks(values: Floats) -> Floats:
    return np.searchsorted(np.sort(values), values).astype(float)


def _agree(x: Floats, y: Floats) -> bool:
    with np.errstate(all="ignore"):  # a constant or a huge column gives NaN
        return bool(abs(np.corrcoef(x, y)[0, 1]) > _AS_GOOD_AS_EQUAL)
