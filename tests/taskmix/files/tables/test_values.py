from datetime import date

import pytest

from taskmix.state.errors import InputError
from tests.taskmix.files.reading import one_column, read

JANUARY_31 = (date(2024, 1, 31) - date(1970, 1, 1)).days


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1e3", "+.5", "-2."], [1000, 0.5, -2]),
        (["1,234", "1,234.5", "12,34,567"], [1234, 1234.5, 1234567]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "5.678"], [1.234, 5.678]),
        (["1\u00a0234,5", "1 000"], [1234.5, 1000]),
        (["1’234.5"], [1234.5]),
        (["−2", "(3.5)", "4-", "１２"], [-2, -3.5, -4, 12]),
        (["$5", "-$1,200.50", "($3)", "7"], [5, -1200.5, -3, 7]),
        (["12,5 %", "0", "3%"], [12.5, 0, 3]),
        (["5 kg", "6kg"], [5, 6]),
    ],
)
def test_numbers_are_read_as_people_write_them(cells, values):
    assert one_column(*cells).tasks.x[:, 0].tolist() == values


def test_another_column_or_the_flag_settles_a_doubtful_mark():
    assert read("store;v;sales\na;1.234;2,5").tasks.x.tolist() == [[1234]]
    assert read("store;v;sales\na;1.234;2.5").tasks.x.tolist() == [[1.234]]
    assert one_column("1,234", decimal="comma").tasks.x.tolist() == [[1.234]]
    assert one_column("1,234", decimal="point").tasks.x.tolist() == [[1234]]


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["2024-01-31", "2024/02/01", "2024-03"], [0, 1, 30]),
        (["31/01/2024", "01/02/2024"], [0, 1]),
        (["1/31/2024", "2/1/2024"], [0, 1]),
        (["1/31/24 6:00 PM", "2/1/24 12:00 AM"], [0.75, 1]),
        (["01.02.2024", "02.02.2024"], [1, 2]),
        (["01.02.2024", "NA", "02.02.2024"], [1, 2]),
        (["31 Jan 2024", "February 1st, 2024", "02-Feb-24", "Mar 2024"], [0, 1, 2, 30]),
        (["2024-01-31T12:00:00Z", "2024-01-31 17:30+05:30", "2024-01-31T07:00:00.000-0500"], [0.5] * 3),
    ],
)
def test_dates_become_days(cells, days):
    assert (one_column(*cells).tasks.x[:, 0] - JANUARY_31).tolist() == days


def test_the_flag_settles_the_order_of_a_date():
    assert one_column("01/02/2024", date_order="dmy").tasks.x.item() == JANUARY_31 + 1
    assert one_column("01/02/2024", date_order="mdy").tasks.x.item() == JANUARY_31 - 29


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["7", "1,234"], "line 3, column 'v': '1,234' may hold a decimal mark or a thousands mark"),
        (["7", "1.234"], "line 3, column 'v': '1.234' may hold .* `decimal='point'`"),
        (["1.5", "2,5"], "line 3, column 'v': '2,5' is not a number with a decimal point"),
        (["1", "2", "about 3"], "line 4, column 'v': 'about 3' is not a number.*`categories`"),
        (["1", "2", "1_0"], "line 4, column 'v': '1_0' is not a number"),
        (["1", "inf"], "line 3, column 'v' is infinite"),
        (["1", "1e999"], "line 3, column 'v' is infinite"),
        (["4%", "6%", "0.05"], "line 4, column 'v': '0.05' differs from the others"),
        (["$4", "$6", "€5"], "line 4, column 'v': '€5' differs"),
        ([*(f"{n} kg" for n in range(40)), "5 g"], "line 42, column 'v': '5 g' differs"),
        (["01/01/2024", "01/02/2024"], "line 3, column 'v': '01/02/2024' .* `date_order='dmy'` or .*mdy"),
        (["31/01/2024", "30/01/2024", "01/29/2024"], "line 4, .* is not a date in the order dmy"),
        (["2024-01-31", "2024-01-30", "2024-02-30"], "line 4, column 'v': '2024-02-30' is not a date"),
    ],
)
def test_a_doubtful_or_bad_cell_is_refused_with_line_and_column(cells, message):
    with pytest.raises(InputError, match=message):
        one_column(*cells, separator=";")


def test_eight_digits_are_dates_only_if_all_of_them_are():
    assert one_column("20240131", "NA", "20240201").tasks.x[:, 0].tolist() == [19753, 19754]
    assert one_column("20240131", "20240231").tasks.x[:, 0].tolist() == [20240131, 20240231]
