"""Text as indicators."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..tasks import Floats, Ints
from .encoding import TextColumn
from .spelling import text_key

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


def level_codes(known: TextColumn, texts: Iterable[str]) -> dict[str, int]:
    """The level of each distinct text, by its spelling or a like one. One past the last is none."""
    exact = {level: code for code, level in enumerate(known.levels)}
    loose = {text_key(level): code for level, code in reversed(exact.items())}
    return {text: exact.get(text, loose.get(text_key(text), len(exact))) for text in dict.fromkeys(texts)}


def indicators(known: TextColumn, codes: Sequence[int] | Ints) -> Floats:
    """(rows, levels − 1). A text of no known level gets the levels' average."""
    features: Floats = np.vstack([np.eye(len(known.levels)), known.shares])[np.array(codes, int), 1:]
    return features
