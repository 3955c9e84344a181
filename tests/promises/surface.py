"""What programs may rely on, one fact a line.

A release is recorded by running this file with the Python in which that release is installed:
`python -P tests/promises/surface.py > tests/promises/surface-VERSION.txt`. A record never changes.
"""

import inspect
import json
import tempfile
from contextlib import suppress
from dataclasses import fields, is_dataclass
from http.client import HTTPConnection
from importlib import import_module
from pathlib import Path

import click
from click.testing import CliRunner
from prometheus_client import CollectorRegistry

import taskmix
from taskmix.cli.main import cli
from taskmix.stream.wire.deadletters import dead_letter
from taskmix.stream.wire.refusals import Reason, Refusal
from taskmix.stream.wire.replies import PackedReply


def internal(name, *modules):
    """A name from whichever of the service's modules holds it in this release."""
    for module in modules:
        with suppress(ImportError, AttributeError):
            return getattr(import_module(f"taskmix.stream.{module}"), name)
    raise LookupError(f"{name} is in none of {modules}")


def commands():
    for name in cli.list_commands(None):
        command = cli.get_command(None, name)
        required = [parameter.name for parameter in command.params if parameter.required]
        yield f"command {name} requires {len(required)}"
        arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
        for place, argument in enumerate(arguments):
            yield from (f"command {name} argument {place} {fact}" for fact in _values(argument))
        for option in (parameter for parameter in command.params if parameter not in arguments):
            default = option.to_info_dict()["default"]
            facts = [f"default {None if default == () else default}", f"variable {option.envvar}"]
            facts += [*_values(option), *["repeats"] * option.multiple]
            for flag in option.opts + option.secondary_opts:
                yield from (f"command {name} {flag} {fact}" for fact in facts)


def _values(parameter):
    if isinstance(parameter.type, click.Choice):
        return [f"takes {choice}" for choice in parameter.type.choices]
    return [f"takes {parameter.type.name.removesuffix(' range')}"]


def library():
    for name in dir(taskmix):
        thing = getattr(taskmix, name)
        yield f"library {name}"
        if not inspect.isclass(thing):
            yield from _parameters(name, thing)
        elif issubclass(thing, Exception):
            yield from (f"library {name} is a {base.__name__}" for base in thing.__mro__[1:-2])
        elif is_dataclass(thing):
            yield from (f"library {name}.{field.name} at {at}" for at, field in enumerate(fields(thing)))
        else:
            if name != "Model":  # which only `fit` and `load` make
                yield from _parameters(name, thing)
            for member, value in inspect.getmembers(thing):
                if not member.startswith("_") or member == "__enter__":
                    yield f"library {name}.{member}{'()' * callable(value)}"
                    yield from _parameters(f"{name}.{member}", value) if callable(value) else ()
    passed_on = {
        "fit": import_module("taskmix.state.options").FitOptions,
        "Client": internal("Connection", "kafka.connection"),
    }
    for name, options in passed_on.items():
        yield from (f"library {name} passes on {field.name}" for field in fields(options))


def _parameters(name, function):
    parameters = list(inspect.signature(function).parameters.values())
    named = [one for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
    yield f"library {name} requires {sum(one.default is one.empty for one in named)}"
    for place, one in enumerate(named):
        if one.kind != one.KEYWORD_ONLY:
            yield f"library {name} {one.name} at {place}"
        if one.default is not one.empty:
            yield f"library {name} {one.name} default {one.default!r}"
    if any(one.kind == one.VAR_KEYWORD for one in parameters):
        yield f"library {name} takes other keywords"


def replies():
    """The fields of real output, with their types."""
    rows = [[float(row)] for row in range(6)]
    task = {"x": rows, "query": rows[:1], "append": True}
    tasks = [task | {"task_id": str(n), "y": [(n + row * row) % 7 for row in range(6)]} for n in range(30)]
    with tempfile.TemporaryDirectory() as folder:
        data, model, out = (str(Path(folder, name)) for name in ("in.jsonl", "model.json", "out.csv"))
        Path(data).write_text("\n".join(map(json.dumps, tasks)))
        _run("fit", data, "--k", "1", "--out", model)
        yield from _fields("reply", json.loads(_run("predict", model, data).splitlines()[0]))
        yield from _fields("evaluation", json.loads(_run("evaluate", data, "--k", "1", "--json")))
        _run("predict", model, data, "--out", out)
        header = Path(out).read_text().splitlines()[0].split(",")
        yield from (f"table of predictions {name} at {place}" for place, name in enumerate(header))
    yield from (f"packed reply {name}" for name in PackedReply.__struct_fields__)
    record = internal("Record", "records.topics", "records")("tasks", 0, 0, 0, None, b"")
    letter = dead_letter(record, bytes(2_000_000), Refusal(Reason.TOO_LARGE, "", index=0))
    yield from (f"dead letter header {name}" for name, _ in letter.headers)


def _run(*arguments):
    return CliRunner().invoke(cli, arguments, catch_exceptions=False).stdout


def _fields(place, value):
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _fields(f"{place}.{'ID' if name.isdigit() else name}", inner)
    elif isinstance(value, list) and value:
        yield from _fields(f"{place}[]", value[0])
    else:
        yield f"{place} is {type(value).__name__}"


def topics():
    for topic in internal("Topic", "records.topics", "records"):
        yield f"topic {topic.named('PREFIX')}"


def routes():
    health = internal("Health", "http.health", "health")({}, 60, 60)
    with internal("serve_routes", "http.health", "health")(
        "127.0.0.1", 0, CollectorRegistry(), health
    ) as url:
        for method in ("GET", "HEAD"):
            for route in ("/metrics", "/healthz", "/readyz"):
                connection = HTTPConnection(url.removeprefix("http://"), timeout=30)
                connection.request(method, route)
                yield f"route {method} {route} {connection.getresponse().status}"
                connection.close()


def metrics():
    made = internal("Metrics", "http.metrics", "metrics")()
    weights = made["model_component_weight"] if isinstance(made, dict) else made._weights
    weights.labels("0")  # it has no series until there is a model
    for family in made.registry.collect():
        for sample in family.samples if family.name.startswith("taskmix") else ():
            labels = ",".join(f"{name}={value}" for name, value in sample.labels.items())
            yield f"metric {sample.name}{{{labels}}} {family.type}"


def facts():
    parts = commands, library, replies, topics, routes, metrics
    return list(dict.fromkeys(fact for part in parts for fact in part()))


if __name__ == "__main__":
    print("\n".join(facts()))
