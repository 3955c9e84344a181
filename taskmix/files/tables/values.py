"""The values in a table's columns, with a refusal wherever they could be read in two ways."""

from __future__ import annotations

import math
import unicodedata
from collections import Counter
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from taskmix.files.options import TableOptions
from taskmix.files.tables.table import Cells, NumericCells, Table
from taskmix.state.errors import InputError
from taskmix.state.features import dates
from taskmix.state.features.almanac import known_zone, zone_with
from taskmix.state.features.dates import NUMBERED, ORDERS, from_serial, parse_date
from taskmix.state.features.encoding import Encoding
from taskmix.state.features.values import EPOCH_UNITS, as_number, as_time, is_missing, parse_number, truths
from taskmix.state.tasks import Floats, Mask
from taskmix.state.wording import named, quote

# A column's type is the one that most of its cells have, and so many of them are enough to tell.
_SAMPLE_CELLS = 300
# With up to this many different values, 1st, 2nd, 3rd or 250 g, 1 kg are levels; with more, a mix of units.
_FEW_VALUES = 30
_EITHER_MARK = r"^-?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_INFINITE = "is infinite or beyond 1e308: correct it, or leave it empty"
_NO_TIME = "is missing: give every row a time, or delete the row"


class Reading(NamedTuple):
    values: Floats  # (rows,), NaN where missing
    unit: str = ""  # as written beside the numbers
    calendar: bool = False  # whether they are days since 1970-01-01 UTC
    order: Any = None  # of day, month and year, if some cell needed one


class Values:
    """Reads a table's columns. `usual_decimal` is the mark of the table that the model was fitted to."""

    def __init__(self, table: Table, options: TableOptions, usual_decimal: str | None = None) -> None:
        self.table, self.options, self.usual_decimal = table, options, usual_decimal
        self.marks: set[Any] = set()  # the decimal marks of the columns read so far
        self.readings: dict[tuple[int, str], Reading] = {}

    def __getitem__(self, column: int | str) -> Series:
        return Series(self, self.table.find(column) if isinstance(column, str) else column)

    @cached_property
    def proven_decimal(self) -> str | None:
        """The mark of all columns that prove one, if they agree."""
        numeric = (own for column in range(len(self.table.names)) if (own := self[column]).type == "number")
        marks = {own.decimal_evidence()[0] for own in numeric} - {None}
        return marks.pop() if len(marks) == 1 else None


