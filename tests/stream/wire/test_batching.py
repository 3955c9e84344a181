import json

import msgspec
import numpy as np
import pytest

from taskmix.state.errors import InputError
from taskmix.stream.records.topics import MAX_RECORD_BYTES
from taskmix.stream.wire.batching import Poster, as_text
from taskmix.stream.wire.decoding import decode
from tests.stream.wire.decoded import decode_all
from tests.stream.wire.encoded import encode_batch


def task(name, **fields):
    return {"task_id": name, "x": [[1.5, 2.0]], "y": [3.0], "query": [[4.0, 0.1]], **fields}


def post(tasks, *form):
    poster = Poster(*form)
    values = [item if isinstance(item, bytes) else json.dumps(item).encode() for item in tasks]
    return [message for place, value in enumerate(values) for message in poster.add(place, value)] + [
        *poster.drain()
    ]


@pytest.mark.parametrize(
    ("encoding", "batch", "sizes"),
    [
        ("json", None, [1] * 5),
        ("msgpack", None, [1] * 5),
        ("json", 2, [2, 2, 1]),
        ("msgpack", 3, [3, 2]),
        ("packed", None, [5]),
        ("packed", 1, [1] * 5),
    ],
)
def test_every_form_carries_the_same_tasks(encoding, batch, sizes):
    messages = post([task(f"é{n}", y=[n / 3]) for n in range(5)], encoding, batch)
    values = [message.value for message in messages]
    assert [message.tasks for message in messages] == sizes
    assert set(decode(values).forms.values()) == {encoding}
    requests = decode_all(values)
    assert requests.ids == [f"é{n}" for n in range(5)]
    assert requests.tasks.y.tolist() == [n / 3 for n in range(5)]
    assert requests.queries.x.tolist() == [[4.0, 0.1]] * 5


@pytest.mark.parametrize("form", [("json", None), ("json", 10), ("packed", None)])
def test_appends_and_forgets_travel_alone_in_order_with_their_id_as_key(form):
    tasks = [task("é", append=True), task("plain"), task(7, append=True), {"task_id": "é", "forget": True}]
    alone = [message for message in post(tasks, *form) if message.place != 1]
    assert [message.key for message in alone] == ["é".encode(), b"7", "é".encode()]
    assert decode_all([message.value for message in alone]).append.tolist() == [True, True, False]


@pytest.mark.parametrize("form", [("json", 10), ("msgpack", 10), ("packed", None)])
def test_a_bad_task_is_sent_all_the_same_and_spoils_no_other(form):
    bad = [b'{"task_id": "cut', task("nan", y=[np.nan]), task("ragged", y=[1, 2]), b"[1]", {"x": []}]
    messages = post([task("a"), *bad, task("wider", x=[[1, 2, 3]], query=[]), {"tasks": [task("b")]}], *form)
    decoded = decode([message.value for message in messages])
    assert sorted(name for group in decoded.groups for name in group.ids) == ["a", "b", "wider"]
    assert len(decoded.refusals) == len(bad)
    assert sum(message.tasks for message in messages) == len(bad) + 3
    assert next(message for message in messages if message.place == 1).problem


@pytest.mark.parametrize("encoding", ["json", "msgpack", "packed"])
def test_a_batch_never_outgrows_a_record_even_when_packing_inflates_it(encoding):
    tasks = [task(str(n), x=[[0] * 500] * 40, y=[0] * 40, query=[]) for n in range(60)]
    messages = post(tasks, encoding, 1000)
    assert max(len(message.value) for message in messages) <= MAX_RECORD_BYTES
    assert decode_all([message.value for message in messages]).ids == [str(n) for n in range(60)]


@pytest.mark.parametrize("form", [("xml", None), ("json", 0), ("packed", 10_001)])
def test_an_impossible_form_is_refused(form):
    with pytest.raises(InputError, match="use "):
        Poster(*form)


def test_any_message_can_be_read_as_text():
    assert json.loads(as_text(msgspec.msgpack.encode(task("a")))) == task("a")
    assert json.loads(as_text(encode_batch([task("a")], "packed"))) == task("a")
    assert json.loads(as_text(encode_batch([task("a"), task("b")], "packed"))) == {
        "tasks": [task("a"), task("b")]
    }
    assert as_text(msgspec.msgpack.encode({"y": [float("nan")]})) == '{"y": [NaN]}'
    assert as_text(b"\x81\xff oops") == r"\x81\xff oops"
