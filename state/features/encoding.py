"""How named columns become features, which is part of the model, and how a text finds its level."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal
from zlib import crc32

import msgspec
import numpy as np

from ..tasks import Floats, Ints
from ..wording import quote
from .values import as_date, as_id, is_missing, name_key, text_key, truths

Order = Literal["dmy", "mdy", "ymd", "ym", "yw"]

# Each level is a feature, and the cost of a fit grows with their square. A column with more is crossed...
MAX_LEVELS = 50
# ...and only this many of those have an effect, which bounds the size of a model. The rarest give way.
MAX_CROSSED_LEVELS = 100_000
# A spelling that differs only in case is a slip if it is rarer than this, and else a level: Aa is not AA.
_SLIP_SHARE, _SLIP_ROWS = 0.05, 3


class _Column(msgspec.Struct, frozen=True, tag_field="type"):
    name: str

    @property
    def feature_names(self) -> list[str]:
        return [self.name]


class NumberColumn(_Column, frozen=True, tag="number"):
    mean: float  # stands in for a missing value
    unit: str = ""  # as written beside the numbers


class DateColumn(_Column, frozen=True, tag="date"):
    """Days since 1970-01-01 UTC."""

    mean: float
    order: Order | None = None  # for a later file whose dates leave it open


class TextColumn(_Column, frozen=True, tag="text"):
    """An indicator for each level but the first. Any other text gets the levels' shares: their average."""

    levels: Annotated[list[str], msgspec.Meta(min_length=1)]
    shares: list[float]

    def __post_init__(self) -> None:
        if len(self.levels) != len(self.shares):
            raise ValueError("levels and shares differ in length")

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name} = {level or '(empty)'}" for level in self.levels[1:]]

    def codes(self, texts: Sequence[str]) -> Ints:
        """The level of each text, by its spelling or a like one, or −1."""
        exact = {level: code for code, level in enumerate(self.levels)}
        loose = {text_key(level): code for level, code in reversed(exact.items())}
        codes = np.array([exact.get(text, loose.get(text_key(text), -1)) for text in texts], int)
        equal = {_value_key(level): code for level, code in reversed(exact.items())}
        said = truths(level for level in self.levels if not is_missing(level)) or {}
        for at in np.flatnonzero(codes < 0).tolist():
            alike = (exact[own] for own, truth in said.items() if truths([texts[at]]) == {texts[at]: truth})
            codes[at] = next(alike, equal.get(_value_key(texts[at]), -1))
        return codes

    def indicators(self, codes: Sequence[int] | Ints) -> Floats:
        """(rows, levels − 1). A text of no known level gets the levels' average."""
        return np.asarray(np.vstack([np.eye(len(self.levels)), self.shares])[np.array(codes, int), 1:])


class CrossedColumn(_Column, frozen=True, dict=True, tag="crossed"):
    """Text of too many levels for indicators. It gives no feature: the model has an effect for each level."""

    levels: list[str]

    @property
    def feature_names(self) -> list[str]:
        return []

    @cached_property
    def places(self) -> dict[str, int]:
        """Of the levels, by their spelling and by a loose one."""
        exact = {level: place for place, level in enumerate(self.levels)}
        return {text_key(level): place for level, place in reversed(exact.items())} | exact

    def codes(self, texts: Sequence[str]) -> Ints:
        """The level of each text, or −1."""
        found = zip(texts, map(self.places.get, map(as_id, texts)), strict=True)
        return np.array(
            [self.places.get(text_key(text), -1) if at is None else at for text, at in found], int
        )


class GapColumn(_Column, frozen=True, tag="gap"):
    """1 where the field is missing, and 0 where it is there."""

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name} is missing"]


LevelColumn = TextColumn | CrossedColumn
Column = NumberColumn | DateColumn | LevelColumn | GapColumn


