from pathlib import Path

import msgpack
import numpy as np
import pytest

from taskmix.state.errors import InputError
from taskmix.state.tasks import Rows, Tasks
from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.packed import decode_packed, encode_packed
from taskmix.stream.wire.replies import decode_predictions
from tests.stream.wire.decoded import decode_all

FIXTURES = Path(__file__).parents[2] / "fixtures"
BATCH = (FIXTURES / "packed-batch-1.msgpack").read_bytes()
REPLY = (FIXTURES / "packed-reply-1.msgpack").read_bytes()


def changed(value, **fields):
    return msgpack.packb(msgpack.unpackb(value) | fields)


def counts(*values):
    return np.array(values, "<u4").tobytes()


def test_a_batch_of_layout_1_is_read_without_a_copy_and_written_the_same():
    found = decode_packed(BATCH)
    assert found.ids == ["a", "b"]
    assert (found.tasks.x.tolist(), found.tasks.y.tolist()) == ([[1, 2], [3, 4], [5, 6]], [7, 8, 9])
    assert (found.tasks.sizes.tolist(), found.queries.sizes.tolist()) == ([2, 1], [0, 1])
    assert found.queries.x.tolist() == [[10, 11]]
    for array in (found.tasks.x, found.tasks.y, found.queries.x):
        assert np.shares_memory(array, np.frombuffer(BATCH, np.uint8))
    assert encode_packed(found.ids, found.tasks, found.queries) == BATCH


def test_a_reply_of_layout_1_is_read():
    first, second = decode_predictions(REPLY)
    assert (first["task_id"], first["route"], first["component"], first["prediction"]) == (
        "a",
        "heavy",
        3,
        [],
    )
    assert second == {
        "task_id": "b",
        "model_version": 12,
        "route": "light",
        "component": 5,
        "probabilities": {"3": 0.25, "5": 0.75},
        "outlier": 0.125,
        "coefficients": [3, 4],
        "intercept": 6,
        "prediction": [80],
        "lower": [79],
        "upper": [81],
    }


def test_a_newer_or_damaged_reply_is_refused():
    with pytest.raises(InputError, match="upgrade taskmix"):
        decode_predictions(changed(REPLY, packed=2))
    for value in (changed(REPLY, lower=b""), changed(REPLY, heavy=b""), b"{}", b"[]", None):
        with pytest.raises(InputError, match="a reply is"):
            decode_predictions(value)


def test_float32_arrays_travel_in_half_the_bytes():
    x = np.arange(4000, dtype=np.float32).reshape(-1, 4)
    value = encode_packed(["a"], Tasks(x, np.array([0, 1000]), x[:, 0]), Rows(x, np.array([0, 1000])))
    found = decode_all([value])
    assert len(value) < 4 * 9000 + 200
    assert found.tasks.x.dtype == np.float64
    assert (found.tasks.x.tolist(), found.tasks.y.tolist()) == (x.tolist(), x[:, 0].tolist())


@pytest.mark.parametrize(
    ("fields", "reason", "said"),
    [
        ({"packed": 2, "x": "another layout"}, "bad_field", "upgrade taskmix"),
        ({"dtype": "object"}, "bad_field", "dtype"),
        ({"task_ids": ["a", ""]}, "bad_field", "task_ids[1]"),
        ({"task_ids": ["a"]}, "bad_shape", "rows has 8 bytes"),
        ({"y": b"short"}, "bad_shape", "y has 5 bytes"),
        ({"features": 3}, "bad_shape", "x has 48 bytes"),
        ({"features": 0, "x": b"", "query": b""}, "bad_shape", "features is 0"),
        ({"rows": counts(2**32 - 1, 4)}, "too_large", "rows in a task"),
    ],
)
def test_a_batch_whose_layout_is_wrong_is_refused_whole(fields, reason, said):
    (refusal,) = decode([changed(BATCH, **fields)]).refusals
    assert (refusal.reason, refusal.index) == (reason, -1)
    assert said in str(refusal)


def test_a_task_with_nan_is_refused_as_a_packed_batch_of_its_own():
    decoded = decode([BATCH, changed(BATCH, y=np.array([7, 8, np.nan], "<f8").tobytes())])
    assert [(one.message, str(one)[:21]) for one in decoded.refusals] == [(1, "tasks[1]: y[0] is NaN")]
    assert decoded.groups[0].ids == ["a", "b", "a"]
    alone = decode_packed(decoded.original(1, 1))
    assert (alone.ids, alone.tasks.x.tolist(), alone.queries.x.tolist()) == (["b"], [[5, 6]], [[10, 11]])
