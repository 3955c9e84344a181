"""Text as indicators."""

from __future__ import annotations

from collections import Counter

import numpy as np

from taskmix.files.encoding import TextColumn
from taskmix.files.table import Table, quote, quote_all, text_key
from taskmix.state.tasks import Floats

# Each level is a feature, and the cost of a fit grows with their square. The rarest give way.
MAX_LEVELS = 50
# A spelling that differs only in case is a slip if it is rarer than this, and else a level: Aa is not AA.
_SLIP_SHARE, _SLIP_ROWS = 0.05, 3


def learn_levels(name: str, cells: list[str]) -> TextColumn:
    """The levels of a column, the most common first."""
    spellings: dict[str, list[tuple[str, int]]] = {}
    for text, count in sorted(Counter(cells).items(), key=lambda item: (-item[1], item[0])):
        spellings.setdefault(text_key(text), []).append((text, count))
    counts: Counter[str] = Counter()
    for group in spellings.values():
        enough = max(_SLIP_ROWS, _SLIP_SHARE * sum(count for _, count in group))
        for text, count in group:
            counts[text if count >= enough else group[0][0]] += count
    kept = sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:MAX_LEVELS]
    total = sum(count for _, count in kept)
    return TextColumn(name, [text for text, _ in kept], [count / total for _, count in kept])


def indicators(table: Table, column: int, known: TextColumn) -> Floats:
    """The column as (rows, levels − 1) features."""
    cells, unseen = table.texts(column), len(known.levels)
    exact = {level: code for code, level in enumerate(known.levels)}
    loose = {text_key(level): code for level, code in reversed(exact.items())}
    codes = {text: exact.get(text, loose.get(text_key(text), unseen)) for text in dict.fromkeys(cells)}
    if slips := [text for text, code in codes.items() if code != unseen and text not in exact]:
        table.warnings.append(
            f"{table.place(cells.index(slips[0]), column)}: {quote(slips[0])} is read as "
            f"{quote(known.levels[codes[slips[0]]])}" + (", and others likewise" if slips[1:] else "")
        )
    if unknown := [text for text, code in codes.items() if code == unseen]:
        table.warnings.append(
            f"{table.place(cells.index(unknown[0]), column)}: the model's {unseen} levels do not include "
            f"{quote_all(unknown)}; such rows get the average of the levels"
        )
    rows = np.vstack([np.eye(unseen), known.shares])[:, 1:]
    features: Floats = rows[np.array([codes[text] for text in cells], int)]
    return features
