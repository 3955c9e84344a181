"""How a table's columns became features. This is stored in the model, so its format is versioned."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import msgspec

from ..errors import InputError

FORMAT = 1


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
    order: Literal["dmy", "mdy", "ymd"] | None = None  # for a later file whose dates leave it open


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


Column = NumberColumn | DateColumn | TextColumn


class TableEncoding(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    task: str
    target: str
    columns: list[Column]
    target_unit: str = ""
    decimal: Literal["point", "comma"] | None = None  # for a later file whose numbers leave it open
    missing: Literal["drop", "fill", "error"] = "drop"

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]

    def stored(self) -> dict[str, Any]:
        """The value of `Model.encoding`."""
        values: dict[str, Any] = msgspec.to_builtins(self)
        return values

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> TableEncoding:
        version = stored.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise InputError(
                f"the model's table encoding has format {version}, and this taskmix reads up to {FORMAT}: "
                "upgrade taskmix"
            )
        try:
            return msgspec.convert(stored, cls)
        except msgspec.ValidationError as error:
            raise InputError(f"the model's table encoding is damaged ({error}): fit it again") from None


def feature_names(stored: dict[str, Any] | None, features: int) -> list[str]:
    """The names of a model's features: their positions, if it was not fitted to a table."""
    if stored is None:
        return [f"x[{feature}]" for feature in range(features)]
    return TableEncoding.from_stored(stored).feature_names
