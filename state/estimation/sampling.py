"""Big data: the search for kinds runs on a sample of bounded size, and all rows then refine what it found."""

from __future__ import annotations

import numpy as np

from ..tasks import Ints
from .em.mixture import Fit, Mixture
from .em.with_spread import VariedRefiner
from .em.without_spread import PlainRefiner
from .whitening import Whitened

# A sample has at least so many rows, and is taken only if it is at most this share of them all.
LEAST_ROWS, MOST_SHARE = 70_000, 1 / 3
# It is also worth so many tasks for each column. A task's worth grows with its pairs of rows, as in the
# paper's cross moment, until it has twice as many rows as columns. So short tasks are seldom sampled.
TASKS_PER_COLUMN = 40
# Rows of one task, for each column: the most that the search sees if there are tasks enough, and those that
# show roughly where the task lies.
SEARCHED_ROWS, GLANCED_ROWS = 30, 4
# EM steps on all rows. They start within the sample's error of the optimum.
STEPS = 4


def bounded_sample(data: Whitened, rng: np.random.Generator) -> tuple[Ints, int] | None:
    """Some tasks, and the most rows of one. None if the data is not big enough for a sample."""
    tasks, most = data.tasks, MOST_SHARE * len(data.tasks.y)
    if most < LEAST_ROWS:
        return None
    order, rows = rng.permutation(len(tasks)), max(SEARCHED_ROWS * data.columns, LEAST_ROWS // len(tasks))
    sizes = np.minimum(tasks.sizes[order], rows)
    worth = np.cumsum(np.minimum(sizes / (2 * data.columns), 1) ** 2)
    enough = sizes.cumsum().searchsorted(LEAST_ROWS), worth.searchsorted(TASKS_PER_COLUMN * data.columns)
    count = 1 + max(enough)
    return (np.sort(order[:count]), rows) if sizes[:count].sum() <= most else None


def polished(data: Whitened, mixture: Mixture) -> Fit:
    if mixture.plain:
        return PlainRefiner(data).refine(mixture, STEPS, exact=True)
    return VariedRefiner(data, screened_by=mixture).refine(mixture, STEPS)