class Series:
    """One column."""

    def __init__(self, values: Values, column: int) -> None:
        self._values, self._options, self._column = values, values.options, column
        self.table, self.name = values.table, values.table.names[column]

    @property
    def cells(self) -> Cells:
        return self.table.cells(self._column)

    def about(self, at: str | int | Mask | None = None) -> str:
        """What a message starts with: the column, a row of it, the first of some rows, or a cell's text."""
        table, column = self.table, f"column {quote(self.name)}"
        if at is None:
            return f"{table.source}: {column}"
        if isinstance(at, str):
            return f"{self.about(self.cells.coded.codes == self.cells.coded.distinct.index(at))}: {quote(at)}"
        line = table.lines[at if isinstance(at, int) else at.argmax()]
        return f"{table.source}, {'line' if table.separator else 'row'} {line}, {column}"

    def warn(self, problem: str, at: str | int | Mask | None = None) -> None:
        self.table.warnings.append(f"{self.about(at)} {problem}")

    def error(self, problem: str, at: str | int | Mask | None = None) -> InputError:
        return InputError(f"{self.about(at)} {problem}")

    def refuse_any(self, wrong: Mask, problem: str) -> None:
        if wrong.any():
            raise self.error(problem, wrong)

    @cached_property
    def type(self) -> Literal["number", "date", "text", "empty"]:
        cells = self.cells
        sample = [cell for cell in cells.texts(1 + len(self.table) // _SAMPLE_CELLS) if not is_missing(cell)]
        if not sample:
            filled = [cell for cell in cells.texts() if not is_missing(cell)]
            sample = filled[:: 1 + len(filled) // _SAMPLE_CELLS]
        if not sample:
            return "empty"
        is_typed = isinstance(cells, NumericCells)
        if all(map(dates.is_compact_date, sample)) and not (is_typed and self.table.bare):
            is_dated = all(dates.is_compact_date(cell) or is_missing(cell) for cell in cells.coded.distinct)
            return "date" if is_dated else "number"
        if is_typed:
            return "number"
        unserial = [cell for cell in sample if math.isnan(from_serial(as_number(cell)))]
        if unserial and all(_is_date(cell) and not cell.isdigit() for cell in unserial):
            return "date"
        numbers = [n for cell in sample if (n := parse_number(cell, "point") or parse_number(cell, "comma"))]
        if 2 * len(numbers) > len(sample):
            units = {number.unit for number in numbers}
            has_units = len(units) > 1 and any(map(str.isalpha, units))
            return "text" if has_units and len(cells.coded.distinct) <= _FEW_VALUES else "number"
        return "date" if 2 * sum(map(_is_date, sample)) > len(sample) else "text"

    def numbers(self, remedy: str = "") -> Reading:
        """`remedy` is a further way out of a cell that holds no number."""
        if (key := (self._column, "numbers")) not in self._values.readings:
            plain = self.cells.plain_numbers(decimal := self.decimal())
            found = self._parsed(decimal, remedy) if plain is None else Reading(plain)
            self.refuse_any(np.isinf(found.values), _INFINITE)
            self._values.readings[key] = found
        return self._values.readings[key]

    def numbers_in(self, unit: str) -> Floats:
        """They must not be in another unit than the model's."""
        found = self.numbers()
        if found.unit != unit and ("%" in (found.unit, unit) or (found.unit and unit)):
            problem = f"has the unit {quote(found.unit)}, and the model was fitted to {quote(unit)}"
            self.refuse_any(np.abs(found.values) > 0, f"{problem}: write the column as it was then")
        return found.values

    def _parsed(self, decimal: str, remedy: str) -> Reading:
        cells, values, units = self.cells.coded, [], {}
        if said := truths(cell for cell in cells.distinct if not is_missing(cell)):
            return Reading(cells.by_row(list(map(said.get, cells.distinct))))
        for cell in cells.distinct:
            if (number := parse_number(cell, decimal)) is None:
                mark = f" with a decimal {decimal}" if "," in cell or "." in cell else ""
                raise self.error(f"is not a number{mark}: correct or empty it{remedy}", cell)
            values.append(number.value)
            if abs(number.value) > 0:
                units[cell] = number.unit
        counts = Counter(units.values())
        if any(len(unit) == 1 and unicodedata.category(unit) == "Sc" for unit in counts):
            del counts[""]  # 5 among $4 and $6 is clear, while 0.05 among 4% and 6% is not
        usual = max(counts, key=counts.__getitem__, default="")
        if odd := next((cell for cell, unit in units.items() if unit != usual and unit in counts), None):
            others = f"are in {quote(usual)}" if usual else "have no unit"
            raise self.error(f"differs from the others, which {others}: use one unit", odd)
        return Reading(cells.by_row(values), usual)

    def decimal(self) -> str:
        """The column's decimal mark."""
        values, separator, given = self._values, self.table.separator, self._options.decimal
        proven, doubtful = (given, None) if given else self.decimal_evidence()
        if doubtful is not None:
            is_point = "." in doubtful
            proven = values.proven_decimal or (
                "point" if is_point and separator == "," else values.usual_decimal
            )
            if proven is None and not (is_point and separator != ";"):
                choices = f"{named('decimal', 'point')} or {named('decimal', 'comma')}"
                raise self.error(
                    f"may hold a decimal mark or a thousands mark: say which with {choices}", doubtful
                )
        if proven and not isinstance(self.cells, NumericCells):
            values.marks.add(proven)
        return proven or "point"

    def decimal_evidence(self) -> tuple[str | None, str | None]:
        """The decimal mark that the cells prove, or else a cell such as 1,234 that could have either."""
        if not any(self.cells.matching("[.,]")):
            return None, None
        doubtful = None
        for cell in self.cells.matching("[.,]", unless=_EITHER_MARK):  # those prove nothing, and may be many
            point, comma = parse_number(cell, "point"), parse_number(cell, "comma")
            if (point is None) != (comma is None):
                return "point" if comma is None else "comma", None
            if point and comma and abs(point.value - comma.value) > 0:
                doubtful = doubtful or cell
        return None, doubtful or next(self.cells.matching(_EITHER_MARK), None)

    def dates(self, usual_order: str | None = None) -> Reading:
        """With timestamps, and the serials that a spreadsheet writes once a cell has lost its format."""
        if (key := (self._column, "dates")) in self._values.readings:
            return self._values.readings[key]
        cells, order = self.cells.coded, self._options.date_order or self._order(usual_order)
        days, serials = [], []
        for cell in cells.distinct:
            time = as_time(cell.replace(",", ".") if cell.replace(",", "").isdigit() else cell, order)
            days.append(day := time.value if time.calendar else from_serial(time.value))
            if math.isnan(day) and not is_missing(cell):
                like = f" in the order {order}" if order else ""
                raise self.error(f"is not a date{like}: write it like 2024-01-31", cell)
            if not time.calendar and not math.isnan(day):
                serials.append((cell, day))
        for cell, day in serials[:1]:
            self.warn(f"is read as a spreadsheet's date, {np.datetime64(int(day // 1), 'D')}", cell)
        return self._values.readings.setdefault(key, Reading(cells.by_row(days), "", True, order))

    def _order(self, usual: str | None) -> str | None:
        cells = [cell for cell in self.cells.coded.distinct if not (cell[:4].isdigit() or is_missing(cell))]
        if not _first_ambiguous(cells, list(ORDERS)):
            return None
        if usual in (orders := dates.likely_orders(cells, ORDERS)):
            return usual
        if cell := _first_ambiguous(cells, orders):
            choices = " or ".join(named("date_order", order) for order in orders)
            raise self.error(f"can be read as more than one date: say which with {choices}", cell)
        return orders[0]

    def times(self, known: Encoding | None) -> Reading:
        """When each row happened. If a model is `known`, in the same terms as in its fit."""
        if known and not known.calendar:
            found = self.numbers(", as the model's times are no dates")
        elif self.type == "number":
            self.refuse_any(np.isnan(self.numbers().values), _NO_TIME)
            found = self._numbered_periods(known) or self._counted_times(known)
        else:
            found = self.dates(known.time_order if known else None)
        self.refuse_any(np.isnan(found.values), _NO_TIME)
        return found

    def _numbered_periods(self, known: Encoding | None) -> Reading | None:
        """Months or ISO weeks as 202401. Unless that is settled, they must pass the end of a year."""
        order = self._options.date_order or (known.time_order if known else None)
        numbers, places = np.unique(self.numbers().values, return_inverse=True)
        if order not in NUMBERED:
            if known or not (order := dates.numbered_order(numbers)):
                return None
            if numbers[0] // 100 == numbers[-1] // 100:
                choices = " or ".join(named("date_order", each) for each in NUMBERED)
                self.warn(f"is read as a plain number: for months or weeks, give {choices}", 0)
                return None
        days = np.array([parse_date(f"{number:.17g}", order or "") for number in numbers], float)
        return None if np.isnan(days).any() else Reading(days[places], "", True, order)

    def _counted_times(self, known: Encoding | None) -> Reading:
        """Timestamps in the unit that most of them have, dates in digits, or numbers of the user's own."""
        numbers = self.numbers().values
        usual = as_time(middle := float(np.quantile(numbers, 0.5, method="lower")))
        if usual.calendar and (units := [u for u in EPOCH_UNITS if math.isclose(middle / u, usual.value)]):
            days, sizes = numbers / units[0], np.abs(numbers / middle)
            for row in np.flatnonzero((sizes > 100) | (sizes < 0.01)):  # a producer may have changed its unit
                if (own := as_time(numbers[row].item())).calendar:
                    days[row] = own.value
            return Reading(days, "", True)
        if known or (usual.calendar and math.isfinite(usual.value)):
            return self.dates(known.time_order if known else None)
        if not math.isnan(from_serial(numbers.min()) + from_serial(numbers.max())):
            remedy = "if it is a spreadsheet's date, format the column as dates"
            self.warn(f"is read as a plain number, which has no seasons: {remedy}", 0)
        return Reading(numbers)

    def zone(self, times: Floats) -> str:
        """The one that these times of the column carry, if any."""
        if self._column in self.table.zones:
            return known_zone(self.table.zones[self._column])
        step = 1 + len(times) // _SAMPLE_CELLS
        return zone_with(times[::step], list(map(dates.offset_in, self.cells.texts(step))))


def _is_date(cell: str) -> bool:
    return any(parse_date(cell, order) is not None for order in ORDERS)


def _first_ambiguous(cells: list[str], orders: list[str]) -> str | None:
    return next((cell for cell in cells if len({parse_date(cell, order) for order in orders}) > 1), None)
