"""Parquet files and workbooks give what their CSV gives."""

import datetime
import io
import json
import sys
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from taskmix.files import source
from taskmix.state.errors import InputError
from tests.taskmix.files.reading import one_column, read

FRAME = pd.DataFrame(
    {
        "store": [7, 7, 8, 9],
        "price": [1.234, None, 2.5, 1e-7],
        "day": pd.to_datetime(["2024-01-31", "2024-02-01 06:00", "2024-02-02", "2024-02-03"], format="mixed"),
        "open": [True, False, True, True],
        "sales": [1.0, 2.0, None, 4.0],
    },
    index=[5, 3, 9, 1],
)


def saved(write, **options):
    write(file := io.BytesIO(), **options)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


FILES = {"parquet": saved(FRAME.to_parquet), "excel": saved(FRAME.to_excel)}


@pytest.mark.parametrize("kind", FILES)
def test_a_file_is_read_as_its_csv_whatever_its_name(kind):
    found, expected = read(FILES[kind], missing="fill"), read(FRAME.to_csv(), missing="fill")
    assert (found.ids, found.encoding.columns) == (["7", "8", "9"], expected.encoding.columns)
    assert found.tasks.x.tolist() == expected.tasks.x.tolist()
    assert (found.tasks.y.tolist(), found.queries.x.tolist()) == ([1, 2, 4], expected.queries.x.tolist())


@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=40)
@given(st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_a_damaged_file_is_read_or_refused_by_name(kind, share, piece, cut):
    data, place = FILES[kind], 5 + int(share * (len(FILES[kind]) - 5))
    damaged = data[:place] + (b"" if cut else piece + data[place + len(piece) :])
    try:
        assert np.isfinite(read(damaged).tasks.x).all()
    except InputError as error:
        assert damaged != data and str(error).startswith("in.csv")


def test_without_the_library_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install 'taskmix\[excel\]'"):
        read(FILES["excel"])


@pytest.mark.parametrize("kind", FILES)
def test_a_file_that_unpacks_beyond_reason_is_refused(kind, monkeypatch):
    monkeypatch.setattr(source, "FREE_EXPANSION_BYTES", 0)
    monkeypatch.setattr(source, "MAX_EXPANSION", 0.001)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(FILES[kind])


def test_a_zip_of_other_files_is_no_workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("sales.csv", FRAME.to_csv())
    with pytest.raises(InputError, match="zip archive"):
        read(file.getvalue())


def test_parquet_keeps_large_ids_and_names_nested_fields():
    table = pa.table({"store": [2**60, 2**60 + 1], "item": [{"price": 1.5}, {"price": 2}], "sales": [1, 2]})
    found = read(saved(lambda file: parquet.write_table(table, file)))
    assert (found.ids, found.encoding.feature_names) == ([str(2**60), str(2**60 + 1)], ["item.price"])


def test_the_sheet_with_the_columns_is_found_under_its_title_and_above_its_total(caplog):
    header, day = ["Store", "v", "day", "Sales"], datetime.date(2024, 1, 31)
    rows = [
        ["Sales by store"],
        [],
        header,
        ["a", 1.234, day, 1],
        [],
        ["b", "#N/A", 45323, "2"],
        ["Total", 0, 0, 3],
    ]
    data = workbook(notes=[["read me"]], march=rows, april=[header, ["c", 5, day, 9]])
    found = read(data, missing="fill", decimal="comma")
    assert (found.tasks.x.tolist(), found.tasks.y.tolist()) == ([[1.234, 19753], [1.234, 19754]], [1, 2])
    assert "sheet 'march' is read, not 'april'" in caplog.text
    assert "sheet 'march', row 7 starts with 'Total'" in caplog.text
    assert read(data, sheet="April").ids == ["c"]
    with pytest.raises(InputError, match="no sheet 'may', only 'Sheet', 'notes'"):
        read(data, sheet="may")


def test_date_serials_and_dates_stand_for_each_other_after_either_fit(caplog):
    dates, serials = ("2024-01-31", "2024-02-01 12:00"), ("45322", "45323.5")
    for first, later in ((dates, serials), (serials, dates)):
        fitted = one_column(*first)
        assert one_column(*later, known=fitted.encoding).tasks.x.tolist() == fitted.tasks.x.tolist()
    assert "'45322' is read as a spreadsheet's date, 2024-01-31" in caplog.text
    with pytest.raises(InputError, match="'2024' is not a date"):
        one_column("2024", known=one_column(*dates).encoding)


def test_ids_and_codes_are_equal_as_numbers_but_keep_their_leading_zeros(caplog):
    found = read("store,v,sales\n7,1,1\n7.0,1.0,2\n007,2,3\n", categories="v")
    assert (found.ids, found.encoding.columns[0].levels) == (["7", "007"], ["1", "2"])
    assert "'007' and '7' are read as different tasks" in caplog.text


def test_the_task_flag_repeats_and_its_variable_may_hold_a_space(command, monkeypatch, tmp_path):
    rows = [f"{n % 2},{n % 3},{n},{n * n % 7}" for n in range(30)]
    (tmp_path / "in.csv").write_text("\n".join(["sales area,store,v,sales", *rows, "1,2,5,"]))
    fitting = "fit", "in.csv", "--target", "sales", "--k", 1
    assert "from 6 tasks" in command(*fitting, "--task", "sales area", "--task", "store").out
    assert '"task_id":"1/2"' in command("predict", "model.json", "in.csv").out
    monkeypatch.setenv("TASKMIX_TASK", "sales area")
    assert "from 2 tasks" in command(*fitting).out


def test_json_lines_of_events_are_a_table_to_fit_and_to_predict(command, tmp_path):
    events = [
        {"store": 2**60 + n % 6, "item": {"price": n % 5 + 0.125}, "sales": n * n % 7} for n in range(30)
    ]
    events.append({"store": 2**60, "item": {"price": 1}})
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, events)))
    pd.json_normalize(events).to_csv(tmp_path / "in.csv", index=False)
    replies = []
    for name in ("in.jsonl", "in.csv"):
        assert "from 6 tasks" in command("fit", name, "--task", "store", "--target", "sales", "--k", 1).out
        replies.append(command("predict", "model.json", name).out)
    assert replies[0] == replies[1] and json.loads(replies[0].splitlines()[0])["prediction"]
    (tmp_path / "in.jsonl").write_text(json.dumps(events[0]) + "\n\n{")
    assert "in.jsonl, line 3: " in command("predict", "model.json", "in.jsonl").err


@pytest.mark.parametrize(
    ("out", "load"), [("out.parquet", pd.read_parquet), ("out.xlsx", partial(pd.read_excel, dtype=object))]
)
def test_predictions_are_written_with_numbers_as_numbers_and_text_as_text(out, load, command, tmp_path):
    rows = [f"00{n % 3},{n}.50,{n * n % 7}," for n in range(30)]
    (tmp_path / "in.csv").write_text("\n".join(["store,v,sales,note", *rows, "001,2.50,,=1+1"]))
    command("fit", "in.csv", "--task", "store", "--target", "sales", "--features", "v", "--k", 1)
    for name in (out, "out.csv"):
        assert command("predict", "model.json", "in.csv", "--out", name).status == 0
    (found,) = load(out).to_dict("records")
    assert (found["store"], found["v"], found["note"]) == ("001", 2.5, "=1+1")
    assert found["prediction"] == pytest.approx(pd.read_csv("out.csv")["prediction"].item())
