"""Taking a kind out of a model and putting it back, and keeping its tasks out of a refit meanwhile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, TooLittleData
from ..estimation.pipeline import estimate
from ..estimation.unexplained import drawn, gain_of
from ..inference.posterior import classify
from ..inference.quarantine import as_seen_by, log_likelihoods
from ..model.densities import normalise
from ..model.kinds import Model, Quarantined
from ..options import FitOptions
from ..tasks import Ints, Mask, Tasks
from .jobs import Outcome
from .kind_ids import SAME_KIND, with_kinds
from .traffic import mixing_shares

# A quarantined kind that is absent keeps this share, so that its tasks are still told if they come back.
LEAST_SHARE = 1e-3


def set_quarantine(model: Model | None, kind_id: int, release: bool) -> Model:
    """The model with this kind in quarantine, or out of it: the very same model, if that is so already."""
    if model is None:
        raise InputError("no model has been published yet, so there are no kinds")
    if kind_id not in model.all_ids:
        known = ", ".join(map(str, model.all_ids))
        raise InputError(f"model version {model.version} has no kind {kind_id}: choose from {known}")
    others = [entry for entry in model.in_quarantine if entry.id != kind_id]
    if release == (len(others) == len(model.in_quarantine)):
        return model
    return with_quarantine(model, others if release else [*others, _entry(model, kind_id)])


def _entry(model: Model, kind_id: int) -> Quarantined:
    for entry in model.quarantined:
        if entry.id == kind_id:
            return replace(entry, released=False)
    place = model.ids.tolist().index(kind_id)
    free = (1 - model.outlier_share) * (1 - sum(entry.share for entry in model.in_quarantine))
    return Quarantined(model.alone(place), _bounded(free * model.weights[place]))


def with_quarantine(model: Model, wanted: Sequence[Quarantined]) -> Model:
    """The model with just these kinds in quarantine. Any other goes back, at once or at the next refit."""
    ids, waiting = [entry.id for entry in wanted], []
    for entry in model.quarantined:
        if entry.id in ids:
            continue
        if _can_join(model, entry.kind):
            model = with_kinds(model, entry.kind, np.array([entry.share]))
        else:
            waiting.append(replace(entry, released=True))
    if (gone := np.isin(model.ids, ids)).all():
        raise InputError(
            f"model version {model.version} would have no kind outside the quarantine, and needs one"
        )
    return replace(model.take(~gone) if gone.any() else model, quarantined=(*wanted, *waiting))


def _can_join(model: Model, kind: Model) -> bool:
    """Whether the kind's numbers mean the same in this model."""
    return model.feature_names == kind.feature_names and not any(each.shape for each in (model, kind))


def _bounded(share: float) -> float:
    return float(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE))


@dataclass(frozen=True, eq=False)
class Screening:
    """Which tasks of a refit's sample are of quarantined kinds."""

    entries: tuple[Quarantined, ...]
    owners: Ints  # (tasks,): the place of each task's entry, or the number of entries for none

    @classmethod
    def of(cls, incumbent: Model | None, tasks: Tasks, options: FitOptions) -> Screening:
        """The kinds' shares are estimated afresh, or a surge would leave enough over to form a new kind."""
        if incumbent is None or not (entries := incumbent.quarantined):
            return cls((), np.zeros(len(tasks), np.int64))
        rng = np.random.default_rng(options.seed)
        likelihoods = normalise(log_likelihoods(entries, incumbent, tasks, classify(incumbent, tasks)))[0].T
        shares, _ = mixing_shares(likelihoods, np.full(len(entries) + 1, 1 / (len(entries) + 1)))
        owners = drawn((likelihoods * shares / (likelihoods @ shares)[:, None])[:, :-1], rng)
        for place, entry in enumerate(entries):
            if not entry.released and len(own := np.flatnonzero(owners == place)):
                owners[own[_strangers(entry.kind, incumbent, tasks.take(own), options, rng)]] = len(entries)
        return cls(entries, owners)

    @property
    def kept(self) -> Mask:
        """The tasks to learn from."""
        kept: Mask = np.array([*(entry.released for entry in self.entries), True])[self.owners]
        return kept

    def carried(self, outcome: Outcome, tasks: Tasks, next_id: int) -> Outcome:
        """The quarantine passes to the new model, and a released kind's id to the kind that has its tasks."""
        if (model := outcome.model) is None or not self.entries:
            return outcome
        ids, staying = model.ids.copy(), []
        for place, entry in enumerate(self.entries):
            own = self.owners == place
            if not entry.released:
                staying.append(replace(entry, share=_bounded(own.mean())))
                continue
            members = classify(model, tasks).membership
            shared = members[own].sum(axis=0)
            if (heirs := shared * (ids >= next_id) * (shared > SAME_KIND * members.sum(axis=0))).any():
                ids[heirs.argmax()] = entry.id
        seeds = outcome.seeds and outcome.seeds.take(np.isin(outcome.seeds.ids, ids))
        return replace(outcome, model=replace(model, ids=ids, quarantined=tuple(staying)), seeds=seeds)


def _strangers(
    kind: Model, model: Model, tasks: Tasks, options: FitOptions, rng: np.random.Generator
) -> Mask:
    """A kind that explains nothing takes in any task that fits no other, so it could hide a new kind.

    These are its tasks that follow a clear regression of which it knows nothing.
    """
    strangers, seen = np.zeros(len(tasks), bool), as_seen_by(kind, model, tasks)
    try:
        apart = estimate(tasks, replace(options, k=None))
    except TooLittleData:
        return strangers
    kinds = drawn(classify(apart, tasks).membership, rng)
    for place in range(apart.kinds):
        own = kinds == place
        if seen is not None and gain_of(apart.alone(place), tasks.take(own), rng).clear:
            strangers[own] = not gain_of(kind, seen.take(own), rng).clear
    return strangers
