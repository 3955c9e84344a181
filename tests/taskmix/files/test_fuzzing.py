import csv
import io
from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from taskmix.files.options import TableOptions
from taskmix.files.training import read_training
from taskmix.state.errors import InputError
from tests.taskmix.files.reading import read, source_of

SAMPLES = [
    'Title\nstore;v;day;kind;sales\na;1.234,5 €;31/01/2024 10:00;"x;y";1\n'
    "b;(2);1 Feb 2024;z;\na;;2024-03;z;3\n",
    '{"task_id":"a","x":[[1,2]],"y":[3],"append":true}\n{"tasks":[{"task_id":"b","query":[[1e3,2]]}]}\n',
]
PIECES = [
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b";",
    b",",
    b".",
    b"-",
    b"e999",
    b"NaN",
    b"\xff\xfe",
    b"[",
    b"{",
    b"Total",
]
EDITS = st.tuples(st.integers(0, 110), st.integers(0, 6), st.sampled_from(PIECES) | st.binary(max_size=3))


def check_reading(data):
    """Any bytes give finite tasks or an InputError."""
    with suppress(InputError):
        tasks = read_training(source_of(data, "in"), TableOptions(task="store", target="sales")).tasks
        assert np.isfinite(tasks.x).all() and np.isfinite(tasks.y).all()
        assert tasks.offsets[-1] == len(tasks.x) == len(tasks.y)


@settings(max_examples=300)
@given(st.sampled_from(SAMPLES), st.sampled_from(["utf-8", "utf-16", "cp1252"]), st.lists(EDITS, max_size=4))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(sample, charset, edits):
    data = bytearray(sample.encode(charset))
    for start, length, piece in edits:
        data[start : start + length] = piece
    check_reading(bytes(data))


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
IDS = st.text(st.sampled_from("ab\"',;\t\n |é=#"), max_size=5).map(lambda text: f"<{text}>")


@given(
    st.lists(st.tuples(IDS, NUMBERS, NUMBERS), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.booleans(),
)
def test_what_a_csv_writer_wrote_is_read_back_exactly(rows, separator, comma):
    text = io.StringIO()
    written = [
        (name, *(repr(n).replace(".", "," if comma else ".") for n in numbers)) for name, *numbers in rows
    ]
    csv.writer(text, delimiter=separator).writerows([("store", "v", "sales"), *written])
    table = read(text.getvalue(), decimal="comma" if comma else "point")
    found = zip(
        [table.ids[task] for task in table.tasks.owner], table.tasks.x[:, 0], table.tasks.y, strict=True
    )
    assert sorted(found) == sorted(rows)
