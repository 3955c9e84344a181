"""The one way of events to their answers, for the service, `replay`, HTTP and the library's learner."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..features.encoding import hash_of
from ..features.named import NamedRows
from ..features.values import name_key
from ..inference.explaining import Explainer
from ..inference.moving.answers import STRANGE_FROM, Expected, add_strangers
from ..inference.moving.plan import stranger_of
from ..inference.moving.step import EVIDENCE, OUTLIER, SPOILT
from ..inference.quarantine import is_caught, with_quarantined
from ..model.kinds import Model
from .admission import ANSWERED, NO_TIME
from .filters import Filters
from .shared_levels import SharedLevels
from .table import NO_FEATURES, TaskTable
from .tickets import redeem_shifts

# Of the bytes for states, the kinds have this share. Tasks of no kind and quarantined kinds share the rest.
KINDS_SHARE = 3 / 4


class Engine:
    """One model over a table. The states that it keeps take at most so many bytes, and only save time."""

    def __init__(
        self,
        table: TaskTable,
        levels: SharedLevels,
        model: Model | None,
        most_bytes: int,
        weight: str | None = None,
    ) -> None:
        """The model must have an encoding. `weight` names the field that holds one."""
        self.table, self.model, self._levels, self._weight = table, model, levels, weight
        self._shift = model.shift_cell if model else 0
        kinds = [entry.kind for entry in model.in_quarantine] if model else []
        self._other_bytes = int((1 - KINDS_SHARE) * most_bytes) // (1 + len(kinds))
        self._filters = [Filters(model, table, int(KINDS_SHARE * most_bytes))]
        levels.adopt(model, self._filters[0].encoder.first_id)
        self._quarantined = [self._more(kind) if _is_alike(kind, model) else None for kind in kinds]
        columns = model.encoding.columns if model and model.encoding else []
        self._used = {name_key(column.name) for column in columns}
        self._features, self._names_seen = NO_FEATURES, -1

    @property
    def size(self) -> int:
        return sum(each.size for each in self._filters) + int(self._levels.table.levels.nbytes)

    def run(
        self,
        rows: NamedRows,
        task_ids: Sequence[str],
        now: float,
        learns: bool,
        explainer: Explainer | None = None,
    ) -> tuple[Any, Expected]:
        """What became of each event, and the answers to those that were not refused.

        Each is answered from what its task held before it. If this raises, `undo` is called for. With an
        explainer, each answer comes after those of its variants.
        """
        table, model = self.table, self.model
        if self._names_seen != table.names.changes and (self._used if model else len(table.names)):
            used = [not model or name_key(name) in self._used for name in table.names.texts]
            self._features = np.array(used, np.uint8)
            self._names_seen = table.names.changes
        top, shared = table.top, self._levels.begin(len(task_ids)) if self._shift else self._levels.table
        try:
            numbers, weight = table.numbers(task_ids, learns), table.names.find(self._weight)
            events = table.admit(rows, numbers, now, self._features, learns, True, self._shift, weight)
            if len(shared.keys):
                events["hash"] = list(map(hash_of, task_ids))
            is_whole = max(events["outcome"].tolist()) < NO_TIME
            usable = events if is_whole else events[events["outcome"] < NO_TIME]
            if explainer:
                usable = usable.repeat(size := explainer.variants + 1)
                usable["variant"] = np.arange(1, len(usable) + 1) % size
                usable["outcome"][usable["variant"] > 0] = ANSWERED
            lasting = table.top if learns else top
            found = self._filters[0].follow(usable, lasting, shared, explainer)
            if self._shift:
                redeem_shifts(len(events), table.heap, top, shared.shifts, self._shift)
                usable["hash"] = 0
            if model and (self._quarantined or self._filters[0].strangest > STRANGE_FROM):
                self._judge(model, usable, found, lasting, explainer)
        finally:
            if not learns:
                table.rewind(top)
        return events, found

    def undo(self, changes: int) -> None:
        """Take back the last run, before which the table had so many changes."""
        self.table.undo(changes)
        self._levels.undo()

    def tidy(self) -> None:
        """Only while no rows are in hand, and the last commit is known to stand."""
        if self.table.is_untidy:
            pins = [each.pins for each in self._filters]
            moved = np.split(self.table.tidy(np.concatenate(pins)), np.cumsum(list(map(len, pins))))
            for own, addresses in zip(pins, moved, strict=False):
                own[:] = addresses

    def _judge(
        self, model: Model, events: Any, found: Expected, lasting: int, explainer: Explainer | None
    ) -> None:
        """Give tasks of no known kind their own line, and settle each answer's probability of that."""
        outlier, caught = np.maximum(found.by_answer[OUTLIER], found.by_answer[SPOILT]), None
        shared = self._levels.table
        if self._quarantined:
            none = np.full(len(events), -np.inf)
            rivals = [
                each.follow(events, lasting, shared).by_answer[EVIDENCE] if each else none
                for each in self._quarantined
            ]
            evidence = np.array([*rivals, found.by_answer[EVIDENCE]])
            before, outlier = outlier, with_quarantined(model, evidence, outlier)
            caught = is_caught(before, outlier)
        add_strangers(
            model, found, lambda own: self._strangers.follow(events[own], lasting, shared, explainer), caught
        )
        found.by_answer[OUTLIER] = outlier

    @cached_property
    def _strangers(self) -> Filters:
        assert self.model
        return self._more(stranger_of(self.model))

    def _more(self, model: Model) -> Filters:
        self._filters.append(Filters(model, self.table, self._other_bytes))
        return self._filters[-1]


def _is_alike(kind: Model, model: Model | None) -> bool:
    return bool(model and kind.encoding and model.encoding and kind.encoding.target == model.encoding.target)
