"""What each field was like in the events that a model was fitted to."""

from dataclasses import dataclass

import numpy as np

from ..tasks import Floats, Ints, Mask
from .encoding import DateColumn, Encoding, NumberColumn
from .named import NO_FIELD, NamedRows

# This share of the events, the latest, can't make anything usual. So a field that breaks stays odd a while.
NEWEST = 0.25
STRAYS = 0.001  # this share of a field's numbers lies beyond its range, at either end
LEAST_EVENTS = 50
OUTGROWN = 0.1  # of the margin
FEW_EVENTS = 100  # a range from so many is trusted half as far


@dataclass(frozen=True)
class Usual:
    present: float  # the share of events that have it
    numbers: float | None = None  # the share of its values that are numbers
    low: float | None = None
    high: float | None = None
    margin: float = 0.0  # a number that is further than this outside the range is far


def usual_fields(rows: NamedRows, offsets: Ints, encoding: Encoding) -> dict[str, Usual]:
    """`offsets` are those of the rows' tasks. Empty if there are too few rows to tell."""
    times, sizes = rows.times, np.diff(offsets)
    if np.isnan(times).any():
        is_old = np.arange(len(rows)) - offsets[:-1].repeat(sizes) < (1 - NEWEST) * sizes.repeat(sizes)
    else:
        is_old = times <= np.quantile(times, 1 - NEWEST)
    found, numeric = {}, {column.name for column in encoding.columns if isinstance(column, NumberColumn)}
    dates = {column.name for column in encoding.columns if isinstance(column, DateColumn)}  # of either type
    for name in dict.fromkeys(column.name for column in encoding.columns if is_old.sum() >= LEAST_EVENTS):
        field = rows.fields.get(name, NO_FIELD)
        old, is_number = is_old[field.rows], field.codes < 0
        shares = (
            float(old.sum() / is_old.sum()),
            float(is_number[old].mean()) if old.any() and name not in dates else None,
        )
        has_range = name in numeric and (old & is_number).sum() >= LEAST_EVENTS
        found[name] = Usual(*shares, *_range(field.numbers[is_number], old[is_number]) if has_range else ())
    return found


def _range(numbers: Floats, is_old: Mask) -> tuple[float, float, float]:
    numbers, doubt = np.clip(numbers, -1e150, 1e150), 1 + FEW_EVENTS / is_old.sum()
    low, high = _ends(numbers[is_old])
    near = np.abs(numbers - (low + high) / 2) <= (0.5 + doubt) * (high - low)
    low, high = _ends(numbers[near]) if low < high else (numbers.min(), numbers.max())
    return float(low), float(high), float(doubt * (high - low))


def _ends(numbers: Floats) -> tuple[float, float]:
    ordered, strays = np.sort(numbers), int(STRAYS * len(numbers))
    return ordered[strays], ordered[-1 - strays]


def are_outgrown(usual: dict[str, Usual], rows: NamedRows) -> bool:
    """Whether more than strays are on their way to being far, as those of a field that only ever rises."""
    for name, own in usual.items():
        if own.low is not None and own.high is not None and (field := rows.fields.get(name)):
            beyond = np.abs(field.numbers - np.clip(field.numbers, own.low, own.high))[field.codes < 0]
            if np.count_nonzero(beyond > OUTGROWN * own.margin) > 10 * STRAYS * len(rows):
                return True
    return False
