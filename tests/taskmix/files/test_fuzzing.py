import csv
import io
import json

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from taskmix.files.options import TableOptions
from taskmix.files.tasks import read_training
from taskmix.state.errors import InputError
from tests.taskmix.files.reading import read, source_of

# Each file, and its labels.
SAMPLES = {
    'Title\nstore;v;day;kind;sales\na;1.234,5 €;31/01/2024 10:00;"x;y";1\n'
    "b;(2);1 Feb 2024;z;\na;;2024-03;z;3\n": [1],
    '{"task_id":"a","x":[[1,2]],"y":[3],"append":true}\n{"tasks":[{"task_id":"b","query":[[1e3,2]]}]}\n': [3],
}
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
CHARSETS = st.sampled_from(["utf-8", "utf-16", "cp1252"])
EDITS = st.tuples(st.integers(0, 110), st.integers(0, 6), st.sampled_from(PIECES) | st.binary(max_size=3))


def read_or_refuse(data):
    """Any bytes give finite tasks, or an InputError that names the file."""
    try:
        tasks = read_training(source_of(data, "<in>"), TableOptions(task=("store",), target="sales")).tasks
    except InputError as error:
        assert str(error).startswith("<in>")
        return None
    assert np.isfinite(tasks.x).all() and np.isfinite(tasks.y).all()
    assert tasks.offsets[-1] == len(tasks.x) == len(tasks.y)
    return tasks


def damaged(data, edits):
    data = bytearray(data)
    for start, length, piece in edits:
        data[start : start + length] = piece
    return bytes(data)


@settings(max_examples=300)
@given(st.sampled_from(list(SAMPLES)), CHARSETS, st.lists(EDITS, max_size=4))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(sample, charset, edits):
    tasks = read_or_refuse(damaged(sample.encode(charset), edits))
    if not edits:
        assert tasks.y.tolist() == SAMPLES[sample]


@given(st.lists(EDITS, min_size=1, max_size=4), st.sampled_from(list(SAMPLES)))
def test_damage_to_a_text_that_is_no_data_changes_nothing(edits, sample):
    note = damaged(b"a remark of no importance", edits).decode("latin-1")
    if sample.startswith("{"):
        noted = sample.replace("{", f'{{"note":{json.dumps(note)},', 1)
    else:
        noted = sample.replace("Title", 'Title;"' + note.replace('"', '""') + '"')
    found, clean = read_or_refuse(noted.encode()), read_or_refuse(sample.encode())
    assert (found.x.tolist(), found.y.tolist()) == (clean.x.tolist(), SAMPLES[sample])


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
