"""The arguments of the library's functions as tasks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec.structs import replace as amend

from taskmix.files.options import TableOptions
from taskmix.files.tables import frames
from taskmix.files.tables.frames import as_table, columns_of, is_frame, is_label, name_of
from taskmix.files.tables.grouping import Grouped, Names, group, learn_and_group
from taskmix.files.tables.table import OTHER_ROLES, Roles, Table
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Column, DateColumn, Encoding, NumberColumn
from taskmix.state.features.values import name_key
from taskmix.state.model.kinds import Model, named_family
from taskmix.state.tasks import Tasks

Others = dict[str, Any]  # for each of OTHER_ROLES: a column's label, a value for each row, or None
_REMEDY = "pass them in known"


def learned(
    x: Any, y: Any, groups: Any, others: Others, options: TableOptions, features: Any, categories: Any
) -> Grouped:
    """The rows to fit, in an encoding that is learned from them."""
    features, categories = _names(features, x), _names(categories, x) or []
    if not is_frame(x) and (features or categories):
        raise InputError("features and categories name columns, and X has no names: pass a data frame")
    if y is None:
        raise InputError("y is None: pass the labels, or the name of their column")
    table, roles = as_table("X", np.empty((len(y), 0)) if x is None else x, y, groups, **others)
    codes = [*([categories] if isinstance(categories, str) else categories), *table.categorical]
    chosen = table.names[: table.offered] if table.bare else features
    return learn_and_group(table, roles, options, chosen, codes)


def _names(labels: Any, x: Any) -> Names:
    if labels is None or isinstance(labels, str):
        return labels or None
    return [name_of(label) for label in ([labels] if is_label(labels, x) else labels)]


@dataclass(frozen=True)
class Reader:
    """Reads rows for a model. Columns are matched by name if both have names, and else by position."""

    model: Model
    options: TableOptions

    def asked_and_known(self, x: Any, groups: Any, others: Others, known: Any) -> tuple[Grouped, Tasks]:
        """The queries, and the labelled rows of each of their tasks."""
        if known is None:
            groups = self.task_columns(x) if groups is None else groups
            asked = self.grouped("X", x, None, groups, others)
            if groups is not None:
                asked.warn_of_unknown_tasks(asked.tasks, _REMEDY)
            return asked, asked.tasks
        known_x, y, known_groups, known_others = self.unpacked(known, groups, others)
        if groups is None:
            groups = known_groups if _are_labels(known_groups, known_x) else self.task_columns(x)
        if groups is None:
            raise InputError("groups is missing: say which group each row of X belongs to")
        for role, given in known_others.items():
            if others.get(role) is None and is_label(given, known_x):
                others = others | {role: given}
        asked = self.grouped("X", x, None, groups, others, name_of(y) if is_label(y, known_x) else None)
        support = asked.tasks  # each has no rows
        if columns_of("known", known_x)[2] if is_frame(known_x) else np.size(y):
            labelled = self.grouped("known", known_x, y, known_groups, known_others)
            support = matched(labelled.ids, labelled.tasks, asked)
        asked.warn_of_unknown_tasks(support, _REMEDY)
        return asked, support

    def task_columns(self, x: Any) -> list[str] | None:
        """Those that named the tasks in the fit, if `x` has them all."""
        stored = self.model.encoding
        return stored.task_names if stored and stored.task and _has_columns(x, stored.task_names) else None

    def unpacked(self, known: Any, groups: Any, others: Others) -> tuple[Any, Any, Any, Others]:
        """`known` as X, y, groups and the other roles. A frame has the columns named here or in the fit."""
        stored = self.model.encoding
        if is_frame(known) and stored and stored.task:
            named = {role: given for role, given in others.items() if is_label(given, known)}
            return known, stored.target, groups if _are_labels(groups, known) else stored.task, named
        is_tuple = isinstance(known, tuple | list) and 0 <= len(known) - 3 <= len(OTHER_ROLES)
        if not is_tuple or known[2] is None:
            raise InputError(
                "known is neither (X, y, groups) nor a frame with the columns of the model's fit"
            )
        return known[0], known[1], known[2], dict(zip(OTHER_ROLES, known[3:], strict=False))

    def grouped(
        self, source: str, x: Any, y: Any, groups: Any, others: Others, unused: str | None = None
    ) -> Grouped:
        """`unused` is a column that is no feature, though it has no role here."""
        stored, others = self.model.encoding, dict(others)
        for role in OTHER_ROLES:
            name = getattr(stored, role, None)
            if others.get(role) is not None or not name or (role == "weight" and not _has_columns(x, [name])):
                continue
            if not is_frame(x):
                remedy = f"{role}=" if source == "X" else f"(X, y, groups, {', '.join(OTHER_ROLES)})"
                raise InputError(f"the model was fitted with `{role}`, and {source} has none: pass {remedy}")
            others[role] = name
        if x is None and groups is not None:
            x = np.empty((len(groups), 0))
        table, roles = as_table(source, x, y, groups, **others)
        by_name = stored if stored and stored.task and is_frame(x) else None
        found = group(table, roles, self.options, by_name or self._by_position(table, roles, unused))
        return found.checked(named_family(None, self.model))

    def _by_position(self, table: Table, roles: Roles, unused: str | None) -> Encoding:
        model, offered = self.model, enumerate(table.names[: table.offered])
        names = [name for column, name in offered if column not in roles.taken and name != unused]
        if len(names) != model.features:
            raise InputError(
                f"{table.source} has {len(names)} features but the model has {model.features}: "
                "pass the same columns as in the fit"
            )
        stored = model.encoding or Encoding(task="", target="", columns=[])
        means = {own.name: own.mean for own in stored.columns if isinstance(own, NumberColumn | DateColumn)}
        usual = zip(names, model.feature_names, model.centre.tolist(), strict=True)
        columns: list[Column] = [NumberColumn(name, means.get(own, centre)) for name, own, centre in usual]
        return amend(stored, columns=columns, target_unit="")


def _are_labels(groups: Any, x: Any) -> bool:
    if isinstance(groups, str) or not is_frame(x) or groups is None:
        return isinstance(groups, str)
    labels = [groups] if is_label(groups, x) else groups
    own = _column_names(x)
    return 0 < len(labels) <= len(own) and set(map(name_of, labels)) <= set(own)


def _has_columns(x: Any, names: list[str]) -> bool:
    """In any spelling that a file's header may have."""
    return is_frame(x) and set(map(name_key, names)) <= set(map(name_key, _column_names(x)))


def _column_names(frame: Any) -> list[str]:
    """With the levels of its index."""
    return [*frames.column_names(frame), *map(name_of, frames.index_names(frame))]


def matched(ids: list[str], known: Tasks, asked: Grouped) -> Tasks:
    """Of the `known` tasks with these `ids`, the rows of each task that is asked about."""
    places = {task_id: place for place, task_id in enumerate(ids)}
    padded = replace(known, offsets=np.append(known.offsets, len(known.y)))
    return padded.take(np.array([places.get(task_id, len(known)) for task_id in asked.ids]))
