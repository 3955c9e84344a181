"""Which family labels might be of, by their values alone. A few garbage labels must not change the answer."""

import numpy as np

from ...model.family import Family
from ...tasks import Floats, Tasks

# The shares of labels that a family may be unable to have: in all, and among those of ordinary size, which
# are more likely honest.
MOST_IMPOSSIBLE, MOST_ORDINARY = 0.15, 0.04
# Whole numbers with a median above this are amounts, not counts: rounding is no part of their noise.
LARGE_COUNT = 100
# Labels with this share of zeros, and next to none below, have their floor there.
PILED_SHARE = 0.02


def rival_family(tasks: Tasks) -> Family | None:
    """The one family, beside gaussian, that the labels and the offsets allow."""
    y = tasks.y
    names = ["count", "positive"] if np.median(y) <= LARGE_COUNT else ["positive", "count"]
    if _is_binary(y):
        names = ["binary", "count"]
    for family in map(Family, names):
        offsets = 1 if tasks.baselines is None else family.admits_means(tasks.baselines).mean()
        if offsets > 1 - MOST_ORDINARY and (family.name == "binary" or _mostly_admits(family, y)):
            return family
    return None


def floor_of(y: Floats) -> float | None:
    """0, if the labels pile up on it."""
    zeros = np.count_nonzero(y == 0)
    below = np.count_nonzero((y < 0) & (y >= -_ordinary_size(y)))
    return 0.0 if zeros > max(PILED_SHARE * len(y), 2) and below < 0.1 * zeros else None


def _is_binary(y: Floats) -> bool:
    """Rare counts are nearly all 0 or 1 too, but then there are about as many 2s as Poisson's law asks."""
    zeros, ones, twos = (int(np.sum(y == value)) for value in range(3))
    others = len(y) - zeros - ones
    if not zeros or others >= min(ones, MOST_IMPOSSIBLE * len(y)):
        return False
    return 4 * twos < ones**2 / (2 * zeros) or 4 * twos < others


def _mostly_admits(family: Family, y: Floats) -> bool:
    impossible = ~family.admits(y)
    ordinary = np.count_nonzero(impossible & (np.abs(y) <= _ordinary_size(y)))
    telling = y[~impossible]
    return bool(
        impossible.mean() <= MOST_IMPOSSIBLE
        and ordinary <= max(MOST_ORDINARY * len(y), 1)
        and np.count_nonzero(telling) > np.count_nonzero(impossible)
        and np.ptp(telling) > 0
    )


def _ordinary_size(y: Floats) -> float:
    """The upper quartile of the labels that are not 0."""
    sizes = np.abs(y[y != 0])
    return float(np.quantile(sizes, 0.75)) if len(sizes) else 0.0
