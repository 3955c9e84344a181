"""Some tasks of each kind that is news, so that an operator can look into it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..inference.posterior import classify
from ..model.kinds import Model
from ..tasks import Tasks
from .jobs import Outcome

# More than are shown, since some may have left the reservoirs by the end of the refit.
EXAMPLES = 20


def with_examples(
    outcome: Outcome, incumbent: Model | None, tasks: Tasks, digests: Sequence[bytes]
) -> Outcome:
    """Of each kind that the incumbent lacks, or that has become unexplained: its surest tasks."""
    if (model := outcome.model) is None:
        return outcome
    news = ~np.isin(model.ids, incumbent.ids if incumbent else [])
    news |= np.isin(model.ids, model.unexplained_ids) & ~np.isin(
        model.ids, incumbent.unexplained_ids if incumbent else []
    )
    if not news.any():
        return outcome
    members, examples = classify(model, tasks).membership, {}
    for kind in np.flatnonzero(news):
        surest = np.argsort(-members[:, kind], kind="stable")[:EXAMPLES]
        surest = surest[members[surest, kind] >= members[surest[0], kind] / 2]
        examples[int(model.ids[kind])] = list(dict.fromkeys(digests[task] for task in surest))
    return replace(outcome, examples=examples)
