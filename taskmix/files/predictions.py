"""A table read for a model, and predictions written as a table."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from taskmix.files.options import TableOptions
from taskmix.files.source import Source
from taskmix.files.tables.grouping import Grouped, read_grouped
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import LevelColumn
from taskmix.state.features.values import name_key
from taskmix.state.model.kinds import Model, named_family
from taskmix.state.wording import quote, quote_all
from taskmix.stream.wire.replies import Prediction
from taskmix.stream.wire.requests import Requests

log = logging.getLogger(__name__)

RESULT_COLUMNS = ("prediction", "lower", "upper", "component", "outlier")
_BATCH_TASKS = 2000

Answered = tuple[Requests, list[Prediction]]


def read_for_model(source: Source, options: TableOptions, model: Model) -> Grouped:
    """A table, encoded as the model's was. If the model has no names, numeric columns count in order."""
    grouped = read_grouped(source, options, model.encoding).checked(named_family(None, model))
    text = [column.name for column in grouped.encoding.columns if isinstance(column, LevelColumn)]
    if model.encoding is None and text:
        raise InputError(
            f"{source.name}: column {quote(text[0])} is text, and the model does not say how to encode it: "
            "use a model that was fitted to a table, or pick the numeric columns with --features"
        )
    if len(names := grouped.encoding.feature_names) != model.features:
        raise InputError(
            f"{source.name} gives {len(names)} features ({quote_all(names)}) but the model has "
            f"{model.features}: name its columns, in order, with --features"
        )
    return grouped


def read_queries(source: Source, options: TableOptions, model: Model) -> Grouped:
    grouped = read_for_model(source, options, model)
    if not len(grouped.query_rows):
        log.warning(
            "%s has no query: leave the target empty in the rows that are to be predicted", source.name
        )
    grouped.warn_of_unknown_tasks(grouped.tasks, "put them in the file beside the queries")
    return grouped


def batches_of(grouped: Grouped) -> Iterator[Requests]:
    everything = Requests.plain(grouped.ids, grouped.tasks, grouped.queries)
    for start in range(0, len(everything), _BATCH_TASKS):
        yield everything.take(np.arange(start, min(start + _BATCH_TASKS, len(everything))))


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
