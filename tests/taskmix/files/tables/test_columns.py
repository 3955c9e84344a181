import json
from pathlib import Path

import pytest

from taskmix.state.errors import InputError
from taskmix.state.features.encoding import MAX_LEVELS
from taskmix.state.storage.model_file import read_encoding, stored_encoding
from tests.taskmix.files.reading import one_column, read

STORED = json.loads((Path(__file__).parents[3] / "fixtures/table-encoding-1.json").read_text("utf-8"))
KNOWN = read_encoding(STORED)
GAPS = "store,price,sales\na,1,10\na,NA,20\nb,3,30\nb,,\nb,#DIV/0!,50\n"


def test_a_table_is_described_in_the_stored_format():
    table = read(
        "store;Unit Price;day;region;sales\n"
        "a;1,5 €;31/01/2024;west;1\na;2 €;01/02/2024;north;2\n"
        "b;3 €;01/02/2024;north;3\nb;3,5 €;02/02/2024;south;4\n"
        "b;99 €;01/01/2000;east;\n"
    )
    assert stored_encoding(table.encoding) == STORED
    assert table.encoding.feature_names == ["Unit Price", "day", "region = south", "region = west"]
    assert table.tasks.x.tolist() == [
        [1.5, 19753, 0, 1],
        [2, 19754, 0, 0],
        [3, 19754, 0, 0],
        [3.5, 19755, 1, 0],
    ]


def test_a_stored_encoding_reads_a_later_file_by_name_and_settles_its_doubts():
    table = read("REGION;note;day;Sales;unit_price;store\nWest;x;01/02/2024;7;1.234;c\n", KNOWN)
    assert (table.ids, table.tasks.y.tolist(), table.tasks.x.tolist()) == (["c"], [7], [[1234, 19754, 0, 1]])


def test_an_unseen_level_is_the_average_of_the_levels(caplog):
    table = read("store,unit price,day,region\nc,1,1970-01-02,east\n", KNOWN)
    assert table.queries.x.tolist() == [[1, 1, 0.25, 0.25]]
    assert "line 2, column 'region'" in caplog.text and "'east'" in caplog.text
    assert "no column 'sales', so every row is a query" in caplog.text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("store,day,region,sales\nc,2024-01-01,west,1", "no column 'Unit Price'"),
        ("store,unit price,day,region\nc,$1,2024-01-01,west", r"has the unit '\$'"),
        ("store,unit price,day,region\nc,1,453,west", "'453' is not a date"),
    ],
)
def test_a_later_file_that_means_something_else_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read(data, KNOWN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "format 99.*upgrade"),
        ({"columns": [{"type": "text", "name": "a", "levels": ["x"], "shares": []}]}, "damaged"),
    ],
)
def test_a_newer_or_damaged_encoding_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_encoding(STORED | change)


def test_a_labelled_row_with_a_gap_is_left_out_aloud_and_a_query_is_filled(caplog):
    table = read(GAPS)
    assert (table.tasks.y.tolist(), table.queries.x.tolist()) == ([10, 30], [[2]])
    assert "line 3, column 'price' is missing: 2 labelled rows left out" in caplog.text
    assert "line 5, column 'price' is missing: 1 query row given the mean" in caplog.text


def test_gaps_can_be_filled_or_refused_and_the_model_remembers_which():
    filled = read(GAPS, missing="fill")
    assert filled.tasks.x[:, 0].tolist() == read(GAPS, filled.encoding).tasks.x[:, 0].tolist() == [1, 2, 3, 2]
    with pytest.raises(InputError, match="line 3, column 'price' is missing"):
        read(GAPS, missing="error")


def test_features_picks_and_orders_columns_and_categories_makes_levels():
    data = 'store,zip,"a, b",c,sales\ns,10,1,oops,1\ns,10,2,3,1\ns,20,3,4,1'
    table = read(data, features='"a, b",ZIP', categories="zip")
    assert table.encoding.feature_names == ["a, b", "zip = 20"]
    assert table.tasks.x.tolist() == [[1, 0], [2, 0], [3, 1]]


