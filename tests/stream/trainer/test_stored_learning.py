"""A checkpoint's schema changes only with its version. Never write the records of schemas anew."""

import shutil
from pathlib import Path

import pytest
from msgspec import inspect, structs

from taskmix.state.storage.checkpoint import FORMAT, read_checkpoint
from taskmix.state.storage.formats import pack
from taskmix.stream.trainer.stored_learning import STORED_AS, Checkpoint, opened, stored

FIXTURES = Path(__file__).parents[2] / "fixtures"


def schema(kind, path="checkpoint"):
    """A line for each place in the written bytes. It has no name that is only the code's."""
    yield f"{path}: {type(kind).__name__.removesuffix('Type')}"
    by_position = isinstance(kind, inspect.NamedTupleType)
    for place, field in enumerate(getattr(kind, "fields", ())):
        name = place if by_position else field.encode_name
        yield from schema(field.type, f"{path}.{name}{'' if field.required else '?'}")
    for part in ("key_type", "value_type", "item_type"):
        if hasattr(kind, part):
            yield from schema(getattr(kind, part), f"{path}[{part.removesuffix('_type')}]")
    for place, inner in enumerate(getattr(kind, "item_types", ())):
        yield from schema(inner, f"{path}.{place}")
    for inner in getattr(kind, "types", ()):
        yield from schema(inner, path)


def test_the_schema_is_the_one_on_record_for_its_version():
    recorded = (FIXTURES / f"checkpoint-schema-{FORMAT.version}.txt").read_text().splitlines()
    assert list(schema(inspect.type_info(Checkpoint))) == recorded


@pytest.mark.parametrize("live", STORED_AS)
def test_every_live_field_is_stored(live):
    names = {field.name for field in inspect.type_info(live).fields}
    assert names == {field.name for field in structs.fields(STORED_AS[live])}


@pytest.mark.parametrize("sample", ["learning-1", "events-1"])
def test_what_is_opened_is_stored_again_as_it_was(sample, tmp_path):
    (learning,) = read_checkpoint(shutil.copytree(FIXTURES / sample, tmp_path / "state"), Checkpoint).learners
    live = opened(learning)
    assert type(live) in STORED_AS and type(live.settled.light) in STORED_AS
    assert pack(stored(live)) == pack(learning)
