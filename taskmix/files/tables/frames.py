"""Arrays and data frames as tables. Frames are known by their manners, so pandas is never imported."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taskmix.files.tables.table import Cells, Table
from taskmix.state.errors import InputError
from taskmix.state.wording import quote


@dataclass(frozen=True)
class Framed:
    table: Table
    task: int
    target: int | None
    categorical: list[str]  # the columns that the frame itself marks as categories


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns")


def as_table(source: str, x: Any, y: Any, groups: Any) -> Framed:
    """`y` and `groups` each name a column of `x`, or have a value for each of its rows. `y` may be None."""
    names, columns = _columns_of(source, x)
    if not columns or not (rows := len(columns[0])):
        raise InputError(f"{source} is empty: pass at least one row and one feature")
    categorical = [
        name for name, own in zip(names, columns, strict=True) if str(own.dtype).lower().startswith("categor")
    ]
    table = Table(source, names, lambda c: _cells(columns[c], c == task), np.arange(rows))

    def locate(role: str, given: Any) -> int:
        if isinstance(given, str):
            return table.find(given)
        if (values := np.asarray(given)).shape not in ((rows,), (rows, 1)):
            raise InputError(
                f"{role} has shape {values.shape}, and {source} {rows} rows: pass one value a row"
            )
        name = role if getattr(given, "name", None) is None else str(given.name)
        if name in names and _same(columns[names.index(name)], values.ravel()):
            return names.index(name)  # frame["y"] must not be a feature of the frame as well
        names.append(f"({role})" if name in names else name)
        columns.append(values.ravel())
        return len(columns) - 1

    task = locate("groups", groups)
    return Framed(table, task, None if y is None else locate("y", y), categorical)


def _columns_of(source: str, x: Any) -> tuple[list[str], list[Any]]:
    if is_frame(x):
        names = [unicodedata.normalize("NFC", str(name)).strip() for name in x.columns]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{source} has two columns named {quote(repeated[0])}: rename one")
        return names, [x[name] for name in x.columns]
    try:
        matrix = np.asarray(x, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source} is not a matrix of numbers ({error}): pass a data frame for text"
        ) from None
    if matrix.ndim != 2:
        raise InputError(
            f"{source} has shape {matrix.shape}, not (rows, features): "
            "use reshape(-1, 1) for one feature, or reshape(1, -1) for one row"
        )
    return [f"x[{feature}]" for feature in range(matrix.shape[1])], list(matrix.T)


def _same(one: Any, other: Any) -> bool:
    return list(_cells(one, exact=True)) == list(_cells(other, exact=True))


def _cells(column: Any, exact: bool) -> Cells:
    """`exact` makes text of numbers too, since a large id would not survive as a float."""
    values: NDArray[Any] = np.asarray(column)
    if values.dtype.kind == "M":
        return list(np.datetime_as_string(values).tolist())
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype.kind in "fiu" and not exact:
        return values.astype(float)
    items = values.tolist()
    if not exact and all(isinstance(item, Real) and not isinstance(item, bool) for item in items):
        return np.array(items, float)
    return [_text(item) for item in items]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).replace("\0", "").strip()
    if isinstance(value, float):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value)
