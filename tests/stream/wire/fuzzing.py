"""What must hold for any bytes at all.

With atheris installed, `python -m tests.stream.wire.fuzzing -runs=100000` searches for bytes that break it.
"""

import json
import sys
import tempfile
from pathlib import Path

import msgpack

TASK = {"task_id": "a", "x": [[1.5, 2.5], [3.5, 4.5]], "y": [5.5, 6.5], "query": [[7.5, 8.5]]}
MESSAGES = [TASK, TASK | {"append": True}, {"tasks": [TASK, TASK | {"y": [float("nan"), 2**60]}]}]
SEEDS = [
    *(json.dumps(message).encode() for message in MESSAGES),
    *(msgpack.packb(message) for message in MESSAGES),
    (Path(__file__).parents[2] / "fixtures" / "packed-batch-1.msgpack").read_bytes(),
]


def plainly_decoded(value):
    """None if a plain decoder fails, as it may in a field that we skip."""
    try:
        return json.loads(value.decode()) if value.startswith(b"{") else msgpack.unpackb(value)
    except (ValueError, TypeError):
        return None


def is_sound(task):
    """Whether it has the form of TASK, with any id and any numbers of an ordinary size."""

    def alike(found, wanted):
        if isinstance(wanted, list):
            return isinstance(found, list) and len(found) == len(wanted) and all(map(alike, found, wanted))
        if isinstance(wanted, str):
            return isinstance(found, str) and found.isalnum()
        return type(found) in (int, float) and abs(found) < 1e9

    return (
        isinstance(task, dict) and set(task) == set(TASK) and all(alike(task[key], TASK[key]) for key in TASK)
    )


def check(value, model):
    """Each task gets one answer or dead letter, is read as a plain decoder reads it, and harms no other.

    Returns the number of answers. A task that is plainly sound must get one.
    """
    from taskmix.stream.wire.decoding import decode
    from tests.stream.working import letters_in, new_worker, predictions_in, record

    worker = new_worker(model)
    outgoing = worker.process(
        [record(SEEDS[3], b"before"), record(value, b"a"), record(SEEDS[3], b"after")], 0
    )
    own = [one for one in outgoing if one.key == b"a"]
    before, after = predictions_in(one for one in outgoing if one.key != b"a")
    assert abs(before["prediction"][0] - after["prediction"][0]) < 1e-9

    decoded = decode([value])
    tasks = len(decoded.batches[0]) if decoded.batches else 1
    assert own
    assert len(predictions_in(own)) + len(letters_in(own)) == tasks
    assert all(letter.reason != "internal" for letter in letters_in(own))
    assert worker.flush(0)[1].unlearned_tasks == 0

    plain = plainly_decoded(value)
    if is_sound(plain):
        assert not letters_in(own)
    if decoded.groups and not decoded.batches and plain is not None:
        (found,) = decoded.groups
        assert found.tasks.x.tolist() == [list(map(float, row)) for row in plain.get("x") or []]
        assert found.tasks.y.tolist() == list(map(float, plain.get("y") or []))
        assert found.queries.x.tolist() == [list(map(float, row)) for row in plain.get("query") or []]
    return len(predictions_in(own))


def main():
    import atheris

    with atheris.instrument_imports(include=["taskmix"]):
        import taskmix.stream.worker.worker  # noqa: F401
    from taskmix.simulation.world import World

    models = [None, World(2, 2).model(), World(2, 2, spread=0.5).model()]
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS):
            (Path(corpus) / str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], lambda value: check(value, models[sum(value) % len(models)]))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
