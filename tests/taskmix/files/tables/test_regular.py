"""pyarrow's reading of a file against the forgiving reader's."""

import subprocess
import sys
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taskmix.files.tables import delimited
from taskmix.files.tables.table import Cells
from taskmix.state.errors import InputError
from tests.taskmix.files.reading import read

PLAIN = "store,v,sales\na,1.5,1\nb,2.5,2\na,3.5,\nb,4.5,4\n"
REGULAR = {
    "plain": PLAIN,
    "windows": ("\ufeff" + PLAIN.replace("\n", "\r\n")),
    "old mac": PLAIN.replace("\n", "\r"),
    "no last break": PLAIN.strip(),
    "utf-16": PLAIN.replace("a,", "ä,").encode("utf-16"),
    "code page": PLAIN.replace("b,", "Zürich,").encode("cp1252"),
    "titles": "Sales in €\n\n" + PLAIN,
    "blank rows": PLAIN.replace("\nb", "\n\n, ,\nb") + "\n\n",
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "spaced": PLAIN.replace(",", " , "),
    "quotes": PLAIN.replace("\na", '\n"a, ""the"" first"').replace(",4\n", ',"4"'),
    "row names": '"store","v","sales"\n"1","a",1,1\n"2","b",2,2\n',
    "gaps": PLAIN.replace("2.5", "N/A").replace("3.5", ""),
    "a name in a cell": "v,sales,store\n1,1,store 1\n2,2,store 2\n",
}
IRREGULAR = {
    "spaces": PLAIN.replace(",\n", ",3\n").replace(",", "  "),
    "header again": PLAIN + PLAIN,
    "total": PLAIN + "Total,12,7\n\n",
    "longer row": PLAIN + "a,1,1,\n",
    "break in quotes": PLAIN + '"a\nb",1,1\nc,,1\n',
    "space before quotes": PLAIN + ' "a",1,1\n',
    "inches": PLAIN + 'a 5",1,1\n',
    "padding": PLAIN.replace("b", "b\0"),
    "mark on the first row": PLAIN.replace("\na", "\n\ufeffa", 1),
}
CELLS = [
    *("1", "2", "-3", "+4", "007", " 012 ", "1.5", " 2.5", "1.234", "-12.345", "1,234", "0,5", "1.234,5"),
    *(
        ".5",
        "5.",
        "1e3",
        "1E-2",
        "1e400",
        "inf",
        "nan",
        "-nan",
        "nan(1)",
        "0x10",
        "1_2",
        "1d2",
        "１２",
        "5\xa0",
    ),
    *("", " ", "NA", "\\N", ".", "-", "–", "#DIV/0!", "$5", "5 kg", "(12)", "yes", "no", "17.0", "17"),
    *("2024-01-31", "01/02/2024", "20240131", "a", "A", "é", "e\u0301", "Total", "sales", "v", "store"),
    *('"', '""', '"a"', '"1,5"', '"a"b', '"a""b"', '"a\nb"', "\n", "\r", "\x1c", "\u2003"),
]


def outcome(data, big):
    """All that was read, or the refusal; and whether pyarrow read it."""
    with patch.object(delimited, "BIG_BYTES", 0 if big else 1 << 60):
        try:
            found = read(data)
        except InputError as error:
            return str(error), None
    table, tasks = found.table, found.tasks
    arrays = (
        tasks.x,
        tasks.y,
        tasks.offsets,
        found.queries.x,
        found.query_rows,
        table.lines,
        found.keys["store"],
    )
    texts = [table.cells(column).texts() for column in range(len(table.names))]
    result = found.ids, found.encoding, table.warnings, texts, [array.tolist() for array in arrays]
    return result, type(table.cells(0)) is not Cells


@pytest.mark.parametrize("name", REGULAR | IRREGULAR)
def test_pyarrow_reads_regular_files_only_and_the_result_is_the_same(name):
    data = (REGULAR | IRREGULAR)[name]
    assert outcome(data, big=True) == (outcome(data, big=False)[0], name in REGULAR)


@st.composite
def tables(draw):
    choices = [draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)) for _ in range(2)]
    columns = [["a", "b", choices[0][0]], choices[1], ["1", "2", "3", *choices[0][1:2]]]
    rows = draw(st.lists(st.tuples(*map(st.sampled_from, columns)), min_size=1, max_size=6))
    separator, end = draw(st.sampled_from(",;\t")), draw(st.sampled_from(["\n", "\r\n"]))
    return end.join(map(separator.join, [("store", "v", "sales"), *rows]))


@settings(max_examples=400, deadline=None)
@given(tables())
def test_any_spelling_gives_the_same_values_warnings_and_refusals(data):
    assert outcome(data, big=True)[0] == outcome(data, big=False)[0]


@pytest.mark.parametrize("last", ["1.5", "1,5", "1.234", "", "007", "x"])
def test_the_last_cell_of_many_blocks_counts_like_any_other(last):
    rows = [f"{'store' * 100}{row % 7};{row % 900 + 1}.125;{row}\r\n" for row in range(4500)]
    data = "store;v;sales\r\n" + "".join(rows) + f"new;{last};1"
    assert outcome(data, big=True)[0] == outcome(data, big=False)[0]


def test_a_big_file_is_read_without_importing_pandas():
    script = f"""if True:
        import sys
        from tests.taskmix.files.reading import read
        read({REGULAR["gaps"]!r} + ("a" * 500 + ",1,1\\n\\n") * 5000).keys
        assert "pyarrow" in sys.modules and "pandas" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)
