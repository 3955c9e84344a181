import codecs

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from taskmix.state.errors import InputError
from taskmix.stream.wire.codec import Form
from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.refusals import Refusal
from tests.stream.wire.decoded import decode_all
from tests.stream.wire.encoded import encode_batch, encode_task
from tests.stream.working import as_json, as_msgpack

GOOD = {"task_id": "good", "x": [[1.5, 2.5], [3.5, 4.5]], "y": [5.5, 6.5], "query": [[7.5, 8.5]]}
NAN, INFINITY = float("nan"), float("inf")

both_encodings = pytest.mark.parametrize("encode", [as_json, as_msgpack], ids=["json", "msgpack"])


@st.composite
def tasks_of_one_width(draw):
    # Around 16, where msgpack's array headers change size. Large integers take nine bytes, like floats.
    features = draw(st.sampled_from([1, 2, 15, 16]))
    floats = st.floats(allow_nan=False, allow_infinity=False)
    number = draw(st.sampled_from([floats, floats | st.integers(2**40, 2**63), st.integers(-200, 200)]))
    row = st.lists(number, min_size=1, max_size=3).map(lambda values: (values * features)[:features])
    rows = st.tuples(st.lists(row, max_size=2), st.sampled_from([1, 8])).map(lambda pair: pair[0] * pair[1])
    drawn = draw(st.lists(st.tuples(st.text(min_size=1, max_size=3), rows, rows), min_size=1, max_size=3))
    return features, [{"task_id": name, "x": x, "y": [r[0] for r in x], "query": q} for name, x, q in drawn]


@given(tasks_of_one_width())
def test_every_form_of_message_decodes_to_the_numbers_that_were_sent(drawn):
    features, tasks = drawn
    for values in (
        [as_json(task) for task in tasks],
        [as_msgpack(task) for task in tasks],
        *([encode_batch(tasks, encoding)] for encoding in Form),
    ):
        found = decode_all(values, features)
        assert found.ids == [task["task_id"] for task in tasks]
        assert found.tasks.x.tolist() == [list(map(float, row)) for task in tasks for row in task["x"]]
        assert found.tasks.y.tolist() == [float(label) for task in tasks for label in task["y"]]
        assert found.queries.x.tolist() == [list(map(float, row)) for task in tasks for row in task["query"]]
        assert found.tasks.sizes.tolist() == [len(task["y"]) for task in tasks]
        assert found.queries.sizes.tolist() == [len(task["query"]) for task in tasks]


@pytest.mark.parametrize(
    "value",
    [
        msgpack.packb(GOOD, use_single_float=True),
        as_msgpack(GOOD).replace(b"\xa1y\x92", b"\xa1y\xdd\x00\x00\x00\x02"),
        as_msgpack(GOOD).replace(b"\xa5query\x91\x92", b"\xa5query\x91\xdc\x00\x02"),
        as_msgpack(dict(reversed(GOOD.items())) | {"note": {"x": [b"?"]}, "packed": True}),
        codecs.BOM_UTF8 + b" \n" + as_json(GOOD) + b"\r\n",
        as_json(GOOD | {"note": [NAN, -INFINITY], "append": None}),
    ],
    ids=["float32", "long header", "long row header", "other fields", "byte-order mark", "NaN elsewhere"],
)
def test_other_spellings_of_a_task_mean_the_same(value):
    found = decode_all([value])
    assert (found.tasks.x.tolist(), found.tasks.y.tolist()) == (GOOD["x"], GOOD["y"])
    assert found.queries.x.tolist() == GOOD["query"]


