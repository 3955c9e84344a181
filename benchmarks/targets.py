"""What `--family auto --curves auto` gains over a plain fit, on public grouped data.

python -m benchmarks.targets [--poisoned] [--seed N] [NAME ...]
"""

from __future__ import annotations

import argparse
import time

import numpy as np

from benchmarks.grouped_data import RECIPES, Recipe, Split, split
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.prediction import predict
from taskmix.state.options import FitOptions, PredictOptions

# Targets that are binary, counts or skewed amounts, beside some of the usual sets.
SETS = {
    "contraception": Recipe(
        "mlmRev/Contraception", "district", "use == 'Y'", "age; urban == 'Y'; livch != '0'"
    ),
    "breathing": Recipe(
        "HSAUR/respiratory", "subject", "status == 'good'", "month; age; treatment == 'placebo'"
    ),
    "union": Recipe("plm/Males", "nr", "union == 'yes'", "exper; school; wage; married == 'yes'"),
    "seizures": Recipe("MASS/epil", "subject", "y", "lbase; lage; period; trt == 'progabide'"),
    "ticks": Recipe("lme4/grouseticks", "BROOD", "TICKS", "HEIGHT; YEAR"),
    "fatalities": Recipe("AER/Fatalities", "state", "fatal", "log(pop); beertax; unemp; log(income); year"),
    "employment": Recipe("plm/EmplUK", "firm", "emp", "log(wage); log(capital); log(output); year"),
    "bilirubin": Recipe("survival/pbcseq", "id", "bili", "day; albumin; ast; age"),
    "investment": Recipe("plm/Grunfeld", "firm", "inv", "value; capital"),
} | {
    name: RECIPES[name]
    for name in ("bdf", "chicks", "empluk", "exam", "gapminder", "males", "milk", "produc")
}


def measure(data: Split, poisoned: bool, options: FitOptions) -> tuple[float, str]:
    """The RMSE, and the rest of a line."""
    start = time.process_time()
    model = estimate(data.poisoned if poisoned else data.train, options)
    seconds = time.process_time() - start
    found, y = predict(model, data.support, data.queries, PredictOptions()), data.answers
    chosen = model.family.name + (", curve" if model.shape and model.shape.curve else "")
    covered = np.mean((found.lower <= y) & (y <= found.upper))
    return float(np.sqrt(np.mean((found.prediction - y) ** 2))), f"{chosen} | {covered:.1%} | {seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETS))
    parser.add_argument("--poisoned", action="store_true", help="auto is fitted with 5%% of tasks spoiled")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(
        "| Set | Error over a plain fit's | Chosen | Covered | CPU seconds |\n| --- | --- | --- | --- | --- |"
    )
    ratios = []
    for name in arguments.names:
        data = split(SETS[name], arguments.seed)
        plain, _ = measure(data, False, FitOptions())
        error, rest = measure(data, arguments.poisoned, FitOptions(family="auto", curves="auto"))
        ratios.append(error / plain)
        print(f"| {name} | {ratios[-1]:.3f} | {rest} |", flush=True)
    print(f"\nGeometric mean {np.exp(np.mean(np.log(ratios))):.3f}, worst {max(ratios):.3f}")


if __name__ == "__main__":
    main()
