"""Arrays and data frames as tables. Frames of any library are read through narwhals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taskmix.files.tables.table import Roles, Table, cells_of, objects, trimmed
from taskmix.state.errors import InputError
from taskmix.state.wording import quote

_CATEGORICAL = ("Categorical", "Enum")


def is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")


def name_of(label: Hashable) -> str:
    """A column's name. Its label in pandas may be a number or a tuple."""
    return trimmed(str(label))


def is_label(given: Any, x: Any) -> bool:
    """Whether this names one column, as opposed to holding values."""
    if isinstance(given, str | int | np.integer):
        return isinstance(given, str) or is_frame(x)
    return isinstance(given, tuple) and any(
        isinstance(label, tuple) and label == given for label in (x.columns if hasattr(x, "iloc") else ())
    )


def as_table(source: str, x: Any, y: Any, groups: Any, **others: Any) -> tuple[Table, Roles]:
    """Each role names a column of `x`, or has a value for each of its rows, or is None.

    `groups` may also be several such, or None for one group. `others` are further fields of `Roles`.
    """
    names, columns, rows = columns_of(source, x)
    if not rows:
        raise InputError(f"{source} is empty: pass at least one row")
    offered, task = len(names), list[int]()
    categorical = list(compress(names, (str(own.dtype).startswith(_CATEGORICAL) for own in columns)))
    for level in index_names(x):
        if name_of(level) not in names:
            names.append(name_of(level))
            columns.append(x.index.get_level_values(level))

    def typed(column: int) -> NDArray[Any]:
        return values_of(columns[column])

    table = Table(source, names, lambda column: cells_of(typed(column), column in task), np.arange(rows))
    table.offered, table.typed, table.bare, table.zones = offered, typed, not is_frame(x), zones_of(columns)
    table.categorical = categorical

    def locate(role: str, given: Any) -> int:
        if is_label(given, x):
            return table.find(name_of(given))
        if (values := values_of(given)).shape not in ((rows,), (rows, 1)):
            raise InputError(
                f"{role} has shape {values.shape}, and {source} {rows} rows: pass one value a row"
            )
        if is_frame(given):
            given = columns_of(role, given)[1][0]
        name = role if getattr(given, "name", None) in (None, "") else name_of(given.name)
        if name in names and _texts(typed(names.index(name))) == _texts(values.ravel()):
            return names.index(name)  # frame["y"] must not be a feature of the frame as well
        while name in names:
            name = f"({role})" if name == name_of(getattr(given, "name", role)) else f"({name})"
        table.zones.update({len(names): zone for zone in zones_of([given]).values()})
        names.append(name)
        columns.append(values.ravel())
        return len(columns) - 1

    parts = [np.zeros(rows, int)] if groups is None else _parts_of(groups, x, table)
    task += [locate("groups", part) for part in parts]
    located = {role: None if given is None else locate(role, given) for role, given in others.items()}
    return table, Roles(task, None if y is None else locate("y", y), **located)


def index_names(x: Any) -> list[Hashable]:
    return [level for level in x.index.names if level is not None] if hasattr(x, "iloc") else []


def column_names(frame: Any) -> list[str]:
    return list(map(name_of, getattr(frame, "column_names", frame.columns)))


def zones_of(columns: list[Any]) -> dict[int, str]:
    kinds = (getattr(column, "dtype", None) for column in columns)
    zones = (getattr(kind, "time_zone", None) or getattr(kind, "tz", None) for kind in kinds)
    return {at: str(zone) for at, zone in enumerate(zones) if zone}


def _parts_of(groups: Any, x: Any, table: Table) -> list[Any]:
    """The labels or the arrays that together name a task."""
    if is_label(groups, x):
        return [groups]
    if is_frame(groups):
        return columns_of("groups", groups)[1]
    if hasattr(groups, "levels"):  # a MultiIndex
        return [groups.get_level_values(level) for level in range(groups.nlevels)]
    if not hasattr(groups, "__len__") or not len(groups):
        return [groups]
    first, for_each_row = next(iter(groups)), len(groups) == len(table)
    if is_frame(x) and is_label(first, x):
        labels = list(groups) if len(groups) <= len(table.names) else []
        there = [is_label(label, x) and table.has(name_of(label)) for label in labels]
        if any(there) and (not for_each_row or (all(there) and isinstance(first, str))):
            return labels
    if isinstance(first, str | bytes) or not hasattr(first, "__len__"):
        return [groups]
    if not for_each_row or hasattr(first, "name"):
        return list(groups)
    if len(set(map(len, groups))) > 1:
        raise InputError("the rows of groups differ in length: give each the same number of ids")
    return [objects(part) for part in zip(*groups, strict=True)]


def columns_of(source: str, x: Any) -> tuple[list[str], list[Any], int]:
    """The names and the columns of a frame or a matrix, and its number of rows."""
    if is_frame(x):
        frame = _opened(source, x)
        return column_names(frame), list(frame.iter_columns()), len(frame)
    try:
        matrix = np.asarray(x, float)
    except (TypeError, ValueError) as error:
        remedy = "pass a data frame for text"
        raise InputError(f"{source} is not a matrix of numbers ({error}): {remedy}") from None
    if matrix.ndim != 2:
        remedy = "use reshape(-1, 1) for one feature, or reshape(1, -1) for one row"
        raise InputError(f"{source} has shape {matrix.shape}, not (rows, features): {remedy}")
    return [f"x[{feature}]" for feature in range(matrix.shape[1])], list(matrix.T), len(matrix)


def _opened(source: str, x: Any) -> Any:
    import narwhals as nw

    try:
        frame = nw.from_native(x)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    except nw.exceptions.DuplicateError:
        frame = x  # refused below, by name
    except TypeError:
        remedy = "pass a frame of pandas or polars, or a pyarrow Table"
        raise InputError(f"{source} is a {type(x).__name__}: {remedy}") from None
    if repeated := [name for name, times in Counter(column_names(frame)).items() if times > 1]:
        raise InputError(f"{source} has two columns named {quote(repeated[0])}: rename one")
    return frame


def frame_like(x: Any, columns: dict[str, NDArray[Any]], zones: dict[str, str] | None = None) -> Any:
    """The columns as a frame of the library that `x` is from, or as they are if it is no frame.

    Those with `zones` hold times in UTC.
    """
    if not is_frame(x):
        return columns
    import narwhals as nw

    lists = {name: values.tolist() if values.dtype == object else values for name, values in columns.items()}
    frame = nw.from_dict(lists, backend=_opened("X", x).implementation)
    for name, zone in (zones or {}).items():
        frame = frame.with_columns(nw.col(name).dt.replace_time_zone("UTC").dt.convert_time_zone(zone))
    return frame.to_native()


def values_of(column: Any) -> NDArray[Any]:
    """A series of any library, or anything else that holds values, as an array."""
    if hasattr(column, "to_numpy") and not is_frame(column):
        import narwhals as nw

        series = nw.from_native(column, allow_series=True, pass_through=True)
        if isinstance(series, nw.Series):
            packed = series.dtype.is_numeric() or series.dtype in (nw.Datetime, nw.Duration)
            return series.to_numpy() if packed else objects(series.to_list())
    return np.asarray(column)


def _texts(values: NDArray[Any]) -> list[str]:
    return cells_of(values, exact=True).texts()
