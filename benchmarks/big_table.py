"""`taskmix fit` on a CSV of a million rows, beside pandas and GPBoost's random-intercept model.

Both are whole processes that may use every core. Both then predict further rows of the same groups.
"""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import taskmix
from benchmarks.processes import TASKMIX, Cost, run

ROWS, GROUPS, FEATURES = 1_000_000, 5_000, 8
HELD_OUT = 0.02  # further rows, as a share of those in the file

PEER = """
import json, sys
import gpboost, pandas
table = pandas.read_csv(sys.argv[1])
x = pandas.get_dummies(table.drop(columns=["group", "y"]), drop_first=True, dtype=float).assign(one=1.0)
model = gpboost.GPModel(group_data=table["group"].factorize()[0], likelihood="gaussian")
model.fit(y=table["y"], X=x)
coefficients, variances = model.get_coef(format_pandas=False), model.get_cov_pars(format_pandas=False)
json.dump([dict(zip(x.columns, coefficients.tolist())), variances.tolist()], open(sys.argv[2], "w"))
"""


@dataclass(frozen=True)
class Recipe:
    kinds: int = 1
    slopes: float = 0.0  # the standard deviation of a group's own slopes
    uneven: bool = False  # groups' sizes are log-normal
    text: bool = False  # ids are text, and so is one feature
    target: str = "plain"

    def draw(self, rows: int, groups: int, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        shares = rng.lognormal(sigma=1.5 * self.uneven, size=groups)
        group = rng.choice(groups, rows, p=shares / shares.sum())
        own = rng.normal(size=(self.kinds, FEATURES))[rng.integers(self.kinds, size=groups)]
        own += self.slopes * rng.normal(size=own.shape)
        x = rng.normal(size=(rows, FEATURES))
        table = pd.DataFrame(x, columns=[f"x{j}" for j in range(FEATURES)])
        if self.text:
            level = rng.integers(5, size=rows)
            table["x0"] = np.array(["north", "south", "east", "west", "centre"])[level]
            x[:, 0] = rng.normal(size=5)[level]
        mean = (x * own[group]).sum(axis=1) + rng.normal(size=groups)[group]
        if self.target == "count":
            y = rng.poisson(np.exp(1 + mean / 4))
        else:
            y = mean + rng.normal(scale=0.5, size=rows)
            y = np.exp(y / 4) if self.target == "skewed" else y
        return table.assign(group=[f"store-{own}" for own in group] if self.text else group, y=y)


RECIPES = {
    "intercepts": Recipe(),
    "kinds": Recipe(kinds=4),
    "slopes": Recipe(slopes=0.3),
    "kinds-and-slopes": Recipe(kinds=3, slopes=0.3),
    "uneven": Recipe(uneven=True),
    "text": Recipe(text=True),
    "count": Recipe(target="count"),
    "skewed": Recipe(target="skewed"),
}


def _peer_predictions(fitted: Path, known: pd.DataFrame, asked: pd.DataFrame) -> np.ndarray:
    """The fixed effects, plus each group's best linear unbiased intercept."""
    coefficients, (noise, spread) = json.loads(fitted.read_text())
    both = pd.concat([known, asked]).drop(columns=["group", "y"])
    x = pd.get_dummies(both, dtype=float).assign(one=1.0)[list(coefficients)]
    fixed = x.to_numpy() @ list(coefficients.values())
    errors = (known["y"] - fixed[: len(known)]).groupby(known["group"])
    intercepts = errors.sum() / (errors.count() + noise / spread)
    return fixed[len(known) :] + intercepts.reindex(asked["group"], fill_value=0.0).to_numpy()


def _ours(folder: Path) -> Cost:
    flags = ["--task", "group", "--target", "y", "--out", folder / "model.json"]
    return run([*TASKMIX, "fit", folder / "table.csv", *flags], one_thread=False)


def race(folder: Path, name: str, rows: int, groups: int, seed: int) -> str:
    table = RECIPES[name].draw(rows + round(HELD_OUT * rows), groups, seed)
    known, asked = table[:rows], table[rows:]
    known.to_csv(folder / "table.csv", index=False)
    ours = _ours(folder)
    theirs = run([sys.executable, "-c", PEER, folder / "table.csv", folder / "peer.json"], one_thread=False)
    predictions = (
        taskmix.load(folder / "model.json").predict(asked.drop(columns="y"), known=known),
        _peer_predictions(folder / "peer.json", known, asked),
    )
    errors = [f"{np.sqrt(np.mean((asked['y'] - predicted) ** 2)):.4f}" for predicted in predictions]
    costs = [
        f"{cost.seconds:.1f} s ({cost.cpu_seconds:.1f}), {cost.megabytes:.0f} MB" for cost in (ours, theirs)
    ]
    return " | ".join([name, *costs, f"{theirs.seconds / ours.seconds:.2f} times as fast", *errors])


def growth(folder: Path, rows: int, groups: int, seed: int) -> str:
    seconds = []
    for share in (10, 1):
        table = RECIPES["intercepts"].draw(rows // share, groups // share, seed)
        table.to_csv(folder / "table.csv", index=False)
        seconds.append(_ours(folder).seconds)
    few, many = seconds
    return f"{rows:,} rows take {many:.1f} s, {many / few:.1f} times the {few:.1f} s of a tenth of them."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*RECIPES, "growth"], action="append", help="can be repeated")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows and the groups")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    size = round(ROWS * arguments.scale), round(GROUPS * arguments.scale), arguments.seed
    print("| table | taskmix (CPU s) | pandas and GPBoost | ratio | our RMSE | theirs |")
    print("| --- | ---: | ---: | --- | ---: | ---: |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only or [*RECIPES, "growth"]:
            is_race = name in RECIPES
            line = f"| {race(Path(folder), name, *size)} |" if is_race else f"\n{growth(Path(folder), *size)}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
