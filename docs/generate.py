"""Writes the reference pages for options and metrics from the code. Run `make docs`."""

from collections import Counter, defaultdict
from dataclasses import fields
from pathlib import Path

import click

from taskmix.cli.main import COMMANDS, cli
from taskmix.simulation.world import World
from taskmix.state.options import Options
from taskmix.stream.http.metrics import Metrics
from taskmix.stream.worker.context import Tally

REFERENCE = Path(__file__).parent / "reference"
MARK = "<!-- `make docs` writes the rest of this page from the code. -->\n"

# Options that the same commands share are listed once. Each such set is named after one of its flags.
SHARED = {
    "Kafka": "--bootstrap",
    "Logs": "--log-format",
    "Tables": "--charset",
    "Fitting": "--clustering",
    "Predicting": "--estimator",
    "Streams": "--reservoir-tasks",
}
COLUMNS = ("option", "values", "default", "meaning")


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def listed(names):
    return ", ".join(f"`{name}`" for name in names)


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
        return listed(option.type.choices)
    match _limits(option):
        case None, None:
            return "" if option.is_flag else (option.metavar or option.type.name).lower()
        case low, None:
            return f"≥{low:,}"
        case None, high:
            return f"≤{high:,}"
        case low, high:
            return f"{low:,}–{high:,}"


def _row(option):
    given = isinstance(option.default, str | int | float) and not option.is_flag
    return f"`{option.opts[0]}`", _values(option), f"`{option.default}`" if given else "", option.help


def _command_section(name, command, own, headings):
    usage = " ".join(["taskmix", name, *command.collect_usage_pieces(click.Context(command))[1:]])
    links = ", ".join(f"[{heading}](#{heading.lower()})" for heading in headings)
    yield f"### {name}"
    yield f"`{usage}`: {COMMANDS[name][1]}" + f" Also takes: {links}." * bool(links)
    if own:
        yield table(COLUMNS, own)


def options_page():
    every, users = commands(), defaultdict(list)
    for name, command in every.items():
        for option in options(command):
            users[_row(option)].append(name)
    named = {
        heading: next(names for row, names in users.items() if row[0] == f"`{flag}`")
        for heading, flag in SHARED.items()
    }
    others = {row: names for row, names in users.items() if len(names) > 1 and names not in named.values()}
    yield "## Commands"
    for name, command in every.items():
        headings = [heading for heading, names in named.items() if name in names]
        headings += ["Others"] * any(name in names for names in others.values())
        yield from _command_section(name, command, [row for row in users if users[row] == [name]], headings)
    yield "## Shared options"
    for heading, names in named.items():
        yield f"### {heading}"
        yield table(COLUMNS, [row for row in users if users[row] == names])
    yield "### Others"
    yield table((*COLUMNS, "commands"), [(*row, listed(names)) for row, names in others.items()])


def _metric_row(family):
    labels = defaultdict(dict)
    for sample in family.samples:
        for label, value in sample.labels.items():
            labels[label][value] = None
    labels.pop("le", None)
    name = family.name + "_total" * (family.type == "counter") + "".join(f"{{{label}}}" for label in labels)
    values = "".join(f" Values: {listed(known)}." for known in labels.values() if len(known) > 1)
    return f"`{name}`", family.type, family.documentation + values


def metrics_page():
    metrics = Metrics()
    metrics.show_model(World(1, 1).model(), None)  # or the gauges by kind would show no label
    metrics.count(Tally(broken_fields=[("x", "type")], field_warnings=Counter([("x", "type")])))
    metrics["shared_rows"].labels("worker")
    ours = [family for family in metrics.registry.collect() if family.name.startswith("taskmix")]
    yield table(("metric", "type", "meaning"), map(_metric_row, ours))


PAGES = {REFERENCE / "options.md": options_page, REFERENCE / "metrics.md": metrics_page}


def regenerated(path):
    introduction = path.read_text(encoding="utf-8").partition(MARK)[0]
    return introduction + "\n\n".join([MARK.strip(), *PAGES[path]()]) + "\n"


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(regenerated(path), encoding="utf-8")
