"""Predictions as the rows of a table."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from taskmix.files.tables.grouping import Grouped
from taskmix.state.features.values import name_key
from taskmix.state.model.kinds import Model
from taskmix.stream.wire.replies import Prediction
from taskmix.stream.wire.requests import Requests

RESULT_COLUMNS = ("prediction", "lower", "upper", "component", "outlier")

Answered = tuple[Requests, list[Prediction]]


def _results(predictions: Iterable[Prediction]) -> Iterator[tuple[object, ...]]:
    for reply in predictions:
        parts = reply.explanation.parts.values() if reply.explanation else ()
        more = *(reply.quantiles or {}).values(), *parts
        for mean, lower, upper, *own in zip(reply.prediction, reply.lower, reply.upper, *more, strict=True):
            yield mean, lower, upper, reply.component, round(reply.outlier, 6), *own


def _headed(names: Sequence[str], answered: Iterable[Answered]) -> tuple[list[str], Iterable[Answered]]:
    """The names and then ours. With all of `answered` again."""
    first = list(islice(rest := iter(answered), 1))
    parts = next((each.explanation.parts for _, own in first for each in own if each.explanation), {})
    masses = next((each.quantiles for _, own in first for each in own if each.quantiles), {})
    results = [*RESULT_COLUMNS, *(f"q{name}" for name in masses), *(f"part_{name}" for name in parts)]
    return [*names, *ours(names, results)], chain(first, rest)


def ours(names: Sequence[str], results: Sequence[str]) -> list[str]:
    """The names of our columns, which give way if the table has any of them already."""
    clash = set(map(name_key, names)) & set(map(name_key, results))
    return [f"taskmix_{name}" if clash else name for name in results]


def message_rows(model: Model, answered: Iterable[Answered]) -> Iterator[Sequence[object]]:
    """A header, then each query with its task and its results."""
    header, answered = _headed(["task_id", *model.feature_names], answered)
    yield header
    for requests, predictions in answered:
        queries = requests.queries
        rows = zip(queries.owner.tolist(), queries.x.tolist(), _results(predictions), strict=True)
        yield from ((predictions[task].task_id, *x, *results) for task, x, results in rows)


def table_rows(grouped: Grouped, answered: Iterable[Answered]) -> Iterator[Sequence[object]]:
    """A header, then the table's query rows as they were written and in their order, with their results."""
    header, answered = _headed(grouped.table.names, answered)
    results = [result for _, predictions in answered for result in _results(predictions)]
    order, table = np.argsort(grouped.query_rows), grouped.table
    rows = grouped.query_rows[order].tolist()
    cells = [list(map(table.cells(column).texts().__getitem__, rows)) for column in range(len(table.names))]
    yield header
    yield from ((*own, *results[place]) for place, *own in zip(order.tolist(), *cells, strict=True))
