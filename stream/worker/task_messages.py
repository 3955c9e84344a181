"""The worker's part in task messages: decode them, answer or refuse each task, and write the replies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from taskmix.state.model.kinds import named_family
from taskmix.state.tasks import Ints

from ..records.topics import Outgoing, Record, Topic
from ..wire.codec import Form
from ..wire.deadletters import dead_letter, envelope_bytes
from ..wire.decoding import decode
from ..wire.refusals import (
    ALONE,
    MAX_BATCH_ENVELOPE_BYTES,
    MAX_ENVELOPE_BYTES,
    MAX_SERVED_QUERIES,
    NUMBER_BYTES,
    REPLY_BYTES,
    Reason,
    Refusal,
    too_large,
    wrong_features,
)
from ..wire.replies import Prediction, Replies, encode_prediction, encode_predictions
from ..wire.requests import Requests, with_possible_labels
from .answering import answer, isolated
from .appends import Appends, Grown, Step, steps_of
from .context import Context
from .feedback import Feedback


class TaskMessages:
    def __init__(self, context: Context) -> None:
        self._context, self._settings = context, context.settings
        self.appends, self.feedback = Appends(context), Feedback(context)

    def process(self, records: Sequence[Record], now: float) -> tuple[list[Outgoing], list[Step]]:
        """What to write, in the order of the records, and the steps that forget a task."""
        outbox, whole, steps = Outbox(records, self._context), [], []
        for group in outbox.groups:
            admitted = self._admit(group, outbox)
            growing = admitted.append | admitted.forget
            whole.append(admitted.take(~growing))
            if growing.any():
                steps += self._route(admitted.take(growing), outbox)
        steps.sort(key=attrgetter("message"))
        self.feedback.forget(forgets := [step for step in steps if step.forget])
        for requests in whole:
            self._serve_whole(requests, outbox)
        self._serve_growing(steps, outbox, now)
        return outbox.close(), forgets

    def _admit(self, requests: Requests, outbox: Outbox) -> Requests:
        model = self._context.follower.model
        if model and not requests.features:
            requests = requests.widened(model.features)
        if model and requests.features != model.features and not self._settings.events:
            refusal = wrong_features(requests.features, model.features, "the model has")
            outbox.refusals += [requests.refuse(task, refusal) for task in range(len(requests))]
            self.feedback.mismatched(requests)
            return requests.take(np.zeros(len(requests), bool))
        requests, refusals = with_possible_labels(requests, named_family(self._settings.fit.family, model))
        outbox.refusals += refusals
        asked = requests.queries.sizes
        for task in np.flatnonzero(asked > MAX_SERVED_QUERIES).tolist():
            remedy = "its reply might not fit in a record, so ask in several messages"
            refusal = too_large("queries", asked[task], MAX_SERVED_QUERIES, remedy)
            outbox.refusals.append(requests.refuse(task, refusal))
        return requests.take(asked <= MAX_SERVED_QUERIES)

    def _route(self, requests: Requests, outbox: Outbox) -> list[Step]:
        """The steps to take here. The other messages are old, refused, or forwarded to their task's home."""
        homes, options, steps = self._context.homes, self._settings.predict, []
        numbers_a_query = 3 + len(options.masses) + options.explain * (3 + requests.features)
        for step in steps_of(requests):
            record, key = outbox.records[step.message], step.task_id.encode()
            try:
                if record.key != key:
                    found = " has no key" if record.key is None else "'s key is not the task_id"
                    remedy = "to append or forget, set the key to the task_id in UTF-8"
                    raise Refusal(Reason.APPEND_KEY, f"the record{found}: {remedy}")
                if not self._context.progress.is_new(record):
                    continue
                if (home := homes.of(key)) == record.partition:
                    # Once its rows are added, it is too late to find that its reply can't be written.
                    numbers = numbers_a_query * len(step.query) + requests.features
                    outbox.check_room(step.message, Topic.PREDICTIONS, REPLY_BYTES + NUMBER_BYTES * numbers)
                    steps.append(step._replace(partition=home))
                else:
                    outbox.forward(step.message, homes.reachable(home))
            except Refusal as refusal:
                outbox.refusals.append(refusal.at(step.message))
        return steps

    def _answer(self, requests: Requests, seen: Ints | None = None) -> Replies:
        """When events set the model's width, a task of another width is answered from its own rows."""
        model = self._context.follower.model
        suits = model and model.features == requests.features
        return answer(model if suits else None, requests, self._settings, seen)

    def _serve_whole(self, requests: Requests, outbox: Outbox) -> None:
        def attempt(start: int, stop: int) -> tuple[int, tuple[Requests, Replies]]:
            part = requests.take(np.arange(start, stop))
            return stop, (part, self._answer(part))

        def give_up(task: int, refusal: Refusal) -> None:
            outbox.refusals.append(requests.refuse(task, refusal))

        for part, replies in isolated(len(requests), attempt, give_up):
            outbox.answer(part, replies)
            self.feedback.whole(part, replies.answers.posterior)

    def _serve_growing(self, steps: list[Step], outbox: Outbox, now: float) -> None:
        model = self._context.follower.model
        features = model.features if model and not self._settings.events else None

        def attempt(start: int, stop: int) -> tuple[int, list[tuple[Grown, Replies]]]:
            with self.appends.all_or_nothing():
                groups, refusals = self.appends.apply(steps[start:stop], features, now)
                answered = [(grown, self._answer(grown.requests, grown.seen)) for grown in groups]
            outbox.refusals += refusals
            return start + len(refusals) + sum(len(grown.steps) for grown in groups), answered

        def give_up(step: int, refusal: Refusal) -> None:
            outbox.refusals.append(refusal.at(steps[step].message))

        for answered in isolated(len(steps), attempt, give_up):
            for grown, replies in answered:
                outbox.answer(grown.requests, replies)
                self.feedback.grown(grown, replies.answers.posterior)


