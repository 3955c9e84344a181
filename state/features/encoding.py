"""How named columns become features. This is part of the model."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal

import msgspec

from ..wording import quote
from .spelling import name_key, text_key

Order = Literal["dmy", "mdy", "ymd", "ym", "yw"]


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
