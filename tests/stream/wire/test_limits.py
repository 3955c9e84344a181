"""Run as a script, this file hands a worker huge messages under caps on memory and processor time."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.stream.wire import refusals as limits
from taskmix.stream.wire.codec import Form
from tests.stream.wire.decoded import decode_all
from tests.stream.wire.encoded import encode_batch, encode_task
from tests.stream.working import letters_in, new_worker, record

MEMORY_CAP = 400 * 2**20  # beyond what the imports take
SECONDS_CAP = 20
FULL = limits.MAX_MESSAGE_BYTES - 100


def array(length, item):
    return b"\xdd" + length.to_bytes(4) + item * length


def task(field, content):
    return b"\x82\xa7task_id\xa1a" + msgpack.packb(field) + content


def json_task(field, item, length):
    return b'{"task_id":"a","%s":[%s%s]}' % (field, (item + b",") * (length - 1), item)


def packed(ids, rows, features):
    counts = np.full(ids, rows, "<u4").tobytes()
    arrays = {"rows": counts, "queries": counts, "x": b"", "y": b"", "query": b""}
    return msgpack.packb({"packed": 1, "task_ids": ["a"] * ids, "features": features, **arrays})


OVERSIZED = {
    "bytes": lambda: b"{" + b" " * limits.MAX_MESSAGE_BYTES,
    "id": lambda: msgpack.packb({"task_id": "a" * (limits.MAX_ID_CHARACTERS + 1)}),
    "features": lambda: task("query", array(1, array(limits.MAX_FEATURES + 1, msgpack.packb(1.0)))),
    "json features": lambda: json_task(b"x", b"[" + b"1," * limits.MAX_FEATURES + b"1]", 1),
    "rows": lambda: task("query", array(limits.MAX_ROWS + 1, msgpack.packb([1.0]))),
    "empty rows": lambda: task("x", array(FULL, b"\x90")),
    "json rows": lambda: json_task(b"x", b"[]", limits.MAX_NUMBERS),
    "labels": lambda: task("y", array(FULL, b"\x01")),
    "numbers": lambda: task("query", array(FULL // 1005, array(1000, b"\x01"))),
    "json numbers": lambda: json_task(b"query", b"[" + b"1," * 999 + b"1]", FULL // 2002),
    "numbers in a batch": lambda: (
        b"\x81\xa5tasks" + array(160, task("query", array(100, array(1000, b"\x01"))))
    ),
    "tasks": lambda: b"\x81\xa5tasks" + array(FULL, b"\x80"),
    "json tasks": lambda: b'{"tasks":[' + b"{}," * limits.MAX_BATCH_TASKS + b"{}]}",
    "nesting": lambda: task("note", b"\x91" * FULL + b"\x01"),
    "json nesting": lambda: b'{"note":' + b"[" * FULL,
    "nesting after NaN": lambda: b'{"a":NaN,"note":' + b'{"a":' * 100_000,
    "announced rows": lambda: task("x", b"\xdd\xff\xff\xff\xff"),
    "announced packed rows": lambda: packed(10_000, 100_000, 1_024),
    "announced packed features": lambda: packed(10_000, 0, 1_024),
}


LARGEST = {
    "long": lambda: (
        b"\x84\xa7task_id\xa1a"
        + (b"\xa1x" + array(limits.MAX_ROWS, b"\x92\x01\x02") + b"\xa1y" + array(limits.MAX_ROWS, b"\x03"))
        + (b"\xa5query" + array(limits.MAX_SERVED_QUERIES, b"\x92\x01\x02"))
    ),
    "many": lambda: (
        b"\x81\xa5tasks" + array(limits.MAX_BATCH_TASKS, task("query", array(1, b"\x92\x01\x02")))
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_oversized_messages_are_refused_and_the_largest_answered_within_a_cap_on_memory_and_time():
    run = subprocess.run(
        [sys.executable, "-m", "tests.stream.wire.test_limits"],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    expected = {name: ["too_large"] for name in OVERSIZED} | {"announced rows": ["undecodable"]}
    assert json.loads(run.stdout) == expected | {name: [] for name in LARGEST}


@pytest.mark.parametrize("encoding", Form)
def test_messages_at_the_limits_are_read(encoding):
    wide = {"task_id": "w" * limits.MAX_ID_CHARACTERS, "query": np.ones((2, limits.MAX_FEATURES))}
    long = {"task_id": "long", "x": np.ones((limits.MAX_ROWS, 1)), "y": np.ones(limits.MAX_ROWS)}
    nested = {"task_id": "deep", "note": json.loads("[" * 100 + "]" * 100)}
    assert decode_all([encode_task(wide, encoding)]).features == limits.MAX_FEATURES
    assert decode_all([encode_task(long, encoding)]).tasks.sizes.tolist() == [limits.MAX_ROWS]
    assert decode_all([encode_task(nested, encoding)]).ids == ["deep"]
    many = encode_batch([{"task_id": "a"}] * limits.MAX_BATCH_TASKS, encoding)
    assert len(decode_all([many])) == limits.MAX_BATCH_TASKS


if __name__ == "__main__":
    worker = new_worker(World(2, 4, spread=0.5).model())
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + MEMORY_CAP,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS_CAP,) * 2)
    reasons = {
        name: [letter.reason for letter in letters_in(worker.process([record(make())], 0))]
        for name, make in (OVERSIZED | LARGEST).items()
    }
    print(json.dumps(reasons))
