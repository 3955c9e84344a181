"""Robust estimates of one number: the trimmed mean, and the double filter of Alg. 3."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...tasks import Floats, Mask

MOST_TRIMMED = 0.4  # from each side, so that a large α still leaves a middle
PAPER_CONSTANT = 48  # from the proof of Alg. 3
REFERENCE_DRAWS = 40_000  # fix the clean ratio of mean to trimmed mean to about 1%
STANDARD_ERRORS = 4  # a clean sample's ratio seldom strays further, in units of 1/√n
MOST_PASSES = 60  # a pass divides the largest score by e on average, and scores may start 1e20 too large
MOST_REMOVED = 3  # times α: past this, the tail is the data's own


def _middle(values: Floats, alpha: float) -> Floats:
    """First-Filter of Alg. 3: the values without their upper and lower 2α quantiles, in order."""
    cut = int(min(2 * alpha, MOST_TRIMMED) * len(values))
    return np.sort(values)[cut : len(values) - cut]


def trimmed_mean(values: Floats, alpha: float) -> float:
    """The mean without the upper and lower 2α quantiles."""
    return float(_middle(values, alpha).mean(dtype=float))


@dataclass(frozen=True)
class AdaptiveThreshold:
    """A scale-free test: is mean / trimmed mean clearly above what clean scores give?

    A clean score is, up to scale, the squared length of a normal vector, or of a normal vector times a
    normal number (`product`), as y·x is.
    """

    product: bool

    def __call__(self, middle: float, count: int, rank: int, alpha: float) -> float:
        margin = np.sqrt(alpha) + STANDARD_ERRORS / np.sqrt(count)
        return float(middle * (_clean_ratio(rank, self.product, alpha) * (1 + margin) - 1))


@dataclass(frozen=True)
class PaperThreshold:
    """The test of Alg. 3 as printed: 48(α·μ + ν√(kα)), where ν bounds the points' fourth moment."""

    nu: float

    def __call__(self, middle: float, count: int, rank: int, alpha: float) -> float:
        return float(PAPER_CONSTANT * (alpha * middle + self.nu * np.sqrt(rank * alpha)))


Threshold = AdaptiveThreshold | PaperThreshold


@lru_cache(maxsize=256)
def _clean_ratio(rank: int, product: bool, alpha: float) -> float:
    rng = np.random.default_rng(0)  # integrates a known law, so the result is a constant
    scores = rng.chisquare(rank, REFERENCE_DRAWS)
    if product:
        scores *= rng.normal(size=REFERENCE_DRAWS) ** 2
    return float(scores.mean()) / trimmed_mean(scores, alpha)


def double_filter(
    scores: Floats, rank: int, alpha: float, threshold: Threshold, rng: np.random.Generator
) -> Mask:
    """Alg. 3, on the squared lengths z of points projected onto `rank` directions: which points stay.

    Nothing goes unless trimming moves the mean by more than the threshold. Then the trimmed points go,
    except those below a uniformly random cut, which are added back.
    """
    good = _middle(scores, alpha)
    middle = float(good.mean(dtype=float))
    if scores.mean(dtype=float) - middle <= threshold(middle, len(scores), rank, alpha):
        return np.ones(len(scores), bool)
    added_back = scores - middle <= rng.uniform() * (scores.max() - middle)
    return np.asarray((scores <= good[-1]) | added_back)


def filter_scores(
    scores: Floats, kept: Mask, rank: int, alpha: float, threshold: Threshold, rng: np.random.Generator
) -> Mask:
    """Apply Alg. 3 to the kept points until it removes nothing, or has removed all that α explains."""
    kept = kept.copy()
    for _ in range(MOST_PASSES):
        points = np.flatnonzero(kept)
        if len(points) <= max(1, (1 - min(MOST_REMOVED * alpha, 0.5)) * len(scores)):
            break
        stays = double_filter(scores[points], rank, alpha, threshold, rng)
        if stays.all():
            break
        kept[points] = stays
    return kept
