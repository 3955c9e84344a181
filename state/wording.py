"""Numbers and users' text in messages."""

from collections.abc import Sequence

_SHOWN_CHARACTERS = 40
_SHOWN_NAMES = 12


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def quote(text: str) -> str:
    """A user's text, short and inert enough for a message."""
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…")


def quote_all(texts: Sequence[str]) -> str:
    more = len(texts) - _SHOWN_NAMES
    return ", ".join(map(quote, texts[:_SHOWN_NAMES])) + (f" and {more} more" if more > 0 else "")
