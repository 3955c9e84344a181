"""Text as indicators, or as the levels of a crossed effect."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from zlib import crc32

import numpy as np

from ..tasks import Floats, Ints
from .encoding import CrossedColumn, LevelColumn, TextColumn
from .numbers import is_missing
from .spelling import text_key, truths
from .values import as_date, as_id

# Each level is a feature, and the cost of a fit grows with their square. A column with more is crossed...
MAX_LEVELS = 50
# ...and only this many of those have an effect, which bounds the size of a model. The rarest give way.
MAX_CROSSED_LEVELS = 100_000
# A spelling that differs only in case is a slip if it is rarer than this, and else a level: Aa is not AA.
_SLIP_SHARE, _SLIP_ROWS = 0.05, 3


def learn_levels(name: str, texts: Counter[str], may_cross: bool = True) -> LevelColumn:
    """Of too many levels for indicators, the rarest give way, unless the column may be crossed."""
    if len(counts := _spellings_merged(texts)) > MAX_LEVELS and may_cross:
        return crossed_column(name, counts)
    kept = dict(_by_count(counts)[:MAX_LEVELS])
    return TextColumn(name, list(kept), [count / sum(kept.values()) for count in kept.values()])


def crossed_column(name: str, counts: Counter[str]) -> CrossedColumn:
    return CrossedColumn(name, [as_id(text) for text, _ in _by_count(counts)[:MAX_CROSSED_LEVELS]])


def crossed_codes(known: CrossedColumn, texts: Sequence[str]) -> Ints:
    """The level of each text, or −1."""
    codes = map(known.places.get, map(as_id, texts))
    found = zip(texts, codes, strict=True)
    return np.array([known.places.get(text_key(text), -1) if at is None else at for text, at in found], int)


def hash_of(text: str) -> float:
    """What stands for a task's id, or for a field's value, among shared levels. Models depend on it."""
    return 1.0 + crc32(text.encode(errors="replace"))


def names_the_task(codes: Ints, owner: Ints) -> bool:
    """Whether each of more than two tasks has one level, which is its own. Both are given for each row."""
    by_task = np.full(owner.max(initial=0) + 1, -1)
    by_task[owner] = codes
    tasks = np.count_nonzero(by_task >= 0)
    return bool(np.count_nonzero(np.bincount(codes)) == tasks > 2 and np.array_equal(by_task[owner], codes))


def _spellings_merged(texts: Counter[str]) -> Counter[str]:
    spellings: dict[str, list[tuple[str, int]]] = {}
    for text, count in _by_count(_equals_merged(texts)):
        spellings.setdefault(text_key(text), []).append((text, count))
    counts: Counter[str] = Counter()
    for group in spellings.values():
        enough = max(_SLIP_ROWS, _SLIP_SHARE * sum(count for _, count in group))
        for text, count in group:
            counts[text if count >= enough else group[0][0]] += count
    return counts


def _by_count(counts: Counter[str]) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda item: (-item[1], item[0]))


def _equals_merged(counts: Counter[str]) -> Counter[str]:
    """Texts that are one value, as 7 and 7.0 or TRUE and yes, in their commonest spelling."""
    said = truths(text for text in counts if not is_missing(text)) or {}
    usual: dict[object, str] = {}
    merged: Counter[str] = Counter()
    for text, count in _by_count(counts):
        is_truth = text in said and not (len(text) == 1 and text.isalpha())  # F, N and T may be three codes
        merged[usual.setdefault(said[text] if is_truth else _value_key(text), text)] += count
    return merged


def _value_key(text: str) -> object:
    if text[4:5] == "-" and not math.isnan(days := as_date(text)):
        return "date", days
    return as_id(text)


def level_codes(known: TextColumn, texts: Sequence[str]) -> Ints:
    """The level of each text, by its spelling or a like one, or −1."""
    exact = {level: code for code, level in enumerate(known.levels)}
    loose = {text_key(level): code for level, code in reversed(exact.items())}
    codes = np.array([exact.get(text, loose.get(text_key(text), -1)) for text in texts], int)
    equal = {_value_key(level): code for level, code in reversed(exact.items())}
    said = truths(level for level in known.levels if not is_missing(level)) or {}
    for at in np.flatnonzero(codes < 0).tolist():
        alike = (exact[level] for level, truth in said.items() if truths([texts[at]]) == {texts[at]: truth})
        codes[at] = next(alike, equal.get(_value_key(texts[at]), -1))
    return codes


def same_value(one: str, other: str) -> bool:
    """Whether two texts differ only in how they write a number, a date, or yes and no."""
    return _value_key(one) == _value_key(other) or len(set((truths([one, other]) or {}).values())) == 1


def indicators(known: TextColumn, codes: Sequence[int] | Ints) -> Floats:
    """(rows, levels − 1). A text of no known level gets the levels' average."""
    features: Floats = np.vstack([np.eye(len(known.levels)), known.shares])[np.array(codes, int), 1:]
    return features
