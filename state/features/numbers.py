"""Numbers as people write them: 1234.5, 1.234,5, (12), $5, 12 kg."""

from __future__ import annotations

import math
import re
import unicodedata
from base64 import b64encode
from typing import NamedTuple

import numpy as np

from ..tasks import Floats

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
