"""Dates as people write them, as days since 1970-01-01 UTC."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime

import numpy as np

from ..tasks import Floats

ORDERS = ("dmy", "mdy", "ymd")
NUMBERED = ("ym", "yw")  # months and ISO weeks, written as 202401

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_FIELD = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"{_FIELD}([-/., ]{{1,2}}){_FIELD}(?:[-/., ]{{1,2}}{_FIELD})?"
    r"(?:(?:t|,? )([0-9]{1,2})(:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?) ?([ap]m)?"
    r" ?(z|utc|gmt|[-+][0-9:]{2,5})?)?"
)
_COMPACT = re.compile(r"((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])")
_YEAR = "(?P<year>(?:1[6-9]|2[01])[0-9]{2})"
_PERIODS = (
    re.compile(rf"{_YEAR}[-/ ]?(?P<unit>[qwm])(?P<number>[0-9]{{1,2}})(?:-(?P<day>[1-7]))?"),
    re.compile(rf"(?P<unit>[qw])(?P<number>[0-9]{{1,2}})[-/ ]{_YEAR}(?P<day>)"),
)
# The first of a week in pandas, or a date with a zone, as Debezium and XML write it.
DAY = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})(?:/[0-9]{4}-[0-9]{2}-[0-9]{2}|[Zz]|[-+][0-9]{2}:[0-9]{2})")
_OFFSET = re.compile(r":[0-9]{2}(?:[.,][0-9]+)? ?([-+])([01][0-9]):?([0-5][0-9])?$")
_DOTTED = re.compile(r"[0-9]{1,2}\. ?[0-9]{1,2}\. ?[0-9]{4}")  # day first wherever it is in use
_CENTURY_PIVOT = 69  # as in POSIX: 69 is 1969, and 68 is 2068
# A spreadsheet stores a date as the days since 1899-12-30. These are 1927 and 2119: no year is taken for one.
SERIALS, SERIAL_OF_1970 = (10_000, 80_000), 25_569


def parse_date(cell: str, order: str) -> float | None:
    """The cell's date, or None if it holds none. `order` counts only where the cell leaves it open.

    A time without a zone is taken as UTC, so that the result does not depend on the machine.
    """
    if order in NUMBERED:
        cell, order = f"{cell[:4]}{order[1]}{cell[4:]}" if len(cell) == 6 and cell.isdigit() else cell, "ymd"
    compact = _COMPACT.fullmatch(cell)
    match = _DATE.fullmatch("-".join(compact.groups()) if compact else _first_day(cell).lower())
    if not match:
        return None
    first, mark, second, third, hour, minutes, half, zone = match.groups()
    if third:
        fields = _arrange([first, second, third], order)
    elif len(first) == 4 and len(second) == 2 and mark == "-":  # else more likely a decimal or a ratio
        fields = first, second, "1"
    else:  # March 2024
        fields = (second, first, "1") if first.isalpha() and len(second) == 4 else None
    if fields is None or (half and not 1 <= int(hour) <= 12):
        return None
    year, month, day = fields
    try:
        full_year = int(year) if len(year) == 4 else 1900 + int(year) + 100 * (int(year) < _CENTURY_PIVOT)
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
        day = f"{full_year:04}-{int(_MONTH_NUMBERS.get(month, month)):02}-{int(day):02}"
        offset = zone if zone and zone[0] in "+-" else ""
        moment = datetime.fromisoformat(f"{day}T{hours:02}{minutes or ':00'}{offset}")
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400


def _first_day(cell: str) -> str:
    """Of a period such as 2024Q1, Q1 2024, 2024-W05 or 2024M01. Any other cell stays as it is."""
    if found := DAY.fullmatch(cell):
        return found[1]
    if len(cell) <= 10 and (
        found := _PERIODS[0].fullmatch(cell.lower()) or _PERIODS[1].fullmatch(cell.lower())
    ):
        year, number = int(found["year"]), int(found["number"])
        with suppress(ValueError):
            if found["unit"] == "w":
                return str(date.fromisocalendar(year, number, int(found["day"] or 1)))
            if not found["day"]:
                return str(date(year, 3 * number - 2 if found["unit"] == "q" else number, 1))
    return cell


def likely_orders(cells: Sequence[str], among: Sequence[str]) -> list[str]:
    """Those in which the most cells are dates."""
    misses = {order: [parse_date(cell, order) for cell in cells].count(None) for order in among}
    orders = [order for order in among if misses[order] == min(misses.values())]
    return ["dmy"] if "dmy" in orders and cells and all(map(_DOTTED.match, cells)) else orders


def numbered_order(numbers: Floats) -> str | None:
    """Which of NUMBERED they could all be."""
    years, parts = np.divmod(numbers, 100)
    is_like = (years >= 1900) & (years < 2100) & (parts >= 1) & (parts <= 53) & (parts % 1 == 0)
    return NUMBERED[int(parts.max() > 12)] if is_like.all() else None


def offset_in(cell: str) -> int | None:
    """The minutes by which a written time is ahead of UTC, if it says."""
    found = None if DAY.fullmatch(cell) else _OFFSET.search(cell)
    return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0)) if found else None


def is_compact_date(cell: str) -> bool:
    """20240131, which is a number too."""
    return bool(_COMPACT.fullmatch(cell)) and parse_date(cell, "ymd") is not None


def from_serial(number: float) -> float:
    """The date that a spreadsheet stores as this number, or NaN."""
    return number - SERIAL_OF_1970 if SERIALS[0] <= number <= SERIALS[1] else math.nan


def _arrange(fields: list[str], order: str) -> tuple[str, str, str] | None:
    """The year, month and day."""
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha():
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    return (year, month, day) if len(year) in (2, 4) and len(day) <= 2 else None
