"""Names and values, however they are spelled: as numbers, times, ids or text."""

import math
import re
import unicodedata
from base64 import b64encode
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..tasks import Floats
from .dates import DAY, NUMBERED, ORDERS, is_compact_date, parse_date

_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--")
# No and yes, as programs, people and spreadsheets in several languages write them.
_PAIRS = "0/1 0.0/1.0 false/true no/yes f/t n/y falsch/wahr faux/vrai falso/verdadero onwaar/waar ложь/истина"
_TRUTHS = {word: truth for pair in _PAIRS.split() for truth, word in enumerate(pair.split("/"))}

_MISSING_WORDS = ("", "na", "n/a", "nan", "nat", "null", "none", "<na>", "\\n", ".", "-", "--", "–", "—", "?")
_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
UNAVAILABLE = "__debezium_unavailable_value"  # stands for a large value that an update did not change
_PLACEHOLDERS = (UNAVAILABLE, b64encode(UNAVAILABLE.encode()).decode().lower())
MISSING = frozenset(_MISSING_WORDS + _SPREADSHEET_ERRORS + _PLACEHOLDERS)  # in lower case
_LONGEST = 400  # characters; the largest float has 309 digits

_PARTS = re.compile(
    r"(?P<sign>[-+(]?) ?(?P<currency>(?:[A-Z]{1,2})?[$€£¥₹₩₽]|) ?(?P<inner>[-(]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(?P<exponent>[eE][-+]?[0-9]+|)"
    r" ?(?P<unit>[%$€£¥₹₩₽]|°?[^\W\d_]{1,5}(?:/[^\W\d_]{1,3})?|) ?(?P<close>[-)]?)"
)
_DIGITS = {
    "point": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:(?:,[0-9]{2})*[,' ][0-9]{3})+)(?:\.[0-9]*)?"),
    "comma": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:[.' ][0-9]{3})+)(?:,[0-9]*)?"),
}
_PLAIN = {"point": str.maketrans("", "", ",' "), "comma": str.maketrans(",", ".", ".' ")}
_PLAIN_SIGNS = str.maketrans("−–’", "--'")

Value = None | bool | int | float | str

MAX_TEXT_CHARACTERS = 100  # of a level; longer texts are told apart by their start

_BOOLEANS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?(?!0[0-9]{2})(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")  # 02139 is a code
_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]*)(?=\.0*$)")
_COMPACT_MOMENT = re.compile(r"((?:19|20)[0-9]{6})([0-9]{4}(?:[0-9]{2})?)")  # 20260302093000
_ZONE_NAME = re.compile(r"\[[^\]]*\]$|(?<=[-+][0-9]{4}) [A-Z]{3,5}$")  # Java and Go add one to the offset
_MAIL_DATE = re.compile(r"[A-Z][a-z]{2}, [0-9]{1,2} [A-Z][a-z]{2} [0-9]{4} ")
_DAY_SECONDS = 86_400
_EPOCHS = datetime(1970, 1, 1, tzinfo=UTC), datetime(1970, 1, 1)  # a time without a zone is in UTC
# A smaller number is a time of the user's own, such as a year or a week. This many seconds is 1973.
LEAST_EPOCH = 1e8
# Seconds up to the year 5138. Beyond, the unit is milliseconds, then microseconds, then nanoseconds.
_MOST_SECONDS, _PER_SECOND = 1e11, (1, 1e3, 1e6, 1e9)
EPOCH_UNITS = [unit * _DAY_SECONDS for unit in _PER_SECOND]  # how many of each make a day


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What two spellings of a column's name share: `Unit Price` is `unit_price`."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def text_key(text: str) -> str:
    """What two texts share if they differ only as typing and word processors make them differ."""
    plain = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).casefold()
    return " ".join(plain.split()).removesuffix(".")


def truths(texts: Iterable[str]) -> dict[str, int] | None:
    """0 or 1 for each text, if every one of them says no or yes."""
    try:
        return {text: _TRUTHS[text.casefold()] for text in texts}
    except KeyError:
        return None


class Number(NamedTuple):
    value: float  # NaN when it is missing
    unit: str = ""


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def parse_number(cell: str, decimal: str) -> Number | None:
    """The cell's number if `decimal` is the decimal mark, or None if it holds none."""
    if is_missing(cell):
        return Number(math.nan)
    if cell.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return Number(math.inf)
    if len(cell) > _LONGEST:
        return None
    parts = _PARTS.fullmatch(unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS))
    if not parts or not _DIGITS[decimal].fullmatch(parts["digits"]):
        return None
    signs = parts["sign"] + parts["inner"] + parts["close"]
    if signs not in ("", "+", "-", "()"):
        return None
    value = float(parts["digits"].translate(_PLAIN[decimal]) + parts["exponent"])
    return Number(-value if signs in ("-", "()") else value, parts["currency"] + parts["unit"])


