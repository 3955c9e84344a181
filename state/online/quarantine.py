"""Taking a kind out of a model and putting it back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..model.kinds import Model, Quarantined
from .kind_ids import with_kinds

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
    return Quarantined(model.alone(place), bounded_share(free * model.weights[place]))


def with_quarantine(model: Model, wanted: Sequence[Quarantined]) -> Model:
    """The model with just these kinds in quarantine. Any other goes back, at once or at the next refit."""
    ids, waiting = [entry.id for entry in wanted], []
    for entry in model.quarantined:
        if entry.id in ids:
            continue
        # Only so do the kind's numbers mean the same in this model.
        is_plain = not any(each.shape or each.dynamics for each in (model, entry.kind))
        if is_plain and model.feature_names == entry.kind.feature_names:
            model = with_kinds(model, entry.kind, np.array([entry.share]))
        else:
            waiting.append(replace(entry, released=True))
    if (gone := np.isin(model.ids, ids)).all():
        problem = "would have no kind outside the quarantine, and needs one"
        raise InputError(f"model version {model.version} {problem}")
    return replace(model.take(~gone) if gone.any() else model, quarantined=(*wanted, *waiting))


def bounded_share(share: float) -> float:
    return float(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE))
