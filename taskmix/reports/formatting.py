"""Numbers, names and tables, as plain text and as HTML that has no script and nothing to fetch."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from taskmix.state.wording import one_line

_NAME_CHARACTERS, _TOOLTIP_CHARACTERS = 40, 400
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def shorten(text: str, length: int) -> str:
    text = one_line(text)
    return text if len(text) <= length else text[: length - 1] + "…"


def figure(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"


def error_figure(value: float) -> str:
    return f"{value:,.0f}" if 999.95 <= value < 1e15 else f"{value:#.4g}"


def columns(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Rows as lines, with each column set to the left (<) or to the right (>)."""
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    forms = [f"{side}{width}" for side, width in zip(alignment, widths, strict=True)]
    return ["  ".join(map(format, row, forms)).rstrip() for row in rows]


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


def table(rows: Sequence[Sequence[str]], worded: bool = False) -> str:
    """A header, then rows that start with their heading. All is HTML, and a cell may have its own <td>.

    If the table is `worded`, its last column is set to the left.
    """
    head, body = "".join(f"<th>{cell}</th>" for cell in rows[0]), ""
    for heading, *cells in rows[1:]:
        if worded:
            cells[-1] = f'<td class="words">{cells[-1]}</td>'
        own = "".join(cell if cell.startswith("<td") else f"<td>{cell}</td>" for cell in cells)
        body += f'\n<tr><th scope="row">{heading}</th>{own}</tr>'
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
