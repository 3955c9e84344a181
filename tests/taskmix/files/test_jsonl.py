import gzip
import json
import tracemalloc

import pytest

from taskmix.files import tasks as task_files
from taskmix.files.messages import read_messages
from taskmix.files.options import TableOptions
from taskmix.files.source import FREE_EXPANSION_BYTES, open_source, read_lines
from taskmix.files.tasks import read_training
from taskmix.state.errors import InputError
from tests.taskmix.files.reading import source_of


def task(name, *labels, features=1, **fields):
    return {"task_id": name, "x": [[label] * features for label in labels], "y": labels, **fields}


def text_of(*messages):
    return "".join((m if isinstance(m, str) else json.dumps(m, ensure_ascii=False)) + "\n" for m in messages)


def labels_of(data, skip_bad=False):
    tasks = read_training(source_of(data, "in.jsonl"), TableOptions(), skip_bad).tasks
    assert tasks.x[:, 0].tolist() == tasks.y.tolist()
    return [tasks.y[tasks.owner == number].tolist() for number in range(len(tasks))]


@pytest.mark.parametrize("block", [1, 2, 7, 1000])
@pytest.mark.parametrize("charset", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_and_their_numbers_do_not_depend_on_blocks_encoding_or_line_ends(block, charset, end):
    data = end.join(['{"é\u2028"}', "", "  ", "{2} ", "{3}"]).encode(charset)
    found = list(read_lines(source_of(data, block=block)))
    assert found == [(1, '{"é\u2028"}'.encode()), (4, b"{2}"), (5, b"{3}")]


@pytest.mark.parametrize("batch_lines", [1, 1000])
def test_batches_appends_and_forgets_mean_what_they_do_to_the_service(batch_lines, monkeypatch):
    monkeypatch.setattr(task_files, "_BATCH_LINES", batch_lines)
    data = text_of(
        task("no rows"),
        task("grows", 1, append=True),
        {"tasks": [task("a", 2, 3), task("gone", 4)]},
        task("restarts", 5, append=True),
        task("grows", 6, append=True),
        task("gone", forget=True),
        task("restarts", 7, forget=True, append=True),
        task("restarts", 8, append=True),
    )
    assert labels_of(data) == [[1, 6], [2, 3], [7, 8]]


@pytest.mark.parametrize(
    ("messages", "message"),
    [
        (
            [task("a", 1, features=3), task("b", 2), task("c", 3)],
            "line 1: .* 3 features, but most tasks .* 1",
        ),
        ([task("a", 1), "", task("b", float("nan"))], r"line 3: x\[0\]\[0\] is NaN"),
        ([{"tasks": [task("a", 1), {"x": []}]}], r"line 1: tasks\[1\]: task_id is missing"),
        ([task("a", 1), '{"task_id": "b", "x": [[1'], "line 2: .*truncated"),
        (["[", task("a", 1), ",", task("b", float("nan")), "]"], r"line 4: x\[0\]\[0\] is NaN"),
        ([task("a", 1), "[", task("b", 1), "]"], "line 2: the file is JSON, not JSON Lines"),
        ([task("a")], "has no labelled row"),
        ([""], "is empty"),
    ],
)
def test_an_error_names_the_file_and_the_line(messages, message):
    with pytest.raises(InputError, match=f"in.jsonl.*{message}"):
        labels_of(text_of(*messages))


def test_bad_lines_can_be_skipped_aloud(caplog):
    data = text_of(task("stray", 1, features=2), "oops", task("a", 2), {"tasks": [{}, task("b", 3)]})
    assert labels_of(data, skip_bad=True) == [[2], [3]]
    assert "line 2" in caplog.text and "skipped 3 " in caplog.text


def test_a_table_becomes_one_message_a_task(tmp_path):
    (path := tmp_path / "no suffix").write_bytes(gzip.compress(b"g,v,y\na,1,2\nb,3,\na,5,6\n"))
    messages, encoding = read_messages(open_source(path), TableOptions(task=("g",), target="y"), None)
    assert [(line, json.loads(value)) for line, value in messages] == [
        (2, {"task_id": "a", "x": [[1], [5]], "y": [2, 6]}),
        (3, {"task_id": "b", "x": [], "y": [], "query": [[3]]}),
    ]
    assert encoding.columns[0].name == "v"


@pytest.mark.parametrize(
    ("name", "filler", "message"),
    [
        ("in.csv.gz", b"1,2\n", "unpacks to more than"),
        ("in.csv.gz", b"1,2,", "line 1 is longer than"),
        ("in.jsonl.gz", b"1111", "line 1 is longer than"),
    ],
)
def test_a_small_file_that_unpacks_to_gigabytes_is_refused_in_little_memory(name, filler, message, tmp_path):
    (path := tmp_path / name).write_bytes(gzip.compress(filler * 2**20) * 1000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_training(open_source(path), TableOptions(task=("a",), target="b"))
        assert tracemalloc.get_traced_memory()[1] < 1.5 * FREE_EXPANSION_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(text_of(task("a", 1)).encode())[:-12], "damaged or cut-off gzip"),
        (b"\xd0\xcf\x11\xe0 and so on", "Excel workbook: save it as plain .xlsx"),
        (b"a,b\n1,2\n", "--task COLUMN --target COLUMN"),
    ],
    ids=["cut off", "workbook", "table without flags"],
)
def test_a_file_of_another_kind_is_named_for_what_it_is(data, message, tmp_path):
    (path := tmp_path / "in").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_training(open_source(path), TableOptions())
