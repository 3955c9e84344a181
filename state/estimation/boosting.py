"""Gradient-boosted trees by LightGBM, for squared error. The same data and seed give the same trees."""

from collections import deque
from typing import Any

import numpy as np

from ..model.trees import LEAF, Trees, tree_inputs
from ..tasks import Floats, Mask

MOST_TREES = 300
# Boosting stops when this many more trees have not lowered the held-out error.
PATIENCE = 20
SETTINGS = {
    "objective": "regression",
    "learning_rate": 0.06,
    "num_leaves": 16,
    "max_depth": 6,
    "min_data_in_leaf": 15,
    "lambda_l2": 10.0,
    "feature_fraction": 0.7,
    "max_bin": 127,
    "boost_from_average": False,
    "use_missing": False,
    "feature_pre_filter": False,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}


def boost(
    x: Floats, y: Floats, weights: Floats, held_out: Mask, seed: int, **settings: Any
) -> tuple[Trees, Floats]:
    """As many trees as the held-out rows call for, and what as many, grown on the others, say of those rows.

    Some rows must be held out, and some not. The trees start from 0, so `y` is best the residual of another
    model. `settings` are LightGBM's.
    """
    x, weights = tree_inputs(x), weights / weights.mean()
    judge = x[held_out], y[held_out], weights[held_out]
    trial = grow(x[~held_out], y[~held_out], weights[~held_out], seed, settings, MOST_TREES, judge)
    return grow(x, y, weights, seed, settings, trial.count), trial(x[held_out])


def grow(
    x: Floats,
    y: Floats,
    weights: Floats,
    seed: int,
    settings: dict[str, Any],
    count: int,
    judge: tuple[Floats, Floats, Floats] | None = None,
) -> Trees:
    """So many trees, or fewer if they do better on the `judge`'s inputs, labels and weights."""
    import lightgbm

    # LightGBM holds labels in single precision, and takes tiny gains for none.
    unit = float(np.sqrt(np.average(y**2, weights=weights))) or 1.0
    rows = lightgbm.Dataset(tree_inputs(x), y / unit, weight=weights)
    judged = [rows.create_valid(tree_inputs(judge[0]), judge[1] / unit, judge[2])] if judge else []
    stopping = {"early_stopping_round": PATIENCE if judge else 0, "seed": seed % 2**31}
    booster = lightgbm.train(SETTINGS | stopping | settings, rows, count, valid_sets=judged)
    return _flattened([tree["tree_structure"] for tree in booster.dump_model()["tree_info"]], unit)


def _flattened(roots: list[dict[str, Any]], unit: float) -> Trees:
    inputs, values, waiting = [], [], deque(roots)
    while waiting:
        node = waiting.popleft()
        if "split_feature" in node:
            waiting += node["left_child"], node["right_child"]
        inputs.append(node.get("split_feature", LEAF))
        values.append(node["threshold"] if "split_feature" in node else node["leaf_value"] * unit)
    exact = np.array(values)
    single = tree_inputs(exact)
    # A threshold is rounded down, so that it parts inputs of single precision just as it did.
    single = np.where(single > exact, np.nextafter(single, np.float32(-np.inf)), single)
    return Trees(np.array(inputs, np.int32), single)
