"""Fields that are unlike those which the model has seen: their warnings, and the doubt that they bring."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..compiling import Kernel
from ..features.cells import HEAD, end_of, read_cell
from ..features.encoding import GapColumn, NumberColumn
from ..features.named import NamedRows, Names
from ..features.usual import OUTGROWN, STRAYS, Usual
from ..features.values import as_number, name_key, parse_number
from ..inference.labels import Mixture
from ..model.kinds import Model
from ..tasks import Floats, Ints, Mask
from ..wording import quote

# How an event has a field. A number may be outside its range and not yet far.
FINE, MISSING, RETYPED, OUTSIDE, FAR, STATES = range(6)
PROBLEMS = {MISSING: "missing", RETYPED: "type", FAR: "range"}
# Fields count as usually there for as long as all their gaps together are in at most this share of events.
GAPS = 0.005
# A model that does not say what is usual has a range of so many deviations about its centre.
DEVIATIONS = 4.0
LEAST_WIDENING, MOST_WARNINGS = 1.25, 8
_RULE = np.dtype([*((name, "f8") for name in ("numbers", "low", "high", "margin")), ("warns", "u1", STATES)])


class Inspector:
    def __init__(self, model: Model, names: Names, is_read: Callable[[str], bool]) -> None:
        """`is_read` says which fields the events may have at all."""
        usual = model.training.usual or _assumed(model)
        self._model, self._names, self._names_seen = model, names, -1
        self.fields = [name for name in usual if is_read(name)]
        self.usual = [usual[name] for name in self.fields]
        self._rules, self._places = np.zeros(len(self.fields), _RULE), np.zeros(0, np.int64)
        for name in ("numbers", "low", "high", "margin"):
            self._rules[name] = np.array([getattr(each, name) for each in self.usual], float)
        gaps = 1 - np.array([each.present for each in self.usual])
        self.warns = self._rules["warns"].view(bool)  # (fields, STATES)
        self.warns[np.argsort(gaps), MISSING] = np.cumsum(np.sort(gaps)) <= GAPS
        self.warns[:, [RETYPED, FAR]] = True
        self.counts = np.zeros((len(self.fields), STATES), np.int64)  # until the caller clears them

    def inspect(self, rows: NamedRows, judged: Mask, counted: Mask) -> Findings | None:
        """None unless a `judged` row calls for a warning. Those that are `counted` are added to `counts`."""
        if self._names_seen != self._names.changes:
            places = {name_key(name): place for place, name in enumerate(self.fields)}
            found = [places.get(name_key(name), -1) if name else -1 for name in self._names.texts]
            self._places = np.array(found)
            self._names_seen = self._names.changes
        shape = len(rows), len(self.fields)
        states, values = np.empty(shape, np.int8), np.empty(shape)
        out = states, values, self.counts
        if not _inspect(len(rows), rows.data, rows.starts, self._places, self._rules, counted, out):
            return None
        self._read_texts(rows, counted, states, values)
        states *= self.warns[np.arange(len(self.fields)), states]
        (odd,) = (states.any(axis=1) & judged).nonzero()
        return Findings(self, odd, states[odd], values[odd]) if len(odd) else None

    def _read_texts(self, rows: NamedRows, counted: Mask, states: Any, values: Floats) -> None:
        """A text such as 41,5 is as good as a number. One with a unit may be on another scale."""
        (odd,) = (states == RETYPED).any(axis=1).nonzero()
        for name, field in rows.take(odd).fields.items() if len(odd) else ():
            if (place := self._places[self._names.find(name)]) >= 0:
                numbers, rule = field.read(_as_plain_number), self._rules[place]
                is_read = (field.codes >= 0) & ~np.isnan(numbers)
                is_read &= states[odd[field.rows], place] == RETYPED
                own, numbers = odd[field.rows[is_read]], numbers[is_read]
                is_far = np.maximum(rule["low"] - numbers, numbers - rule["high"]) > rule["margin"]
                states[own, place], values[own, place] = np.where(is_far, FAR, FINE), numbers
                self.counts[place, RETYPED] -= counted[own].sum()
                np.add.at(self.counts[place], states[own, place], counted[own])

    def lines(self) -> tuple[Floats, Floats, Floats]:
        """(kinds + 1, fields) each: what a unit of a field adds to η, and its usual values' variance there.

        Last is each field's usual value.
        """
        model, places = self._model, {name: place for place, name in enumerate(self.fields)}
        assert model.encoding
        columns = [column for column in model.encoding.columns for _ in column.feature_names]
        owner = np.eye(len(places) + 1)[[places.get(column.name, -1) for column in columns], :-1]
        is_number = np.array([isinstance(column, NumberColumn) for column in columns], float)
        slopes = np.vstack([model.coefficients, model.background.coefficients])
        effects = np.vstack([model.effects, model.background.coefficients])
        # An indicator has the scale 1 and its share as its centre. Those of one field exclude each other.
        shares = model.centre * ((model.scale == 1) & (model.centre > 0) & (model.centre < 1))
        squares = effects**2 * np.where(shares > 0, shares, model.scale**2) @ owner
        variances = np.maximum(squares - (effects * shares @ owner) ** 2, 0)
        return slopes * is_number @ owner, variances, model.centre * is_number @ owner


class Findings:
    def __init__(self, inspector: Inspector, rows: Ints, states: Any, values: Floats) -> None:
        self.rows, self._inspector, self._states, self._values = rows, inspector, states, values

    def warnings(self) -> Iterator[list[str]]:
        for states, values in zip(self._states, self._values, strict=True):
            fields = np.flatnonzero(states)[:MOST_WARNINGS].tolist()
            yield [self._warning(field, states[field], values[field]) for field in fields]

    def rivals(self, mixture: Mixture, pooled: Floats, noise: float) -> list[Mixture]:
        """What an interval must also cover: the task's answer and the pooled one, with usual fields."""
        rows, (slopes, variances, centre) = self.rows, self._inspector.lines()
        is_far = self._states == FAR
        excess = slopes @ np.where(is_far, np.clip(self._values, -1e30, 1e30) - centre, 0).T
        unknown = np.sqrt(variances @ (self._states > 0).T)
        own = replace(
            mixture,
            weights=mixture.weights[:, rows],
            means=mixture.means[:, rows] - excess,
            scales=np.hypot(LEAST_WIDENING * mixture.scales[:, rows], unknown),
            freedom=mixture.freedom[:, rows],
        )
        means, scales = pooled[rows] - excess[-1], np.hypot(noise, unknown[-1])
        far = is_far.any(axis=1)
        means, scales = np.where(far, means, own.means), np.where(far, scales, own.scales)
        return [own, replace(own, means=means, scales=scales)]

    def _warning(self, field: int, state: int, value: float) -> str:
        name, usual = quote(self._inspector.fields[field]), self._inspector.usual[field]
        if state == MISSING:
            return f"{name} is missing, though events usually have it"
        if state == RETYPED:
            found, expected = ("a number", "text") if value == value else ("text", "a number")
            return f"{name} is {found}, though it is usually {expected}"
        return f"{name} is {value:.6g}, far outside the usual {usual.low:.4g} to {usual.high:.4g}"


