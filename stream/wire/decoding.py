"""Many messages at once, decoded into batches of tasks. What can't be used spoils only itself."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from taskmix.state.tasks import Rows, Tasks, offsets_of

from .codec import MSGPACK, Buffer, Form, codec_of
from .packed import decode_packed, encode_packed
from .parsing import Draft, parse_json, parse_msgpack, read_rows
from .refusals import MAX_MESSAGE_BYTES, Reason, Refusal, check_numbers, not_finite, too_large, wrong_features
from .requests import Requests

_PARSERS: dict[Form, Callable[[Buffer], Any]] = {Form.JSON: parse_json, Form.MSGPACK: parse_msgpack}


@dataclass(eq=False)
class Decoded:
    """What some values held. A task is in one of the groups or refused, by itself or with its message."""

    groups: list[Requests] = field(default_factory=list)  # by features; packed tasks have groups of their own
    refusals: list[Refusal] = field(default_factory=list)
    forms: dict[int, Form] = field(default_factory=dict)  # of each message that could be parsed
    batches: dict[int, list[Buffer] | Requests] = field(default_factory=dict)  # the tasks as they came

    def original(self, message: int, index: int) -> bytes:
        """One task of a batch, as a message by itself."""
        batch = self.batches[message]
        if isinstance(batch, list):
            return bytes(batch[index])
        alone = batch.take(np.array([index]))
        return encode_packed(alone.ids, alone.tasks, alone.queries)

    def merged(self, features: int, whose: str) -> Requests:
        """The tasks that have so many features, or no rows, in order. The others join the refusals."""
        for group in self.groups:
            if group.features not in (0, features):
                refusal = wrong_features(group.features, features, whose)
                self.refusals += [group.refuse(task, refusal) for task in range(len(group))]
        usable = [group.widened(features) for group in self.groups if group.features in (0, features)]
        none = Requests.plain([], Tasks.stack([], features), Rows.none(0, features))
        return Requests.merge(usable or [none])


def decode(values: Sequence[bytes | None]) -> Decoded:
    """The tasks of these messages. Their numbers are all finite 64-bit floats."""
    decoded = Decoded()
    drafts: defaultdict[int, list[Draft]] = defaultdict(list)
    for message, value in enumerate(values):
        try:
            for draft in _parse(value, message, decoded):
                drafts[draft.features].append(draft)
        except Refusal as refusal:
            decoded.refusals.append(refusal.at(message))
    packed: defaultdict[int, list[Requests]] = defaultdict(list)
    for batch in decoded.batches.values():
        if isinstance(batch, Requests):
            packed[batch.features].append(batch)
    with np.errstate(invalid="ignore"):  # a signalling NaN is refused like any other
        groups = [_stack(group, features, decoded.refusals) for features, group in drafts.items()]
        for group in map(Requests.merge, packed.values()):
            # Arithmetic needs 64-bit floats on 8-byte boundaries, which views of a message need not be.
            tasks, asked = group.tasks, group.queries
            x, y, query = (np.require(array, float, "A") for array in (tasks.x, tasks.y, asked.x))
            groups.append(replace(group, tasks=replace(tasks, x=x, y=y), queries=replace(asked, x=query)))
    decoded.groups = [finite for group in groups if len(finite := _finite(group, decoded.refusals))]
    return decoded


def _parse(value: bytes | None, message: int, decoded: Decoded) -> Sequence[Draft]:
    if not value:
        what = "a tombstone" if value is None else "empty"
        raise Refusal(Reason.EMPTY, f'the value is {what}: send a task, or "forget": true to delete one')
    if len(value) > MAX_MESSAGE_BYTES:
        raise too_large("bytes in a message", len(value), MAX_MESSAGE_BYTES, "send smaller messages")
    form, drafts = Form.MSGPACK if codec_of(value) is MSGPACK else Form.JSON, []
    if isinstance(parsed := _PARSERS[form](value), Draft):
        parsed.message, drafts = message, [parsed]
    elif isinstance(parsed, list):
        drafts = _parse_batch(parsed, form, message, decoded.refusals)
        decoded.batches[message] = parsed
    else:
        decoded.batches[message], form = decode_packed(value, message), Form.PACKED
    decoded.forms[message] = form
    return drafts


def _parse_batch(tasks: list[Buffer], form: Form, message: int, refusals: list[Refusal]) -> list[Draft]:
    drafts, refused, numbers = [], [], 0
    for index, task in enumerate(tasks):
        try:
            if not isinstance(draft := _PARSERS[form](task), Draft):
                raise Refusal(Reason.BAD_FIELD, "a batch can't hold a batch: send it by itself")
            if draft.append or draft.forget:
                remedy = "send the task by itself, keyed by its task_id"
                raise Refusal(
                    Reason.APPEND_IN_BATCH, f"append and forget can't come inside a batch: {remedy}"
                )
        except Refusal as refusal:
            refused.append(refusal.at(message, index))
            continue
        draft.message, draft.index = message, index
        drafts.append(draft)
        numbers += (draft.rows + draft.queries) * draft.features + draft.rows
        check_numbers(numbers)
    refusals += refused  # only now is it sure that the batch is not refused as a whole
    return drafts


def _stack(drafts: list[Draft], features: int, refusals: list[Refusal]) -> Requests:
    x, misread_x = read_rows([draft.x for draft in drafts], features)
    y, misread_y = read_rows([draft.y for draft in drafts])
    query, misread_query = read_rows([draft.query for draft in drafts], features)
    tasks = Tasks(x=x, y=y, offsets=offsets_of([draft.rows for draft in drafts]))
    queries = Rows(query, offsets_of([draft.queries for draft in drafts]))
    if misread_x.any() or misread_y.any() or misread_query.any():
        # Something else had the length of 64-bit floats: large integers, say, or text.
        suspects = {*tasks.owner[misread_x | misread_y].tolist(), *queries.owner[misread_query].tolist()}
        redone = [_redo(draft, refusals) if task in suspects else draft for task, draft in enumerate(drafts)]
        return _stack([draft for draft in redone if draft], features, refusals)
    return Requests(
        ids=[draft.task_id for draft in drafts],
        tasks=tasks,
        queries=queries,
        messages=np.array([draft.message for draft in drafts], int),
        indices=np.array([draft.index for draft in drafts], int),
        append=np.array([draft.append for draft in drafts], bool),
        forget=np.array([draft.forget for draft in drafts], bool),
    )


def _redo(draft: Draft, refusals: list[Refusal]) -> Draft | None:
    try:
        redone = parse_msgpack(draft.source, skims=False)
    except Refusal as refusal:
        refusals.append(refusal.at(draft.message, draft.index))
        return None
    assert isinstance(redone, Draft)
    redone.message, redone.index = draft.message, draft.index
    return redone


def _finite(group: Requests, refusals: list[Refusal]) -> Requests:
    tasks, queries = group.tasks, group.queries
    places: dict[int, str] = {}
    for name, rows, values in (("query", queries, queries.x), ("y", tasks, tasks.y), ("x", tasks, tasks.x)):
        if (finite := np.isfinite(values)).all():
            continue
        bad_rows = np.flatnonzero(~finite.reshape(len(values), -1).all(axis=1))
        owners, firsts = np.unique(rows.owner[bad_rows], return_index=True)
        for task, row in zip(owners.tolist(), bad_rows[firsts].tolist(), strict=True):
            column = "" if name == "y" else f"[{finite[row].argmin()}]"
            places[task] = f"{name}[{row - rows.offsets[task]}]{column}"
    if not places:
        return group
    refusals += [group.refuse(task, not_finite(place)) for task, place in places.items()]
    return group.take(np.delete(np.arange(len(group)), list(places)))
