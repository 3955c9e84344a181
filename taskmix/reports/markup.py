"""The parts of an HTML page that has no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from taskmix.reports.phrases import figure, shorten

_NAME_CHARACTERS, _TOOLTIP_CHARACTERS = 40, 400
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def document(title: str, parts: Iterable[str]) -> str:
    """The title is plain text, and the parts are HTML."""
    title = escape(shorten(title, 100))
    head = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>\n{files(__package__).joinpath('page.css').read_text()}</style>",
        f"<h1>{title}</h1>",
    ]
    return "\n".join([*head, *parts]) + "\n</html>\n"


def name(text: str) -> str:
    """A user's text, isolated so that its writing direction can't reorder what follows."""
    whole, short = (escape(shorten(text, length)) for length in (_TOOLTIP_CHARACTERS, _NAME_CHARACTERS))
    return f'<bdi title="{whole}">{short}</bdi>'


def number(value: float, digits: int = 3) -> str:
    return figure(value, digits).replace("-", "−")


def cells(*contents: str) -> str:
    return "".join(f"<td>{content}</td>" for content in contents)


def words(content: str) -> str:
    return f'<td class="words">{content}</td>'


def table(header: Sequence[str], rows: Iterable[tuple[str, str]]) -> str:
    """Each row is its heading and its cells. All of it is HTML already."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "\n".join(f'<tr><th scope="row">{heading}</th>{own}</tr>' for heading, own in rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'
