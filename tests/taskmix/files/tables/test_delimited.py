import codecs

import pytest

from taskmix.files.tables import delimited
from taskmix.state.errors import InputError
from tests.taskmix.files.reading import read

PLAIN = "store,price,sales\nZürich,1.5,10\nBern,2,20\nZürich,-3.25,30\nBern,4,\n"
HEADER, *ROWS = PLAIN.splitlines()


def lines(*texts):
    return "\n".join(texts) + "\n"


def numbered(header, form):
    return lines(header, *(form.format(n, row) for n, row in enumerate(ROWS, 1)))


SPELLINGS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-le"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows code page": PLAIN.encode("cp1252"),
    "separate accent": PLAIN.replace("ü", "u\u0308", 1),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "bars": PLAIN.replace(",", "|"),
    "padding": PLAIN.replace(",", " , ").replace("Bern", "Bern\0"),
    "quotes": lines(*('"' + row.replace(",", '", "') + '"' for row in [HEADER, *ROWS])),
    "blank rows": lines("", HEADER, "   ", *ROWS[:2], "", *ROWS[2:], ",,", ",,"),
    "title": lines("sales by store", "# exported today; by us", ",,", HEADER, *ROWS),
    "separator hint": lines("sep=,", HEADER, *ROWS),
    "header in another case": lines("STORE,price ,Sales", *ROWS),
    "trailing separators": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing separator in the header": lines(HEADER + ",", *ROWS),
    "index of pandas": numbered("," + HEADER, "{},{}"),
    "index written twice": numbered(",Unnamed: 0," + HEADER, "{0},{0},{1}"),
    "index of R, read back": numbered("X," + HEADER, "{},{}"),
    "row names of write.table": numbered('"store","price","sales"', '"{}",{}')
    .replace(",\n", ",NA\n")
    .replace(",", " "),
    "row of totals": lines(HEADER, *ROWS, "Total,4.25,60"),
    "constant remark": numbered(HEADER + ",remark", "{1},checked"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_reads_the_same_however_it_was_saved(spelling):
    table = read(SPELLINGS[spelling])
    assert table.ids == ["Zürich", "Bern"]
    assert table.encoding.feature_names == ["price"]
    assert table.tasks.sizes.tolist() == [2, 1]
    assert table.tasks.x.tolist() == [[1.5], [-3.25], [2]]
    assert table.tasks.y.tolist() == [10, 30, 20]
    assert (table.queries.sizes.tolist(), table.queries.x.tolist()) == ([0, 1], [[4]])


@pytest.mark.parametrize(
    ("charset", "names"),
    [
        ("cp1252", ["Málaga", "Besançon", "Øresund"]),
        ("cp1251", ["Москва", "Нижний Новгород", "Екатеринбург"]),
        ("cp932", ["東京のお店", "大阪ストア", "さっぽろ駅前"]),
    ],
)
def test_a_legacy_encoding_is_guessed_aloud(charset, names, caplog):
    assert read(lines(HEADER, *(f"{name},1,2" for name in names)).encode(charset)).ids == names
    assert "line 2 is not UTF-8" in caplog.text and charset in caplog.text


def test_a_named_encoding_is_not_second_guessed(caplog):
    assert read(lines(HEADER, "Łódź,1,2").encode("cp1250"), charset="cp1250").ids == ["Łódź"]
    assert not caplog.text


def test_a_task_may_be_called_total():
    assert read(lines(HEADER, "Total,1,2", "Shell,1,2", "Total,3,4")).tasks.sizes.tolist() == [2, 1]


def test_rows_keep_their_order_across_chunks(monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CELLS", 10)
    table = read(lines(HEADER, *(f"s{n % 2},{n},{-n}" for n in range(20))))
    assert table.tasks.x[:, 0].tolist() == [*range(0, 20, 2), *range(1, 20, 2)] == (-table.tasks.y).tolist()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lines("Report", "shop;price;sales", "a;1;2"), "line 2 has no column 'store', only 'shop', 'price'"),
        (lines("stores,price,sales", "a,1,2"), "did you mean 'stores'"),
        (lines(HEADER), "has a header but no rows"),
        (lines(HEADER, "a,1,2", "", "a,1"), "line 4 has 2 fields"),
        (lines(HEADER, "a,1,5,2", "b,2,5,3"), "line 2 has 4 fields"),
        (lines(HEADER, '"a\nb",1,2', '"c,1,2', "d,1,2"), "line 4 can't be split"),
        (lines(HEADER, ",kg,EUR", "a,1,2"), "line 2, column 'store' is empty"),
        (lines("store,price,price,sales", "a,1,2,3"), "columns 2 and 3 are both named 'price'"),
        (PLAIN.encode() + b"Gen\xe8ve,1,2\n", r"line 6: b'\\xe8' is not utf-8"),
        (lines(HEADER, "a,1,2", "," * (1 << 20)), "line 3 is longer than"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else None,
)
def test_a_broken_table_is_refused_with_the_place(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize("header", ["store,v,sales", '\ufeff"store","v","sales"'])
def test_files_that_were_joined_read_as_one(header, caplog):
    table = read("".join(f"{header}\r\n{row}\r\n" for row in ("a,1,2", "b,3,4", "a,5,6")))
    assert (table.ids, table.tasks.y.tolist()) == (["a", "b"], [2, 6, 4])
    assert "line 3 repeats the header, and is left out, like 1 more" in caplog.text
