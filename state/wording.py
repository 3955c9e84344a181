"""Numbers and users' text in messages."""

import re
from collections.abc import Sequence

_SHOWN_CHARACTERS = 40
_SHOWN_NAMES = 12
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def quote(text: str) -> str:
    """A user's text, short and inert enough for a message."""
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…")


def quote_all(texts: Sequence[str]) -> str:
    more = len(texts) - _SHOWN_NAMES
    return ", ".join(map(quote, texts[:_SHOWN_NAMES])) + (f" and {more} more" if more > 0 else "")


def one_line(text: str) -> str:
    """Spell out line breaks and terminal escapes, so that no text can forge a line or move a cursor."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
