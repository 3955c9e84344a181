"""The paper's experiment: the variance that a robust principal direction captures under corruption.

Run `python -m benchmarks.double_filtering`. It prints a table and draws docs/images/double-filtering.png.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from taskmix.state.estimation.paper.filtering import AdaptiveThreshold, PaperThreshold
from taskmix.state.estimation.paper.subspace import robust_subspace
from taskmix.state.tasks import Floats, Mask

ALPHAS = (0.005, 0.01, 0.015, 0.02, 0.025)
POINTS, FEATURES = 10_000, 10
VARIANCES = np.array([1.1] + [1.0] * (FEATURES - 1))  # Σ = I + 0.1·e₁e₁ᵀ
NU = 2.0  # about the standard deviation of ⟨A, xxᵀ⟩ for the worst A of unit norm
OURS, HRPCA = "double filtering", "HRPCA"
REQUIRED = 1.07
PROPOSALS = 96  # points offered at once for HRPCA to remove; it accepts about one in 15
MEASURES = ("variance captured", "corrupted points left", "clean points removed")


def draw(alpha: float, rng: np.random.Generator) -> tuple[Floats, Floats, Mask]:
    """Clean points, the same after corruption, and which were corrupted.

    |x₂| follows |x₁|, so removing too many points that are large along e₂ also hides the signal along e₁.
    """
    clean = rng.normal(size=(POINTS, FEATURES))
    clean[:, 1] = rng.choice([-1, 1], POINTS) * clean[:, 0]
    clean[:, 0] *= np.sqrt(VARIANCES[0])
    bad = rng.random(POINTS) < alpha
    points = clean.copy()
    points[bad, 0] = 0
    points[bad, 1] = rng.choice([-2, 2], bad.sum()) / alpha**0.25
    return clean, points, bad


def principal(points: Floats) -> Floats:
    return np.linalg.eigh(points.T @ points)[1][:, -1]


def hrpca(points: Floats, alpha: float, rng: np.random.Generator) -> tuple[Floats, Mask]:
    """High-dimensional robust PCA (Xu, Caramanis and Mannor), for one direction.

    For n/2 steps, remove one point, with probability proportional to its square along the current
    principal direction. The direction that wins has the largest variance over the smallest (1 − α)n squares.
    """
    steps, trusted = len(points) // 2, int((1 - alpha) * len(points))
    scatter, left = points.T @ points, points.copy()
    lengths = np.sum(points**2, axis=1)
    proposals = rng.choice(len(points), (steps, PROPOSALS), p=lengths / lengths.sum())
    directions, removed = np.empty((steps, points.shape[1])), np.empty(steps, int)
    for step in range(steps):
        directions[step] = np.linalg.eigh(scatter)[1][:, -1]
        # Rejection sampling spares a pass over all the points.
        batch = proposals[step]
        while not (
            accepted := rng.random(PROPOSALS) * lengths[batch] < (left[batch] @ directions[step]) ** 2
        ).any():
            batch = rng.choice(len(points), PROPOSALS, p=lengths / lengths.sum())
        removed[step] = point = batch[accepted.argmax()]
        scatter -= np.outer(left[point], left[point])
        left[point] = 0
    columns = points.T.astype(np.float32, order="C")
    robust = [
        np.partition((direction @ columns) ** 2, trusted - 1)[:trusted].sum()
        for direction in directions.astype(np.float32)
    ]
    best = int(np.argmax(robust))
    return directions[best], ~np.isin(np.arange(len(points)), removed[:best])


def trial(alpha: float, rng: np.random.Generator) -> dict[str, tuple[float, int, int]]:
    """MEASURES for each method, on one sample."""
    clean, points, bad = draw(alpha, rng)
    results = {
        "oracle": (principal(clean), ~bad),
        OURS: robust_subspace(points, 1, alpha, AdaptiveThreshold(product=False), rng),
        "with the paper's constant": robust_subspace(points, 1, alpha, PaperThreshold(NU), rng),
        HRPCA: hrpca(points, alpha, rng),
        "plain PCA": (principal(points), np.ones(POINTS, bool)),
    }
    return {
        method: (
            float(VARIANCES @ direction.ravel() ** 2),
            int(np.sum(kept & bad)),
            int(np.sum(~kept & ~bad)),
        )
        for method, (direction, kept) in results.items()
    }


def plot(results: dict[str, Floats], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for measure, axes in enumerate(figure.subplots(1, len(MEASURES))):
        for (method, values), style in zip(results.items(), ("k--", "o-", "x:", "s-", "+--"), strict=True):
            axes.plot(ALPHAS, values[..., measure].mean(axis=1), style, label=method)
        axes.set(xlabel="share corrupted, α", title=MEASURES[measure], xticks=ALPHAS)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(results))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("docs/images/double-filtering.png"))
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    trials = [[trial(alpha, rng) for _ in range(args.trials)] for alpha in ALPHAS]
    # Each method's array is (alphas, trials, measures).
    results = {name: np.array([[one[name] for one in row] for row in trials]) for name in trials[0][0]}
    captured = {name: values[..., 0] for name, values in results.items()}
    print("| α | " + " | ".join(captured) + " |\n" + "| --- " * (len(captured) + 1) + "|")
    for row, alpha in enumerate(ALPHAS):
        print(f"| {alpha} | " + " | ".join(f"{each[row].mean():.4f}" for each in captured.values()) + " |")
    error = max(each.std(axis=1).max() for each in captured.values()) / np.sqrt(args.trials)
    print(f"\nMeans of {args.trials} trials; the largest standard error is {error:.4f}.")
    plot(results, args.plot)
    ours = captured[OURS].mean(axis=1)
    if not np.all((ours >= REQUIRED) & (ours > captured[HRPCA].mean(axis=1))):
        raise SystemExit(f"double filtering should capture at least {REQUIRED}, and more than HRPCA")


if __name__ == "__main__":
    main()