def _as_plain_number(text: str) -> float:
    has_unit = any((number := parse_number(text, mark)) and number.unit for mark in ("point", "comma"))
    return np.nan if has_unit else as_number(text)


def _assumed(model: Model) -> dict[str, Usual]:
    """For a model of a table, or of an earlier release. A young one of events has too little to go by."""
    places, found = list(model.encoding.places) if model.encoding and model.training.rows >= 100 else [], {}
    present = float(not any(isinstance(column, GapColumn) for column, _ in places))
    for column, own in places:
        if isinstance(column, NumberColumn) and (reach := DEVIATIONS * model.scale[own.start]) > 0:
            low, high = model.centre[own.start] - reach, model.centre[own.start] + reach
            found[column.name] = Usual(present, None, low, high, 2 * reach)
        elif not isinstance(column, GapColumn):
            found[column.name] = Usual(present * ("" not in getattr(column, "levels", ())))

    return found


@Kernel
def _inspect(count: int, data: Any, starts: Any, places: Any, rules: Any, counted: Any, found: Any) -> int:
    """`found` gets each field's state and value, and counts the states. Returns the number of warnings."""
    (out, values, counts), warnings = found, 0
    for row in range(count):
        for field in range(len(rules)):
            out[row, field] = MISSING
        at, stop = starts[row] + HEAD, end_of(data, starts[row])
        while at < stop:
            name, number, _, at = read_cell(data, at)
            field = places[name]
            if field >= 0:
                rule, values[row, field] = rules[field], number
                beyond = max(rule["low"] - number, number - rule["high"])
                is_retyped = rule["numbers"] <= STRAYS if number == number else rule["numbers"] >= 1 - STRAYS
                state = OUTSIDE if beyond > OUTGROWN * rule["margin"] else FINE
                out[row, field] = RETYPED if is_retyped else FAR if beyond > rule["margin"] else state
        for field in range(len(rules)):
            counts[field, out[row, field]] += counted[row]
            warnings += int(rules[field]["warns"][out[row, field]] > 0)
    return warnings
