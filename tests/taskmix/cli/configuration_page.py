"""Writes the reference part of docs/configuration.md from the commands themselves."""

from dataclasses import fields
from pathlib import Path

import click

from taskmix.cli.main import COMMANDS, cli
from taskmix.state.options import Options

PAGE = Path(__file__).parents[3] / "docs/configuration.md"
MARK = "<!-- From here on, the page is written by: python -m tests.app.configuration_page -->\n"

# Options that the same commands share are listed once, under the heading of one of them.
SHARED = {
    "Kafka": "--bootstrap",
    "Logs": "--log-format",
    "Tables": "--target",
    "Fitting": "--clustering",
    "Predicting": "--estimator",
    "Streams": "--reservoir-tasks",
}


def commands():
    return {name: cli.get_command(click.Context(cli), name) for name in COMMANDS}


def options(command):
    return [option for option in command.params if isinstance(option, click.Option)]


def _limits(option):
    if isinstance(option.type, click.IntRange | click.FloatRange):
        return option.type.min, option.type.max
    declared = (spec.metadata for group in Options.__subclasses__() for spec in fields(group))
    return next(((d["low"], d["high"]) for d in declared if d.get("help") == option.help), (None, None))


def _values(option):
    if isinstance(option.type, click.Choice):
        return ", ".join(f"`{choice}`" for choice in option.type.choices)
    match _limits(option):
        case None, None:
            return "" if option.is_flag else (option.metavar or option.type.name).lower()
        case low, None:
            return f"{low:,} or more"
        case low, high:
            return f"up to {high:,}" if low is None else f"{low:,} to {high:,}"


def _row(option):
    given = isinstance(option.default, str | int | float) and not option.is_flag
    cells = (f"`{option.opts[0]}`", _values(option), f"`{option.default}`" if given else "", option.help)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _table(rows):
    return "\n".join(["| option | values | default | meaning |", "| --- | --- | --- | --- |", *rows])


def reference():
    every, users = commands(), {}
    for name, command in every.items():
        for option in options(command):
            users.setdefault(_row(option), []).append(name)
    groups = {
        heading: next(names for row, names in users.items() if row.startswith(f"| `{flag}`"))
        for heading, flag in SHARED.items()
    }
    blocks = ["## Commands"]
    for name, command in every.items():
        usage = " ".join(["taskmix", name, *command.collect_usage_pieces(click.Context(command))[1:]])
        shared = ", ".join(
            f"[{heading}](#{heading.lower()})" for heading in groups if name in groups[heading]
        )
        blocks += [
            f"### {name}",
            f"`{usage}`: {COMMANDS[name]}" + f" Shared options: {shared}." * bool(shared),
        ]
        if own := [row for row in map(_row, options(command)) if users[row] not in groups.values()]:
            blocks.append(_table(own))
    blocks.append("## Shared options")
    for heading, names in groups.items():
        blocks += [f"### {heading}", f"For {', '.join(f'`{name}`' for name in names)}."]
        blocks.append(_table(row for row in users if users[row] == names))
    return "\n" + "\n\n".join(blocks) + "\n"


def page():
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + reference()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