def test_the_target_is_never_a_feature():
    with pytest.raises(InputError, match="'sales' is the target"):
        read(GAPS, features="price,sales")


def test_a_slip_of_case_joins_its_level_and_a_common_spelling_does_not(caplog):
    table = one_column(*["AA"] * 9, *["Aa"] * 8, *["north"] * 7, "North")
    assert table.encoding.columns[0].levels == ["AA", "Aa", "north"]
    assert table.tasks.x[-1].tolist() == [0, 1]
    assert "'North' is read as 'north'" in caplog.text


def test_ids_that_look_alike_stay_apart_with_a_warning(caplog):
    assert len(read("store,v,sales\nJo's,1,1\njo’s,2,2\n007,1,1\n7,1,1").ids) == 4
    assert "are read as different tasks" in caplog.text


def test_columns_that_cannot_serve_are_left_out_aloud(caplog):
    rows = [f"{n % 5},shop number {n % 5},remark {n},,{n},1" for n in range(40)]
    assert read("\n".join(["store,name,note,blank,v,sales", *rows])).encoding.feature_names == ["v"]
    assert all(f"column '{name}' is unused" in caplog.text for name in ("name", "note", "blank"))


def test_text_of_many_levels_is_crossed_and_its_levels_are_found_again(caplog):
    levels = [f"level {n}" for n in range(MAX_LEVELS)]
    assert one_column(*levels * 3).tasks.features == MAX_LEVELS - 1
    table = one_column(*levels * 3, "7")
    assert table.tasks.features == 0 and len(set(table.tasks.levels[:, 0])) == MAX_LEVELS + 1
    known = read_encoding(stored_encoding(table.encoding))
    later = read("store,v,sales\na,LEVEL 3,1\na,7.0,1\na,new,1", known)
    assert later.tasks.levels[:, 0].tolist() == [*table.tasks.levels[[3, -1], 0], -1]
    assert "'new'" in caplog.text


def with_column(name, cells, **options):
    rows = [f"{row % 3},{row % 7},{cell},1" for row, cell in enumerate(cells)]
    return read("\n".join([f"store,v,{name},sales", *rows]), **options)


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("notes", ["closed early", "flood", *[""] * 10], "is mostly empty"),
        ("discount", [5, 7, *[""] * 10], "is missing in most labelled rows"),
        ("Row ID", range(1, 13), "only counts the rows"),
    ],
)
def test_a_column_that_would_do_harm_is_left_out_aloud_unless_it_is_named(name, cells, reason, caplog):
    table = with_column(name, cells)
    assert (table.encoding.feature_names, len(table.tasks.y)) == (["v"], 12)
    assert f"column '{name}' is unused: it {reason}" in caplog.text
    assert with_column(name, cells, features=name).encoding.columns[0].name == name


def test_a_rare_mark_a_filled_column_and_a_count_of_days_are_features():
    assert with_column("promo", ["x", "x", *[""] * 10]).encoding.feature_names == ["v", "promo = x"]
    assert with_column("discount", [5, 7, *[""] * 10], missing="fill").tasks.x.shape == (12, 2)
    assert with_column("day", range(1, 13)).encoding.feature_names == ["v", "day"]


def test_numbers_that_look_like_codes_get_a_warning(caplog):
    one_column("09", "10", "0", "0.25")
    assert not caplog.text
    one_column("90210", "02139")
    assert "line 3, column 'v': '02139' is read as a quantity" in caplog.text


def test_all_the_columns_that_a_model_lacks_are_named_at_once():
    with pytest.raises(InputError, match=r"no column 'Unit Price', 'region', only .*the model predicts from"):
        read("store,day,regions,sales\nc,2024-01-01,west,1", KNOWN)
