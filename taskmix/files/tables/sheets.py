"""Tables as people lay them out: a header under titles, perhaps repeated, and totals at the end."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from taskmix.files.tables.table import no_such_column
from taskmix.state.errors import InputError
from taskmix.state.features.spelling import name_key
from taskmix.state.wording import quote, quote_all

HEADER_LINES = 100  # titles and notes above the header take fewer lines than this

TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|totale?|totaal|итого|合计|合計", re.IGNORECASE)

Record = tuple[int, list[str]]  # the line on which it starts, and its fields


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    separator: str = ""  # empty in a workbook
    quoted: bool = False

    @property
    def keys(self) -> set[str]:
        return set(map(name_key, self.names))


def best_header(
    name: str, candidates: list[Header], required: Sequence[str], expected: Sequence[str]
) -> Header:
    """The first that has all `required` names, and the most `expected` ones."""
    needed, welcome = set(map(name_key, required)), set(map(name_key, [*required, *expected]))

    def merit(header: Header) -> tuple[bool, bool, int]:
        keys = header.keys
        # Spaces separate only if nothing else does: a title may well mention the columns.
        return needed <= keys, needed <= keys and header.separator != " ", len(welcome & keys)

    if not candidates:
        raise InputError(f"{name} has no header in its first {HEADER_LINES} lines: check that it is a table")
    best = max(candidates, key=merit)
    if not merit(best)[0]:
        likely = [header for header in candidates if header.separator != " "] or candidates
        best = max(likely, key=lambda header: (merit(header), sum(map(bool, header.names))))
        absent = next(wanted for wanted in required if name_key(wanted) not in best.keys)
        place = f"{name}, {'line' if best.separator else 'row'} {best.line}"
        raise no_such_column(place, absent, [own for own in best.names if own])
    return best


def data_records(
    name: str, records: Iterator[Record], header: list[str], names: list[str], warnings: list[str], unit: str
) -> Iterator[Record]:
    """The records that hold data, with a field for each of `names`. `unit` is what their numbers count."""
    place = f"{name}, {unit}"
    records = _without_headers(place, records, header, warnings)
    return _without_total(place, _aligned(place, records, names), warnings)


def _without_headers(
    place: str, records: Iterator[Record], names: list[str], warnings: list[str]
) -> Iterator[Record]:
    """Leave out the header where it comes again, as it does in files that were joined with cat."""
    repeats = []
    for line, fields in records:
        if fields[-1].strip() == names[-1] and [field.strip('\ufeff" ') for field in fields] == names:
            repeats.append(line)
        else:
            yield line, fields
    if repeats:
        others = f", like {len(repeats) - 1:,} more" if repeats[1:] else ""
        warnings.append(f"{place} {repeats[0]} repeats the header, and is left out{others}")


def _aligned(place: str, records: Iterator[Record], names: list[str]) -> Iterator[Record]:
    """Records with one field for each column. Only empty, unnamed fields at the end may come and go."""
    width = len(names)
    named = 1 + max((column for column, own in enumerate(names) if own), default=0)
    for line, fields in records:
        if len(fields) != width:
            if len(fields) < named or any(map(str.strip, fields[width:])):
                raise InputError(
                    f"{place} {line} has {len(fields)} fields ({quote_all(fields)}) but the header has "
                    f"{named}: give it one for each column, with quotes around any that holds the separator"
                )
            fields = fields[:width] + [""] * (width - len(fields))
        yield line, fields


def _without_total(place: str, records: Iterator[Record], warnings: list[str]) -> Iterator[Record]:
    """Leave out a last row that starts with "Total", unless that is an ordinary value of its column."""
    last, ordinary = next(records, None), set()
    if last is None:
        return
    for record in records:
        if TOTAL.fullmatch(label := last[1][0].strip()):
            ordinary.add(label)
        yield last
        last = record
    line, label = last[0], last[1][0].strip()
    if TOTAL.fullmatch(label) and label not in ordinary:
        warnings.append(f"{place} {line} starts with {quote(label)}, and is left out as a row of totals")
    else:
        yield last
