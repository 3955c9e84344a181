import msgspec
import numpy as np
import pytest

from taskmix.state.errors import InputError
from taskmix.state.storage.windows import (
    PackedWindow,
    checked_windows,
    encode_window,
    fields_of,
    row_of,
    unpacked,
)

ROWS = [{"price": 2.5, "brand": "acme"}, {}, {"brand": 3.0}, {"note": "x", "brand": "bolt", "price": 1.0}]


def packed(rows, start=0):
    return PackedWindow.of_rows([row_of(row, -n, n) for n, row in enumerate(rows, start)], False)


def test_rows_keep_their_fields_when_they_are_added_joined_taken_and_sent():
    window = packed(ROWS[:1])
    window.append(row_of(ROWS[1], -1, 1), False)
    (window,) = checked_windows([encode_window(window.then(packed(ROWS[2:], 2)).take(np.array([3, 0, 2])))])
    assert list(map(fields_of, window.rows(np.arange(3)))) == [ROWS[3], ROWS[0], ROWS[2]]
    assert window.stamps().tolist() == [[3, 0, 2], [-3, 0, -2]]
    assert len(window.layouts) == 3


def test_windows_unpack_to_columns():
    whole = unpacked([packed(ROWS[:3]), packed(ROWS[3:], 3)])
    price, brand = (whole.fields.fields[name] for name in ("price", "brand"))
    assert (price.rows.tolist(), price.numbers.tolist()) == ([0, 3], [2.5, 1])
    levels, codes = brand.levels()
    assert (brand.rows.tolist(), [levels[code] for code in codes]) == ([0, 2, 3], ["acme", "3", "bolt"])
    assert (whole.times.tolist(), whole.labels.tolist()) == ([0, 1, 2, 3], [0, -1, -2, -3])


def test_a_time_may_be_missing():
    assert len(checked_windows([encode_window(PackedWindow.of_rows([row_of({}, 1, np.nan)], False))])) == 1


@pytest.mark.parametrize(
    "damaged",
    [
        PackedWindow(),
        *(
            msgspec.structs.replace(packed(ROWS), **{name: getattr(packed(ROWS), name)[:-1]})
            for name in ("layouts", "forms", "numbers", "texts")
        ),
        packed([{"price": np.nan}]),
        PackedWindow.of_rows([row_of({}, 1, np.inf)], False),
        PackedWindow.of_rows([row_of({}, np.nan, 1)], False),
    ],
)
def test_a_damaged_window_is_refused(damaged):
    with pytest.raises(InputError, match="do not fit together"):
        checked_windows([encode_window(packed(ROWS)), encode_window(damaged)])
