import math

import pytest

from taskmix.state.features.values import as_id, as_time, joined_id, plain

NOON = 20514.5  # 2026-03-02T12:00Z, in days since 1970
SECONDS = int(NOON * 86_400)


@pytest.mark.parametrize(
    "value",
    [
        *(
            "2026-03-02T12:00:00Z",
            "2026-03-02 13:00+01:00",
            "2026-03-02T07:00:00.000-0500",
            "2026-03-02T12:00",
        ),
        *(SECONDS, float(SECONDS), str(SECONDS), SECONDS * 10**3, SECONDS * 10**6, SECONDS * 10**9),
        *("2 March 2026 12:00", "Mon, 02 Mar 2026 12:00:00 GMT", 20260302120000, "202603021200"),
        *("2026-03-02T13:00:00+01:00[Europe/Paris]", "2026-03-02 07:00:00.000000000 -0500 EST"),
    ],
)
def test_every_spelling_of_a_moment_is_the_same_time(value):
    assert as_time(value) == (NOON, True)


def test_a_small_number_is_the_users_own_time_and_a_compact_date_is_a_date():
    assert [as_time(value) for value in (1978, "40", -2.5)] == [(1978, False), (40, False), (-2.5, False)]
    assert as_time(20260302) == as_time("2026-03-02") == (NOON - 0.5, True)


@pytest.mark.parametrize("value", ["soon", "02/03/2026", "2026-13-45", True, None, "", 1e30, math.inf])
def test_what_is_no_time_or_could_be_two_is_not_guessed(value):
    assert math.isnan(as_time(value).value)


def test_the_order_of_a_date_can_be_named():
    assert as_time("02/03/2026", "dmy") == as_time("03/02/2026", "mdy") == as_time("2026-03-02")


def test_numbers_and_booleans_as_text_are_numbers_and_codes_stay_text():
    assert [plain(value) for value in (" 2.5", "1e3", "TRUE", "false", True, 7)] == [2.5, 1000, 1, 0, 1, 7]
    assert [plain(value) for value in ("02139", " acme ")] == ["02139", "acme"]
    assert {plain(value) for value in (None, "", "NaN", "null", math.nan, -math.inf, 10**400)} == {None}


def test_an_id_is_the_same_as_a_number_or_as_text():
    assert {as_id(value) for value in (17, 17.0, "17", "17.0", " 17 ")} == {"17"}
    assert [as_id(value) for value in ("017", "17.5", 2**62 + 1, None)] == ["017", "17.5", str(2**62 + 1), ""]
    assert joined_id(["a/b", "c"]) != joined_id(["a", "b/c"])
