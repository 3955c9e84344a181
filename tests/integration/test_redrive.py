import json

import msgspec
import pytest
from kafka.errors import KafkaError

from taskmix.state.errors import InputError
from taskmix.stream.kafka.client import redrive
from taskmix.stream.kafka.client.tail import Tail
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.wire.deadletters import dead_letter
from taskmix.stream.wire.refusals import Reason, Refusal
from tests.integration.commands import eventually, place, run


@pytest.fixture
def refuse(connection):
    """Send a task and dead-letter it, as a worker would."""
    ensure_topics(connection, 1, [Topic.DEAD_LETTER])
    producer, name = connection.producer(linger_ms=0), connection.topic(Topic.TASKS)

    def refuse(value, key=b"key", headers=(), part=None, index=-1, misplace=0):
        offset = producer.send(name, value, key, list(headers)).get().offset + misplace
        refusal = Refusal(Reason.BAD_SHAPE, 'y is "wrong"').at(0, index)
        letter = dead_letter(Record(name, 0, offset, 0, key, value, headers), part or value, refusal)
        producer.send(connection.topic(letter.topic), letter.value, letter.key, list(letter.headers)).get()

    yield refuse
    producer.close()


def tasks(connection, count):
    """The tasks topic, once a reader can see so many records of it."""
    with Tail(connection, Topic.TASKS) as tail:
        return eventually(lambda: len(found := list(tail.latest())) >= count and found)


def test_each_dead_letter_goes_back_once_as_its_sender_wrote_it(connection, refuse):
    headers = [("trace", b"1"), ("error", b"the sender's own")]
    refuse(b"first", headers=headers)
    refuse(None)
    assert run(place(connection), "redrive", "--dry-run").stdout.split()[:7] == [
        "Would",
        "take",
        "1",
        "dead",
        "letters",
        "1",
        "bad_shape",
    ]
    assert "Sent 1 dead letters back" in run(place(connection), "redrive").stdout
    assert "Sent 0 dead letters back" in run(place(connection), "redrive").stdout
    refuse(b"second")
    run(place(connection), "redrive")
    records = tasks(connection, 5)
    assert [record.value for record in records] == [b"first", None, b"first", b"second", b"second"]
    assert (records[2].key, list(records[2].headers)) == (b"key", headers)


def test_a_redrive_that_another_overtakes_sends_nothing_more(connection, refuse, monkeypatch):
    monkeypatch.setattr(redrive, "CHUNK_LETTERS", 2)
    for number in range(5):
        refuse(b"%d" % number)
    with redrive.redriving(connection) as first:
        chunks = first.send_back()
        assert next(chunks) == 2
        assert "Sent 3 dead" in run(place(connection), "redrive").stdout
        with pytest.raises(KafkaError):
            next(chunks)
    assert [record.value for record in tasks(connection, 10)[5:]] == [b"0", b"1", b"2", b"3", b"4"]


def test_a_cut_letter_goes_back_whole_or_not_at_all(connection, refuse):
    whole = json.dumps({"task_id": "big", "note": "n" * 1_010_000}).encode()
    refuse(whole)
    refuse(b'{"tasks": [{"task_id": "fine"}, %s]}' % whole, part=whole, index=1)
    refuse(whole, misplace=1000)
    result = run(place(connection), "redrive")
    assert "Sent 2 dead" in result.stdout
    assert "offset 2 is cut, and its original is gone" in result.stderr
    assert [record.value == whole for record in tasks(connection, 5)[3:]] == [True, True]


def test_letters_taken_into_a_file_are_ready_to_mend_and_are_not_sent_later(connection, refuse, tmp_path):
    task, file = {"task_id": "a", "x": [[1.0]], "y": [1.0, 2.0]}, tmp_path / "mend.jsonl"
    refuse(json.dumps(task, indent=2).encode())
    refuse(msgspec.msgpack.encode(task), key=b"\xff")
    shown = [
        json.loads(line)
        for line in run(place(connection), "watch", "dead-letter", "--so-far").stdout.splitlines()
    ]
    assert [(line["key"], line["offset"], json.loads(line["value"])) for line in shown] == [
        ("key", 0, task),
        (r"\xff", 1, task),
    ]
    run(place(connection), "redrive", "--out", file)
    assert list(map(json.loads, file.read_text().splitlines())) == [{"error": 'y is "wrong"', **task}] * 2
    with pytest.raises(InputError, match="exists"):
        run(place(connection), "redrive", "--out", file)
    assert "Sent 0 dead" in run(place(connection), "redrive").stdout
