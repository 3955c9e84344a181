"""Files of events, as people save them."""

import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from taskmix.files.messages import read_events
from taskmix.files.options import TableOptions
from taskmix.files.source import Source, open_source, read_lines
from taskmix.stream.settings import EventOptions

TEXTS = st.text('{}[]",\\ \né', max_size=6)
VALUES = st.recursive(
    TEXTS | st.integers() | st.none(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXTS, inner, max_size=2),
    max_leaves=4,
)


@given(
    st.lists(st.dictionaries(TEXTS, VALUES, min_size=1, max_size=3), min_size=1, max_size=4),
    st.booleans(),
    st.integers(1, 40),
)
def test_arrays_and_indented_objects_give_their_events_however_the_blocks_fall(events, is_array, size):
    text = (
        json.dumps(events, indent=2) if is_array else "\r\n".join(json.dumps(one, indent=1) for one in events)
    )
    data = text.encode()
    source = Source("events", data, (data[at : at + size] for at in range(0, len(data), size)))
    found = list(read_lines(source))
    assert not source.is_table and [json.loads(value) for _, value in found] == events
    starts = [number for number, line in enumerate(text.splitlines(), 1) if line == "  " * is_array + "{"]
    assert [number for number, _ in found] == starts


def test_what_is_no_object_in_an_array_is_passed_on_to_be_refused():
    data = b'[{"a": 1},\n7, {"b":\n'
    assert list(read_lines(Source("events", data, iter([data])))) == [
        (1, b'{"a": 1}'),
        (2, b"7"),
        (2, b'{"b": '),
    ]


@pytest.mark.parametrize(
    ("days", "order", "first"),
    [
        (["05/01/2026", "25/01/2026"], None, "2026-01-05"),
        (["05/01/2026", "01/25/2026"], None, "2026-05-01"),
        (["05.01.2026"], None, "2026-01-05"),
        (["05/01/2026"], "mdy", "2026-05-01"),
        (["05/01/2026", "06/01/2026"], None, "05/01/2026"),
    ],
)
def test_later_dates_settle_the_order_of_earlier_ones(days, order, first, tmp_path):
    (path := tmp_path / "events.jsonl").write_text(
        "".join(f'{{"id": 1{"0" * 30}, "at": "{day}"}}\n' for day in days) + "bad"
    )
    *events, (_, bad) = read_events(open_source(path), TableOptions(date_order=order), EventOptions())
    assert (json.loads(events[0][1]), len(events), bad) == ({"id": 10**30, "at": first}, len(days), b"bad")


def test_the_library_and_the_commands_on_files_load_without_fcntl():
    names = ["offline", "simulate", "replay"]
    modules = ", ".join(
        ["taskmix.api", "taskmix.learner", *(f"taskmix.cli.commands.{name}" for name in names)]
    )
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.modules['fcntl'] = None; import {modules}"], check=True
    )


def test_a_misspelt_task_is_named_beside_the_fields_that_are_there(command, tmp_path):
    (path := tmp_path / "in.jsonl").write_text('{"store": 1, "units": 2}\n' * 9)
    outcome = command("fit", path, "--task", "stor", "--target", "units")
    assert outcome.status == 2 and "'stor'" in outcome.err and "'store'" in outcome.err
    assert "task_id" not in outcome.err
