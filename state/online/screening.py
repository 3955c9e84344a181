"""Keeping the tasks of quarantined kinds out of a refit, and those kinds out of its model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import TooLittleData
from ..estimation.pipeline import estimate
from ..estimation.unexplained import gain_of
from ..inference.posterior import classify, draw_kinds
from ..inference.quarantine import as_seen_by, log_likelihoods
from ..model.densities import normalise
from ..model.kinds import Model, Quarantined
from ..options import FitOptions
from ..tasks import Ints, Mask, Tasks
from .jobs import Outcome
from .kind_ids import SAME_KIND
from .quarantine import bounded_share
from .traffic import mixing_shares


@dataclass(frozen=True, eq=False)
class Screening:
    """Which tasks of a refit's sample are of quarantined kinds."""

    entries: tuple[Quarantined, ...]
    owners: Ints  # (tasks,): the place of each task's entry, or the number of entries for none
    options: FitOptions

    @classmethod
    def of(cls, incumbent: Model | None, tasks: Tasks, options: FitOptions) -> Screening:
        """The kinds' shares are estimated afresh, or a surge would leave enough over to form a new kind."""
        if incumbent is None or not (entries := incumbent.quarantined):
            return cls((), np.zeros(len(tasks), np.int64), options)
        rng = np.random.default_rng(options.seed)
        likelihoods = normalise(log_likelihoods(entries, incumbent, tasks, classify(incumbent, tasks)))[0].T
        shares, _ = mixing_shares(likelihoods, np.full(len(entries) + 1, 1 / (len(entries) + 1)))
        owners = draw_kinds((likelihoods * shares / (likelihoods @ shares)[:, None])[:, :-1], rng)
        for place, entry in enumerate(entries):
            if not entry.released and len(own := np.flatnonzero(owners == place)):
                owners[own[_strangers(entry.kind, incumbent, tasks.take(own), options, rng)]] = len(entries)
        return cls(entries, owners, options)

    @property
    def kept(self) -> Mask:
        """The tasks to learn from."""
        kept: Mask = np.array([*(entry.released for entry in self.entries), True])[self.owners]
        return kept

    def carried(self, outcome: Outcome, tasks: Tasks, next_id: int) -> Outcome:
        """The quarantine passes to the new model, and a released kind's id to the kind that has its tasks."""
        if (model := outcome.model) is None or not self.entries:
            return outcome
        members, ids, staying = classify(model, tasks).membership, model.ids.copy(), {}
        for place, entry in enumerate(self.entries):
            own = self.owners == place
            shared = members[own].sum(axis=0)
            if not entry.released:
                staying[place] = replace(entry, share=bounded_share(own.mean()))
            elif (heirs := shared * (ids >= next_id) * (shared > SAME_KIND * members.sum(axis=0))).any():
                ids[heirs.argmax()] = entry.id
        twins = ids >= next_id
        for kind in np.flatnonzero(twins):
            born = self.kept & (members[:, kind] > 0.5)
            twins[kind] = any(self._one_kind(tasks, self.owners == place, born) for place in staying)
        model = replace(model, ids=ids, quarantined=tuple(staying.values()))
        if twins.any() and not twins.all():
            model = model.take(~twins)
        seeds = outcome.seeds and outcome.seeds.take(np.isin(outcome.seeds.ids, model.ids))
        return replace(outcome, model=model, seeds=seeds)

    def _one_kind(self, tasks: Tasks, own: Mask, born: Mask) -> bool:
        """Whether a newborn kind has only what a quarantined one missed, being frozen while still rough."""
        both = tasks.take(own | born)
        if not (0 < born.sum() < 2 * own.sum() and (apart := _fit(both, self.options))):
            return False
        members, is_born = classify(apart, both).membership, born[own | born]
        return bool(members[is_born].mean(axis=0) @ members[~is_born].mean(axis=0) > SAME_KIND)


def _fit(tasks: Tasks, options: FitOptions) -> Model | None:
    try:
        return estimate(tasks, replace(options, k=None))
    except TooLittleData:
        return None


def _strangers(
    kind: Model, model: Model, tasks: Tasks, options: FitOptions, rng: np.random.Generator
) -> Mask:
    """A kind that explains nothing takes in any task that fits no other, so it could hide a new kind.

    These are its tasks that follow a clear regression of which it knows nothing.
    """
    strangers, seen = np.zeros(len(tasks), bool), as_seen_by(kind, model, tasks)
    if seen is None or not (apart := _fit(tasks, options)):
        return strangers
    kinds = draw_kinds(classify(apart, tasks).membership, rng)
    for place in range(apart.kinds):
        own = kinds == place
        if gain_of(apart.alone(place), tasks.take(own), rng).clear:
            strangers[own] = not gain_of(kind, seen.take(own), rng).clear
    return strangers
