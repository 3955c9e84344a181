"""Numbers, options and users' text in messages."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_SHOWN_CHARACTERS = 40
_SHOWN_NAMES = 12
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")

_in_command = False  # for the whole process, since a command's threads speak to the same user


@contextmanager
def naming_flags() -> Iterator[None]:
    """While a command runs, `named` gives flags."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def named(keyword: str, value: str | None = None, *, flag: str | None = None) -> str:
    """An option as its user types it: `--missing fill` in a command, `missing='fill'` in the library."""
    if _in_command:
        return f"--{flag or keyword.replace('_', '-')}" + ("" if value is None else f" {value}")
    return f"`{keyword}`" if value is None else f"`{keyword}={value!r}`"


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