class Encoding(msgspec.Struct, frozen=True, kw_only=True):
    task: str | list[str]  # several columns may name a task together; empty if columns count by position
    target: str
    columns: list[Column]
    target_unit: str = ""
    decimal: Literal["point", "comma"] | None = None  # for a later file whose numbers leave it open
    missing: Literal["drop", "fill", "error"] = "drop"
    time: str | None = None
    calendar: bool = False  # whether times are dates
    time_order: Order | None = None  # for later times that leave it open
    weight: str | None = None
    offset: str | None = None
    usual_weight: float | None = None  # like the next, for an event that has none
    usual_offset: float | None = None
    unused: dict[str, str] = {}  # fields of events that are not features, and why

    def describe(self) -> str:
        """Which fields are features, and why the others are not."""
        used = [f"{quote(column.name)} ({column.__struct_config__.tag})" for column in self.columns]
        unused = [f"; not {quote(name)}, as {why}" for name, why in self.unused.items()]
        return f"The features are {', '.join(used) or 'none'}{''.join(unused)}"

    def predicts(self, target: str) -> bool:
        return name_key(target) == name_key(self.target)

    @property
    def crossed(self) -> list[CrossedColumn]:
        return [column for column in self.columns if isinstance(column, CrossedColumn)]

    @property
    def places(self) -> Iterator[tuple[Column, slice]]:
        """Where each column stands among the features, or if it is crossed, among the crossed columns."""
        features = crossed = 0
        for column in self.columns:
            if isinstance(column, CrossedColumn):
                yield column, slice(crossed, crossed := crossed + 1)
            else:
                yield column, slice(features, features := features + len(column.feature_names))

    @property
    def task_names(self) -> list[str]:
        return [self.task] if isinstance(self.task, str) else self.task

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]


def learn_levels(name: str, texts: Counter[str], may_cross: bool = True) -> LevelColumn:
    """Of too many levels for indicators, the rarest give way, unless the column may be crossed."""
    if len(counts := _spellings_merged(texts)) > MAX_LEVELS and may_cross:
        return crossed_column(name, counts)
    kept = dict(_by_count(counts)[:MAX_LEVELS])
    return TextColumn(name, list(kept), [count / sum(kept.values()) for count in kept.values()])


def crossed_column(name: str, counts: Counter[str]) -> CrossedColumn:
    return CrossedColumn(name, [as_id(text) for text, _ in _by_count(counts)[:MAX_CROSSED_LEVELS]])


def hash_of(text: str) -> float:
    """What stands for a task's id, or for a field's value, among shared levels. Models depend on it."""
    return 1.0 + crc32(text.encode(errors="replace"))


def names_the_task(codes: Ints, owner: Ints) -> bool:
    """Whether each of more than two tasks has one level, which is its own. Both are given for each row."""
    by_task = np.full(owner.max(initial=0) + 1, -1)
    by_task[owner] = codes
    tasks = np.count_nonzero(by_task >= 0)
    return bool(np.count_nonzero(np.bincount(codes)) == tasks > 2 and np.array_equal(by_task[owner], codes))


def _spellings_merged(texts: Counter[str]) -> Counter[str]:
    """Texts that are one value, as 7 and 7.0 or TRUE and yes, and slips, in their commonest spelling."""
    said = truths(text for text in texts if not is_missing(text)) or {}
    usual, equals = dict[object, str](), Counter[str]()
    for text, count in _by_count(texts):
        is_truth = text in said and not (len(text) == 1 and text.isalpha())  # F, N and T may be three codes
        equals[usual.setdefault(said[text] if is_truth else _value_key(text), text)] += count
    spellings: dict[str, list[tuple[str, int]]] = {}
    for text, count in _by_count(equals):
        spellings.setdefault(text_key(text), []).append((text, count))
    counts: Counter[str] = Counter()
    for group in spellings.values():
        enough = max(_SLIP_ROWS, _SLIP_SHARE * sum(count for _, count in group))
        for text, count in group:
            counts[text if count >= enough else group[0][0]] += count
    return counts


def _by_count(counts: Counter[str]) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda item: (-item[1], item[0]))


def _value_key(text: str) -> object:
    if text[4:5] == "-" and not math.isnan(days := as_date(text)):
        return "date", days
    return as_id(text)


def same_value(one: str, other: str) -> bool:
    """Whether two texts differ only in how they write a number, a date, or yes and no."""
    return _value_key(one) == _value_key(other) or len(set((truths([one, other]) or {}).values())) == 1
