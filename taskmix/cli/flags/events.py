"""The flags that say what the fields of events mean."""

from __future__ import annotations

from dataclasses import fields, replace

from taskmix.cli.flags.declaring import flags_of
from taskmix.files.options import TableOptions
from taskmix.files.tables.table import OTHER_ROLES
from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Model
from taskmix.stream.settings import EventOptions

# A command that reads files has these flags already.
_OF_TABLES = {spec.name for spec in fields(EventOptions)} & {spec.name for spec in fields(TableOptions)}

event_flags = flags_of(EventOptions, "events")
file_event_flags = flags_of(EventOptions, "events", without={"source", *_OF_TABLES})


def with_table_flags(events: EventOptions, table: TableOptions) -> EventOptions:
    return replace(events, **{name: getattr(table, name) for name in _OF_TABLES})


def completed(events: EventOptions, model: Model | None) -> EventOptions:
    """With the roles of the model to start from, where the flags leave them out."""
    if model is not None:
        if (encoding := model.encoding) is None or not encoding.task:
            raise InputError(
                "--model was fitted to bare numbers, so it can't read events: fit one to a table"
            )
        if events.target and not encoding.predicts(events.target):
            raise InputError(
                f"--model predicts {encoding.target!r}, and --target is {events.target!r}: change one of them"
            )
        task, target = events.task or tuple(encoding.task_names), events.target or encoding.target
        others = {role: getattr(events, role) or getattr(encoding, role) for role in OTHER_ROLES}
        events = replace(events, task=task, target=target, **others)
        events = replace(events, date_order=events.date_order or encoding.time_order)
    _ = events.roles  # which checks them
    return events