class Outbox:
    """Decodes the records into `groups`. Each task of those must then be answered, refused or forwarded."""

    def __init__(self, records: Sequence[Record], context: Context) -> None:
        self.records, self._tally, self._limits = records, context.tally, context.room
        self._decoded = decode([record.value for record in records])
        self._envelopes = [envelope_bytes(record.key, record.headers) for record in records]
        self._outgoing: list[list[Outgoing]] = [[] for _ in records]
        self._members: defaultdict[int, dict[int, Prediction]] = defaultdict(dict)  # by message and index
        self._unanswerable: set[int] = set()
        self.groups, self.refusals = self._decoded.groups, self._decoded.refusals
        self._refuse_large_envelopes()

    def check_room(self, message: int, topic: Topic, size: int) -> None:
        """Raises a `Refusal` unless a value of this size fits there, with the message's key and headers."""
        self._limits.check(topic, size + self._envelopes[message])

    def forward(self, message: int, partition: int) -> None:
        record = self.records[message]
        self.check_room(message, Topic.TASKS, len(record.value or b""))
        forwarded = Outgoing(Topic.TASKS, record.key, record.value, record.headers, partition)
        self._outgoing[message].append(forwarded)
        self._tally.forwarded_appends += 1

    def answer(self, requests: Requests, replies: Replies) -> None:
        self._tally.count_routes(replies.heavy)
        if replies.model and (posterior := replies.answers.posterior) is not None:
            self._tally.count_kinds(replies.model, posterior.probabilities, posterior.outlier)
        forms = self._decoded.forms
        if forms[int(requests.messages[0])] is Form.PACKED:
            runs = np.unique(requests.messages, return_index=True, return_counts=True)
            for message, start, count in np.column_stack(runs).tolist():
                for value in replies.packed(start, start + count, self._room(message)):
                    self._reply(message, value)
            return
        places = zip(requests.messages.tolist(), requests.indices.tolist(), strict=True)
        for (message, index), prediction in zip(places, replies.predictions(), strict=True):
            if index == ALONE:
                self._reply(message, encode_prediction(prediction, forms[message]))
            else:
                self._members[message][index] = prediction

    def close(self) -> list[Outgoing]:
        for message in self._decoded.batches:
            if not self._outgoing[message]:
                members = [prediction for _, prediction in sorted(self._members[message].items())]
                for value in encode_predictions(members, self._decoded.forms[message], self._room(message)):
                    self._reply(message, value)
        for refusal in sorted(self.refusals, key=lambda refusal: refusal.index):
            message, index = refusal.message, refusal.index
            record = self.records[message]
            original = record.value if index == ALONE else self._decoded.original(message, index)
            letter = dead_letter(record, original, refusal, self._limits[Topic.DEAD_LETTER])
            self._outgoing[message].append(letter)
            self._tally.dead_letters[refusal.reason.value] += 1
        return [record for records in self._outgoing for record in records]

    def _room(self, message: int) -> int:
        return self._limits[Topic.PREDICTIONS] - self._envelopes[message]

    def _reply(self, message: int, value: bytes) -> None:
        """If any part of its reply can't be written, the whole message is refused, and gets none."""
        if message in self._unanswerable:
            return
        try:
            self.check_room(message, Topic.PREDICTIONS, len(value))
        except Refusal as refusal:
            self._unanswerable.add(message)
            self._outgoing[message].clear()
            self.refusals = [refusal.at(message), *(r for r in self.refusals if r.message != message)]
        else:
            record = self.records[message]
            self._outgoing[message].append(Outgoing(Topic.PREDICTIONS, record.key, value, record.headers))

    def _refuse_large_envelopes(self) -> None:
        """Key and headers are repeated in the reply, and in the dead letter of each bad task of a batch."""
        limits = {
            message: min(MAX_BATCH_ENVELOPE_BYTES // max(len(tasks), 1), MAX_ENVELOPE_BYTES)
            for message, tasks in self._decoded.batches.items()
        }
        refused = {
            message: too_large("bytes of key and headers", size, limit, "send shorter ones").at(message)
            for message, size in enumerate(self._envelopes)
            if size > (limit := limits.get(message, MAX_ENVELOPE_BYTES))
        }
        if refused:
            self.refusals = [*refused.values(), *(one for one in self.refusals if one.message not in refused)]
            groups = [group.take(~np.isin(group.messages, list(refused))) for group in self.groups]
            self.groups = [group for group in groups if len(group)]
            for message in refused:
                self._decoded.batches.pop(message, None)