@both_encodings
@pytest.mark.parametrize(
    ("change", "reason", "place"),
    [
        ({"task_id": None}, "bad_field", "task_id is missing"),
        ({"task_id": ""}, "bad_field", "task_id"),
        ({"task_id": 1.5}, "bad_field", "task_id"),
        ({"append": "yes"}, "bad_field", "append"),
        ({"tasks": []}, "bad_field", "both task_id and tasks"),
        ({"x": [[1.5, 2.5], [3.5, "4"]]}, "bad_field", "x[1][1]"),
        ({"x": [[1.5, 2.5], ["8 chars.", 4.5]]}, "bad_field", "x[1][0]"),  # as long as a float
        ({"y": [5.5, "8 chars."]}, "bad_field", "y[1]"),
        ({"y": [None, 6.5]}, "bad_field", "y[0]"),
        ({"query": [[True, 1.5]]}, "bad_field", "query[0][0]"),
        ({"x": [1.5, 2.5]}, "bad_shape", "x[0]"),
        ({"x": "rows"}, "bad_shape", "x:"),
        ({"y": [[5.5], [6.5]]}, "bad_shape", "y[0]"),
        ({"y": [5.5]}, "bad_shape", "x has 2 rows but y has 1"),
        ({"y": None}, "bad_shape", "x has 2 rows but y has 0"),
        ({"x": [[1.5, 2.5], [3.5]]}, "bad_shape", "x[1] has 1 features but x[0] has 2"),
        ({"query": [[1.5], [2.5, 3.5, 4.5]]}, "bad_shape", "query[0] has 1"),  # as long as two good rows
        ({"x": [[], []], "query": []}, "bad_shape", "x[0] has no features"),
        ({"x": [[1.5, 2.5], [NAN, NAN]]}, "not_finite", "x[1][0]"),
        ({"y": [5.5, INFINITY]}, "not_finite", "y[1]"),
        ({"query": [[7.5, -INFINITY]]}, "not_finite", "query[0][1]"),
    ],
)
def test_a_bad_task_is_refused_with_its_place_and_spoils_no_other(encode, change, reason, place):
    bad = GOOD | change
    decoded = decode([encode(GOOD), encode(bad), encode({"tasks": [GOOD, bad, GOOD]})])

    refusals = sorted(decoded.refusals, key=lambda refusal: refusal.message)
    assert [(one.message, one.reason) for one in refusals] == [(1, reason), (2, reason)]
    assert all(place in str(one) for one in refusals)
    assert str(refusals[1]).startswith("tasks[1]: ")
    assert decoded.original(2, 1) == encode(bad)
    (group,) = decoded.groups
    assert (group.messages.tolist(), group.indices.tolist()) == ([0, 2, 2], [-1, 0, 2])
    assert (group.tasks.x.tolist(), group.tasks.y.tolist()) == (3 * GOOD["x"], 3 * GOOD["y"])


@pytest.mark.parametrize(
    ("value", "reason", "said"),
    [
        (None, "empty", "tombstone"),
        (b"", "empty", "empty"),
        (b"hello", "undecodable", "byte 0"),
        (b'{"z": [[NaN]], oops}', "undecodable", "byte 15"),
        (b'{"task_id": "\xff"}', "undecodable", "UTF-8"),
        (b"\x81\xa7task_id\xa1\xff", "undecodable", "UTF-8"),
        (as_json(GOOD)[:-5], "undecodable", "truncated"),
        (as_msgpack(GOOD)[:-5], "undecodable", "truncated"),
        (as_msgpack(GOOD) * 2, "undecodable", "trailing"),
        (as_json([GOOD]), "bad_field", "expected object"),
        (b'{"task_id": "a", "query": [[1e999]]}', "not_finite", "query[0][0]"),
        (as_json({"tasks": [GOOD], "append": True}), "append_in_batch", "by itself"),
    ],
)
def test_a_value_that_holds_no_task_is_refused_once(value, reason, said):
    decoded = decode([value])
    assert [refusal.reason for refusal in decoded.refusals] == [reason]
    assert said in str(decoded.refusals[0])
    assert not decoded.groups


@both_encodings
def test_a_batch_holds_only_plain_tasks(encode):
    members = [GOOD | {"append": True}, GOOD | {"forget": True}, {"tasks": [GOOD]}, 7, GOOD]
    decoded = decode([encode({"tasks": members})])
    assert [one.reason for one in decoded.refusals] == 2 * ["append_in_batch"] + 2 * ["bad_field"]
    assert decoded.groups[0].indices.tolist() == [4]


def test_the_words_for_nan_and_infinity_stay_text_inside_strings():
    task = GOOD | {"task_id": "NaN and Infinity", "note": NAN}
    assert decode_all([as_json(task), as_json({"tasks": [task]})]).ids == 2 * ["NaN and Infinity"]


@both_encodings
def test_a_task_needs_only_an_id_which_may_be_an_integer(encode):
    found = decode_all([encode({"task_id": 17}), encode(GOOD)])
    assert (found.ids, found.features, found.tasks.sizes.tolist()) == (["17", "good"], 2, [0, 2])


def test_decoding_all_names_the_first_message_that_is_wrong():
    narrow = as_json({"task_id": "narrow", "query": [[1]]})
    with pytest.raises(Refusal, match="have 1 features, but the expected number is 2") as raised:
        decode_all([as_json(GOOD), narrow, b"?"])
    assert raised.value.message == 1


@pytest.mark.parametrize("encoding", Form)
def test_arrays_can_be_encoded_and_other_objects_are_refused(encoding):
    task = {"task_id": np.str_("a"), "x": np.eye(2), "y": [np.float32(0.5), np.int64(2)]}
    found = decode_all([encode_task(task, encoding)])
    assert (found.ids, found.tasks.x.tolist(), found.tasks.y.tolist()) == (["a"], [[1, 0], [0, 1]], [0.5, 2])
    with pytest.raises(InputError, match="use text"):
        encode_task({"task_id": object()}, encoding)
