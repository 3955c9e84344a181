"""JSON Lines of events as a table: a row an event, and a column a field, named as in the service."""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache

import numpy as np

from taskmix.files.lines import read_lines
from taskmix.files.source import Source
from taskmix.files.tables.cells import cells_of, objects
from taskmix.files.tables.table import Cells, Table
from taskmix.state.errors import InputError
from taskmix.state.features.values import Value
from taskmix.stream.wire.events.reader import EventReader
from taskmix.stream.wire.refusals import MAX_FEATURES, Refusal


def read_records(source: Source, charset: str | None) -> Table:
    reader, lines = EventReader(), list[int]()
    fields: defaultdict[str, dict[int, Value]] = defaultdict(dict)
    for number, line in read_lines(source, charset):
        try:
            for name, value in reader.fields(line).items():
                fields[name][len(lines)] = value
        except Refusal as refusal:
            raise InputError(f"{source.name}, line {number}: {refusal}") from None
        if len(fields) > 2 * MAX_FEATURES:
            raise InputError(
                f"{source.name} has over {2 * MAX_FEATURES:,} different fields by line {number}: "
                "drop those that are not used"
            )
        lines.append(number)
    # A CloudEvent's attributes come last, to be features only when named.
    names = sorted(fields, key=lambda name: name.startswith("@"))

    @lru_cache(maxsize=1)
    def cells(column: int) -> Cells:
        own = fields[names[column]]
        large = any(isinstance(value, int) and abs(value) > 2**53 for value in own.values())  # an id
        return cells_of(objects(list(map(own.get, range(len(lines))))), exact=large)

    offered = sum(not name.startswith("@") for name in names)
    return Table(source.name, names, cells, np.array(lines), separator="\n", offered=offered)