def parse_plain(cells: list[str], decimal: str) -> Floats | None:
    """The quick way, for a column of bare numbers and gaps; None for any other."""
    text = "\0".join(cells)
    if "_" in text or (decimal == "comma" and "." in text):  # Python reads 1_2 as 12
        return None
    if decimal == "comma":
        cells = text.replace(",", ".").split("\0")
    try:
        return np.array([math.nan if cell.lower() in MISSING else float(cell) for cell in cells])
    except ValueError:
        return None


def plain(value: Value) -> float | str | None:
    """One spelling for each value: a finite number, trimmed text, or None for what is missing."""
    if isinstance(value, str):
        return _plain_text(value[: 4 * MAX_TEXT_CHARACTERS])
    try:
        return float(value) if value is not None and math.isfinite(value) else None
    except OverflowError:
        return None


@lru_cache(maxsize=4096)
def _plain_text(text: str) -> float | str | None:
    text = unicodedata.normalize("NFC", text).strip()
    if _NUMBER.fullmatch(text):
        return plain(float(text))
    return None if is_missing(text) else _BOOLEANS.get(text.lower(), text[:MAX_TEXT_CHARACTERS])


def as_text(value: float | str) -> str:
    """A plain value as a level."""
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


@lru_cache(maxsize=4096)
def as_number(text: str) -> float:
    """The number in a text such as $5, 41,5 or yes, or NaN. 1,234 could be two, and so is none."""
    if said := truths([text]):
        return float(said[text])
    point, comma = parse_number(text, "point"), parse_number(text, "comma")
    number = None if point and comma and "," in text and point.value != comma.value else point or comma
    return number.value if number and math.isfinite(number.value) else math.nan


@lru_cache(maxsize=4096)
def as_date(text: str, order: str | None = None) -> float:
    """Days since 1970-01-01 UTC, or NaN. Without an `order`, a text that could be two dates is none."""
    text = day[1] if (day := DAY.fullmatch(text)) else text
    try:
        if _MAIL_DATE.match(text):
            moment = parsedate_to_datetime(text)
        else:
            moment = datetime.fromisoformat(_ZONE_NAME.sub("", text).replace(" +", "+").replace(" -", "-"))
        return _days(moment)
    except (ValueError, OverflowError):
        readings = {parse_date(text, each) for each in ([order] if order else ORDERS)}
        days = [reading for reading in readings if reading is not None]
        return days[0] if len(days) == 1 else math.nan


def _days(moment: datetime) -> float:
    return (moment - _EPOCHS[moment.tzinfo is None]).total_seconds() / _DAY_SECONDS


class Time(NamedTuple):
    value: float  # NaN if there is none
    calendar: bool  # whether that is in days since 1970-01-01 UTC, or a number of the user's own


def as_time(value: Value, order: str | None = None) -> Time:
    """A date, a timestamp, epoch seconds to nanoseconds, or any smaller number."""
    # The usual way, quickly.
    if isinstance(value, str) and value[4:8:3] == "--" and value[10:11] in "T " and len(value) < 40:
        try:
            return Time(_days(datetime.fromisoformat(value)), True)
        except (ValueError, OverflowError):
            pass
    found = None if isinstance(value, bool) else plain(value)
    if isinstance(found, str):
        return Time(as_date(found, order), True)
    if found is None:
        return Time(math.nan, False)
    if order in NUMBERED and found < 1e6:
        return Time(as_date(as_text(found), order), True)
    if abs(found) < LEAST_EPOCH:
        compact = found > 1e7 and is_compact_date(text := as_text(found))
        return Time(as_date(text), True) if compact else Time(found, False)
    parts = _COMPACT_MOMENT.fullmatch(as_text(found))
    if parts and not math.isnan(days := as_date("T".join(parts.groups()))):
        return Time(days, True)
    for unit in _PER_SECOND:
        if abs(found) < _MOST_SECONDS * unit:
            return Time(found / unit / _DAY_SECONDS, True)
    return Time(math.nan, True)


def as_id(value: Value) -> str:
    """17, 17.0 and "17" are one id. Empty if there is none."""
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value).strip()
        return whole[0] if "." in text and (whole := _WHOLE.match(text)) else text
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value) if math.isfinite(value) else ""
    return "" if value is None else str(value).lower()


def joined_id(parts: Sequence[str]) -> str:
    """One id from several, as north/17. Different parts never give the same id."""
    if len(parts) == 1:
        return parts[0]
    return "/".join(part.replace("\\", "\\\\").replace("/", "\\/") for part in parts)
