"""Flags that can also be set in the environment, as TASKMIX_<FLAG>."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, fields
from functools import reduce, wraps
from typing import Any

import click

from taskmix.cli.stderr import configure_logging
from taskmix.files.options import TableOptions
from taskmix.state.wording import quote_all

Command = Callable[..., Any]
Flags = Callable[[Command], Command]


class _Names(click.types.StringParamType):
    """The text of a flag that may repeat. Its variable has one a line, as a name may hold spaces."""

    envvar_list_splitter = "\n"


class _Once(click.Option):
    """Given twice, it would otherwise lose its first value in silence."""

    def add_to_parser(self, parser: Any, ctx: click.Context) -> None:
        parser.add_option(obj=self, opts=self.opts, dest=self.name, action="append", nargs=1)

    def handle_parse_result(self, ctx: click.Context, opts: Mapping[str, Any], args: list[str]) -> Any:
        if self.name is not None and isinstance(given := opts.get(self.name), list):
            if len(values := list(dict.fromkeys(given))) > 1:
                remedy = _ONCE[self.name]
                raise click.UsageError(f"{self.opts[0]} is given as {quote_all(values)}: {remedy}", ctx)
            opts = {**opts, self.name: values[0]}
        return super().handle_parse_result(ctx, opts, args)


_ONCE = {
    "target": "a model predicts one target, so run one for each",
    **dict.fromkeys(("source", "time", "weight", "offset", "event_id"), "name one"),
    **dict.fromkeys(("features", "categories", "keep"), "give it once, with commas between the names"),
}
_TYPES = {"int": int, "float": float, "str": str, "bool": bool, "tuple[str, ...]": _Names()}
_LEVELS = click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)


def flag(name: str, help: str, *argument: str, **attributes: Any) -> Flags:
    """`click.option` with the environment variable that every option has. An `argument` renames its value."""
    variable = "TASKMIX_" + name.removeprefix("--").replace("-", "_").upper()
    return click.option(name, *argument, help=help, envvar=variable, show_default=True, **attributes)


def _flag_of(spec: Field[Any], is_file: bool) -> Flags:
    """The flag for a field that `option` declared."""
    kind, choices = _TYPES[str(spec.type).removesuffix(" | None")], spec.metadata["choices"]
    return flag(
        "--" + spec.name.replace("_", "-"),
        spec.metadata["help"],
        cls=_Once if spec.name in _ONCE else click.Option,
        type=click.Choice(choices) if choices else kind,
        is_flag=kind is bool,
        multiple=isinstance(kind, _Names),
        default=spec.default,
        metavar="FILE" if is_file else None,
    )


def flags_of(group: type[Any], argument: str, without: Collection[str] = (), files: bool = False) -> Flags:
    """Give a command a flag for each `option` of the dataclass `group`, and pass it one `argument`.

    Other fields are filled from the command's flags of their names. With `files`, help shows which take one.
    """
    specs = [spec for spec in fields(group) if spec.name not in without]

    def decorate(function: Command) -> Command:
        @wraps(function)
        def gather(**values: Any) -> Any:
            options = group(**{spec.name: values.pop(spec.name) for spec in specs if spec.name in values})
            return function(**values, **{argument: options})

        own = [_flag_of(spec, files and spec.name.endswith("file")) for spec in specs if spec.metadata]
        return stacked(*own)(gather)

    return decorate


def stacked(*decorators: Flags) -> Flags:
    """As if they were written one above the other."""
    return lambda function: reduce(lambda inner, decorate: decorate(inner), reversed(decorators), function)


def command(function: Command) -> Command:
    """`click.command`, with --log-format and --log-level last. The function takes no argument for them."""

    # Above `click.command`, each flag joins the end of the list.
    @flag("--log-level", "Least severe event to log.", type=_LEVELS, default="info")
    @flag("--log-format", "Form of a log line.", type=click.Choice(["text", "json"]), default="text")
    @click.command()
    @wraps(function)
    def logged(log_format: str, log_level: str, **values: Any) -> Any:
        configure_logging(log_format, log_level)
        return function(**values)

    return logged


def wait_flag(default: float, help: str) -> Flags:
    return flag("--wait-seconds", help, type=click.FloatRange(min=0), default=default)


table_flags = flags_of(TableOptions, "table")
