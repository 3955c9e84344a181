"""The flags of the worker and the trainer, and those that say what the fields of events mean."""

from dataclasses import fields, replace

from taskmix.cli.flags.declaring import flags_of, stacked
from taskmix.files.options import TableOptions
from taskmix.files.tables.table import OTHER_ROLES
from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Model
from taskmix.state.options import FitOptions, LearnOptions, PredictOptions
from taskmix.stream.settings import EventOptions, GrowOptions, Settings

# A command that reads files has these flags already.
OF_TABLES = {spec.name for spec in fields(EventOptions)} & {spec.name for spec in fields(TableOptions)}

settings_flags = stacked(
    flags_of(FitOptions, "fit"),
    flags_of(PredictOptions, "predict", without={"cumulative"}),
    flags_of(LearnOptions, "learn"),
    flags_of(GrowOptions, "grow"),
    flags_of(Settings, "settings", without={"events"}),
)


def with_table_flags(events: EventOptions, table: TableOptions) -> EventOptions:
    return replace(events, **{name: getattr(table, name) for name in OF_TABLES})


def for_events(settings: Settings, events: EventOptions, model: Model | None) -> Settings:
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
        roles = {role: getattr(events, role) or getattr(encoding, role) for role in ("target", *OTHER_ROLES)}
        task, order = events.task or tuple(encoding.task_names), events.date_order or encoding.time_order
        events = replace(events, task=task, date_order=order, **roles)
    _ = events.roles  # which checks them
    return replace(settings, events=events)
