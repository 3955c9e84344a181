"""A small table with known truth: two kinds of shop, whose sales rise or fall with the price."""

import numpy as np
import pandas as pd

NOISE = 0.1


def true_sales(frame):
    slope = np.where(frame["shop"].str[1:].astype(int) % 2, 3, -3)
    return 20 + slope * (frame["price"] - 5) + 2 * (frame["region"] == "south")


def shops(count, rows, seed=0):
    """The shops' rows are scattered through the table."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "shop": [f"s{number}" for number in rng.permutation(np.repeat(range(count), rows))],
            "price": rng.uniform(1, 9, count * rows).round(2),
            "region": rng.choice(["north", "south"], count * rows, p=[0.7, 0.3]),
        }
    )
    return frame.assign(sales=(true_sales(frame) + rng.normal(0, NOISE, len(frame))).round(4))


def with_queries(frame, known_rows):
    """The table with the sales of each shop's later rows left empty."""
    return frame.assign(sales=frame["sales"].where(frame.groupby("shop").cumcount() < known_rows))
