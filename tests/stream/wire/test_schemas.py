"""The schemas and the page on messages say what the code does."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from jsonschema import Draft202012Validator

from taskmix.simulation.world import World
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding, NumberColumn
from taskmix.state.model.kinds import Quarantined
from taskmix.state.model.shape import Shape
from taskmix.state.options import PredictOptions
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.stream.records.topics import Topic
from taskmix.stream.settings import Settings
from taskmix.stream.wire import refusals
from taskmix.stream.wire.decoding import decode
from taskmix.stream.worker.worker import Worker
from tests.state.moving import usual_model
from tests.stream.wire.decoded import decode_all
from tests.stream.working import as_json, as_msgpack, messages_of, new_worker, record

DOCS = Path(__file__).parents[3] / "docs"
PAGE = (DOCS / "task-messages.md").read_text("utf-8")
TASK, PREDICTION, MODEL = (
    Draft202012Validator(json.loads((DOCS / "schemas" / f"{name}.json").read_text()))
    for name in ("task", "prediction", "model")
)
# Wherever these make a list of rows, it has one row of one feature, so that only a schema's rules are broken.
VALUES = [None, True, False, 3, -1, 0.5, "", "text", "x" * 1025, {}, [0.5], ["text"], [[0.5]], [[]], [[None]]]


@pytest.mark.parametrize("schema", [TASK, PREDICTION, MODEL])
def test_each_schema_is_valid(schema):
    Draft202012Validator.check_schema(schema.schema)


@pytest.mark.parametrize("field", [*TASK.schema["$defs"]["task"]["properties"], "unknown"])
def test_the_task_schema_and_the_decoder_accept_the_same_messages(field):
    good = {"task_id": "a", "x": [[1.0]], "y": [1.0]}
    for value in VALUES:
        task = good | {field: value}
        if value is None and field in ("x", "y"):
            task |= {"x": None, "y": None}
        for message in (task, {"tasks": [task]}):
            for encode in (as_json, as_msgpack):
                assert TASK.is_valid(message) == (not decode([encode(message)]).refusals), message


def test_the_task_schema_has_the_limits_of_the_decoder():
    parts = TASK.schema["$defs"]
    assert parts["task"]["properties"]["task_id"]["maxLength"] == refusals.MAX_ID_CHARACTERS
    assert parts["task"]["properties"]["y"]["maxItems"] == parts["rows"]["maxItems"] == refusals.MAX_ROWS
    assert parts["rows"]["items"]["maxItems"] == refusals.MAX_FEATURES
    assert parts["batch"]["properties"]["tasks"]["maxItems"] == refusals.MAX_BATCH_TASKS


@pytest.mark.parametrize("model", [None, World(3, 2).model()], ids=["no model", "model"])
def test_replies_fit_their_schema_which_names_all_their_fields(model):
    tasks = messages_of(World(3, 2).draw([0, 2, 30], queries=2))
    records = [*map(record, tasks), record({"tasks": tasks}), record(tasks[1] | {"append": True}, b"t1")]
    replies = [json.loads(reply.value) for reply in new_worker(model).process(records, 0)]
    worker = Worker(Settings(predict=PredictOptions(explain=True, quantiles="0.5")))
    worker.follow(record(encode_model(World(3, 2).model()), topic=Topic.MODELS))
    (explained,) = (json.loads(reply.value) for reply in worker.process(records[1:2], 0))
    for reply in (*replies, explained):
        PREDICTION.validate(reply)
    described = PREDICTION.schema["$defs"]["prediction"]
    assert list(replies[0]) == described["required"]
    assert list(replies[-1] | explained) == list(described["properties"])


def test_the_model_schema_and_the_decoder_agree_on_every_field():
    model = replace(
        World(1, 1, spread=0.5).model(),
        tail=4.0,
        unexplained=np.array([True]),
        quarantined=(Quarantined(World(1, 2).model().alone(1), 0.1),),
        shape=Shape(),
        dynamics=usual_model().dynamics.take([0]),
        encoding=Encoding(task="g", target="y", columns=[NumberColumn("x", 0.0)]),
    )
    document = json.loads(encode_model(model))
    MODEL.validate(document)
    described = MODEL.schema["properties"]
    for part, schema in (
        (document, MODEL.schema),
        (document["components"][0], described["components"]["items"]),
        (document["background"], described["background"]),
    ):
        assert set(part) == set(schema["properties"])
        for field, value in list(part.items()):
            del part[field]
            assert MODEL.is_valid(document) == is_model(document), f"without {field}"
            for part[field] in (None, "text", -1, ["text"]):
                assert MODEL.is_valid(document) == is_model(document), f"{field} = {part[field]}"
            part[field] = value


def is_model(document):
    try:
        return bool(decode_model(as_json(document)))
    except InputError:
        return False


def test_the_page_lists_every_reason_and_limit():
    limits = [value for name, value in vars(refusals).items() if name.startswith("MAX_")]
    reasons = PAGE + (DOCS / "reference/topics.md").read_text("utf-8")
    assert [reason for reason in refusals.Reason if f"| `{reason}` |" not in reasons] == []
    assert [
        one for one in limits if f"| {one:,} " not in PAGE and f"| {one / 2**20:g} MiB " not in PAGE
    ] == []


def test_the_examples_on_the_page_work():
    task, prediction = map(json.loads, re.findall(r"```json\n(.*?)```", PAGE, re.DOTALL))
    TASK.validate(task)
    PREDICTION.validate(prediction)
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    assert decode_all([names["value"]]).tasks.sizes.tolist() == [2, 1]
