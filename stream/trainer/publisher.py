"""Publishing models: version numbers that never go back, ids that are never reused, and operators' orders."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from msgspec.structs import replace as amend

from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Model
from taskmix.state.online.jobs import Outcome, Verdict
from taskmix.state.online.quarantine import set_quarantine, with_quarantine
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.state.wording import count

from ..records.control import Ledger, Order, Quarantine, Release, Settle, encode_control
from ..records.exchange import Exchange
from ..records.follower import VERSIONS_KEPT, Follower
from ..records.parts import split
from ..records.topics import Outgoing, Topic

log = logging.getLogger(__name__)

SHOWN_TASKS = 5  # of a kind, in the log


def model_records(model: Model) -> list[Outgoing]:
    """The first part takes the slot's own key, so that it replaces whatever version had the slot."""
    slot = model.version % VERSIONS_KEPT
    return [
        Outgoing(Topic.MODELS, (f"{slot}/{index}" if index else f"{slot}").encode(), value, partition=0)
        for index, value in enumerate(split(encode_model(model)))
    ]


class Publisher:
    """Knows the model in use, whether it came from this trainer, from the topic, or from a checkpoint."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self.model: Model | None = None
        self.ledger, self.exchange = Ledger(), Exchange()
        self._announced = Ledger()
        self._outbox: list[Outgoing] = []
        self.settled = -1  # the offset of the last order to settle that has been carried out

    @property
    def to_settle(self) -> dict[int, Settle]:
        """By their offsets. They hold up later orders until the driver calls `settle`."""
        first, orders = max(self.settled + 1, self.ledger.next_order), self._follower.orders
        return {at: order for at, order in orders.items() if isinstance(order, Settle) and at >= first}

    def settle(self, offset: int) -> None:
        self.settled = max(self.settled, offset)

    def catch_up(self) -> None:
        """Take over whatever the topics know that is newer."""
        theirs, model = self._follower.ledger, self._follower.model
        if model is not None and (self.model is None or model.version > self.model.version):
            self._use(model)
        own = self.ledger
        self.ledger = amend(
            theirs if theirs.next_order >= own.next_order else own,
            version=max(own.version, theirs.version),
            next_id=max(own.next_id, theirs.next_id),
            erasures=max(own.erasures, theirs.erasures),
        )

    def start(self, fallback: Model | None) -> None:
        """Begin to publish, with `fallback` if the topic has no model."""
        self.catch_up()
        self._announced = self._follower.ledger
        if self.model is None and fallback is not None:
            log.info("The models topic is empty: starting from a model that was fitted earlier")
            self.publish(fallback)

    def publish(self, model: Model) -> Model:
        levels = self.exchange.levels
        if self.ledger.erasures:  # its examples may be of erased tasks
            members = tuple(replace(each, typical=()) for each in model.training.members)
            model = replace(model, training=replace(model.training, members=members))
        if model.shared and not (levels.shared and levels.shared.unit == model.shared.unit):
            # It starts the levels afresh, and what the topic holds so far is of no use to it.
            model = model.with_dynamics(shared=replace(model.shared, rows=levels.rows, offset=levels.offset))
        self._use(replace(model, version=self.ledger.version + 1))
        self.model = self.current()
        assert self.model
        self._outbox += model_records(self.model)
        return self.model

    def current(self) -> Model | None:
        """The model in use, with its shared levels as they are by now."""
        if self.model and self.model.shared:
            return self.model.with_dynamics(shared=self.exchange.levels.snapshot())
        return self.model

    def count_erasure(self) -> None:
        self.ledger = amend(self.ledger, erasures=self.ledger.erasures + 1)
        if self.model and any(each.typical for each in self.model.training.members):
            self.publish(self.model)

    def obey(self) -> bool:
        """Carry out the orders that are waiting. True if one of them changed the model."""
        version = self.ledger.version
        for offset, order in sorted(self._follower.orders.items()):
            if offset >= self.ledger.next_order:
                if isinstance(order, Settle) and offset > self.settled:
                    break
                try:
                    held = self._carry_out(order)
                except InputError as error:
                    log.error("Can't carry out the order at offset %d: %s", offset, error)
                    held = self.ledger.held
                self.ledger = amend(self.ledger, held=held, next_order=offset + 1)
        return self.ledger.version != version

    def drain(self) -> list[Outgoing]:
        records, self._outbox = self._outbox, []
        if self.ledger != self._announced:
            self._announced = self.ledger
            records.append(encode_control(self.ledger))
        return records

    def _carry_out(self, order: Order) -> int | None:
        """Returns the version that is held afterwards."""
        if isinstance(order, Settle):
            return self.ledger.held
        if isinstance(order, Quarantine):
            if (changed := set_quarantine(self.model, order.kind, order.release)) is not self.model:
                version, where = self.publish(changed).version, "out of" if order.release else "in"
                log.warning("Kind %d is %s quarantine from version %d", order.kind, where, version)
            return self.ledger.held
        if isinstance(order, Release):
            log.info("Released: refits are published again")
            return None
        if (published := self._follower.versions.get(order.version)) is None:
            log.error("Can't roll back to version %d: the models topic does not hold it", order.version)
            return self.ledger.held
        kept_out = self.model.in_quarantine if self.model else []
        model = self.publish(with_quarantine(decode_model(published.data), kept_out))
        log.warning("Rolled back to version %d, as version %d, until released", order.version, model.version)
        return order.version

    def _use(self, model: Model) -> None:
        self.model = model
        self.exchange.levels.adopt(model)
        next_id = max(self.ledger.next_id, max(model.all_ids) + 1)
        self.ledger = amend(self.ledger, version=max(self.ledger.version, model.version), next_id=next_id)


def log_kinds(model: Model, next_id: int, examples: Mapping[int, Sequence[str]]) -> None:
    """Announce the kinds from `next_id` up, and those of the others that have become unexplained."""
    for kind, task_ids in examples.items():
        share = f"{model.weights[model.ids == kind].sum():.1%} of tasks"
        # `repr` spells out whatever could forge a line or move a cursor.
        sample = ", such as " + ", ".join(map(repr, task_ids[:SHOWN_TASKS])) if task_ids else ""
        if kind >= next_id:
            log.info("New kind %d: %s%s", kind, share, sample)
        if kind in model.unexplained_ids:
            problem = "its features explain its labels no better than chance"
            log.warning("Kind %d is unexplained: %s. It has %s%s", kind, problem, share, sample)


def log_publication(before: Model | None, model: Model) -> None:
    old, new = set([] if before is None else before.all_ids), set(model.all_ids)
    news = [f"; {name} {sorted(ids)}" for name, ids in (("born", new - old), ("retired", old - new)) if ids]
    training, kinds = model.training, count(model.kinds, "kind")
    log.info("Published version %d: %s from %d tasks%s", model.version, kinds, training.tasks, "".join(news))
    told = [each.encoding.describe() if each and each.encoding else "" for each in (before, model)]
    if told[1] and told[0] != told[1]:
        log.info("%s", told[1])
    elif not told[1] and before is not None and before.features != model.features:
        widths = model.features, before.features
        log.warning("Most tasks have %d features, not %d: the model follows them", *widths)
    if before is not None and before.family.name != model.family.name:
        log.info("The family is now %s, and no longer %s", model.family.name, before.family.name)
    keys = [each.dynamics.shared_parts if each and each.dynamics else [] for each in (before, model)]
    if keys[0] != keys[1]:
        log.info("Tasks share levels for %s", ", ".join(map(repr, keys[1])) or "nothing")
    changes = [len(each.dynamics.changes) if each and each.dynamics else 0 for each in (before, model)]
    if changes[1] > changes[0]:
        log.warning("The labels have changed their size as if by another unit: earlier ones no longer count")
    if failed := training.failed_solves:
        log.warning("%d of %d sum-of-squares solves failed or were inexact", failed, training.solves)
    for warning in set(training.warnings) - set(before.training.warnings if before else ()):
        log.warning("%s", warning)


def log_refusal(outcome: Outcome) -> None:
    if outcome.verdict is Verdict.FAILED:
        log.error("A refit failed, and the last good model stays: %r", outcome.reason)
    elif outcome.verdict is Verdict.TOO_FEW:
        log.info("No model yet: %s", outcome.reason)
    elif outcome.verdict is Verdict.UNCHANGED:
        level = logging.INFO if outcome.training.rows else logging.DEBUG  # checks are many
        log.log(level, "The model stays, because %s", outcome.reason)
    else:
        log.info("Withheld a refit, because %s", outcome.reason)
