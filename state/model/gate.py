"""How a task's features change the odds of its kind, before any label is read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..tasks import Floats, Ints, Mask, Rows, Tasks
from .densities import normalise

# This share of the prior ignores the features, so that a task's labels can always overrule them.
UNGATED = 0.02


@dataclass(frozen=True, eq=False)
class Gate:
    """A kind's weight is multiplied by exp(offset + slopes·profile), and the weights are normalised again.

    A task's profile is the mean of its rows about the centre, shrunk by how little so few rows say.
    """

    centre: Floats  # (features,)
    rows: Floats  # (features,): a mean of so many rows is shrunk by half
    limit: Floats  # (features,): a profile is clipped here, to either side
    slopes: Floats  # (kinds, features)
    offsets: Floats  # (kinds,)

    def take(self, kinds: Ints | Mask) -> Gate:
        return replace(self, slopes=self.slopes[kinds], offsets=self.offsets[kinds])

    def profiles(self, batch: Rows) -> Floats:
        """(tasks, features)."""
        counts = batch.row_weights if isinstance(batch, Tasks) else np.ones(len(batch.x))
        sums = batch.sums(np.clip(batch.x - self.centre, -1e100, 1e100) * counts[:, None])
        means: Floats = sums / np.maximum(batch.sums(counts)[:, None] + self.rows, 1)
        return means.clip(-self.limit, self.limit)

    def priors(self, weights: Floats, batch: Rows) -> Floats:
        """(kinds, tasks). A task with no rows gets the weights."""
        logits = self.slopes @ self.profiles(batch).T + (self.offsets + np.log(weights))[:, None]
        gated = np.where(batch.sizes > 0, 1 - UNGATED, 0)
        return np.asarray(gated * normalise(logits)[0] + (1 - gated) * weights[:, None])
