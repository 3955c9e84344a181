"""taskmix beside lme4 and flexmix on public grouped data, trained on clean and on poisoned tasks.

The peers' results are kept in --folder, so a second run fits only taskmix.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr, softmax

from benchmarks.grouped_data import RECIPES, Split, split, write_messages, write_table
from benchmarks.processes import PEER_SCRIPT, TASKMIX, peer, run
from taskmix.state.tasks import Floats

PEERS = {
    "pooled": "pooled",
    "lme4_intercepts": "lme4 intercepts",
    "lme4_slopes": "lme4 slopes",
    "flexmix": "flexmix",
}
TRAINING = {"clean": "train.jsonl.gz", "poisoned": "train-poisoned.jsonl.gz"}
MEASURES = {
    "rmse": ("Error (RMSE)", "#.4g"),
    "cover": ("Coverage of the 90% interval", ".2f"),
    "seconds": ("CPU seconds of the fit", ".1f"),
}
PEER_CPU_SECONDS = 120
INTERVAL = 0.9

Score = dict[str, float]  # rmse, cover and CPU seconds; empty if the fit failed or ran out of time


def peer_answers(fitted: dict[str, Any], data: Split) -> tuple[Floats, Floats]:
    """Each query's posterior mean, and its label's quantile: BLUP within a component, Bayes between them."""
    x, query = (
        np.column_stack([np.ones(len(rows.x)), (rows.x - fitted["centre"]) / fitted["scale"]])
        for rows in (data.support, data.queries)
    )
    support, owner = data.support, data.queries.owner
    gram = support.sums(x[:, :, None] * x[:, None, :])
    log_odds, means, deviations = [], [], []
    for component in fitted["components"]:
        beta, prior, noise = (
            np.array(component["beta"]),
            np.array(component["covariance"]),
            component["noise"],
        )
        residual = support.y - x @ beta
        covariance = np.linalg.solve(np.eye(len(beta)) + prior @ gram / noise**2, prior)
        own = np.einsum("tij,tj->ti", covariance, support.sums(x * residual[:, None])) / noise**2
        means.append(np.einsum("ri,ri->r", query, beta + own[owner]))
        deviations.append(np.sqrt(noise**2 + np.einsum("ri,rij,rj->r", query, covariance[owner], query)))
        # Only flexmix has several components, and they have no covariance.
        misfit = support.sums(residual**2) / (2 * noise**2) + support.sizes * np.log(noise)
        log_odds.append(np.log(component["weight"]) - misfit)
    weights = softmax(log_odds, axis=0)[:, owner]
    quantiles = ndtr((data.answers - np.array(means)) / np.array(deviations))
    return np.sum(weights * means, axis=0), np.sum(weights * quantiles, axis=0)


def _score(data: Split, prediction: Floats, covered: Any, seconds: float) -> Score:
    rmse = float(np.sqrt(np.mean((prediction - data.answers) ** 2)))
    return {"rmse": rmse, "cover": float(np.mean(covered)), "seconds": seconds}


def score_peer(method: str, data: Split, training: str) -> Score:
    with tempfile.TemporaryDirectory() as scratch:
        table, out = Path(scratch, "train.csv"), Path(scratch, "fit.json")
        write_table(table, data.train if training == "clean" else data.poisoned)
        try:
            cost = run(peer(method, table, out), PEER_CPU_SECONDS)
        except subprocess.CalledProcessError as error:
            print(f"{method}: {error.stderr.decode().strip() or 'out of time'}", file=sys.stderr)
            return {}
        prediction, quantiles = peer_answers(json.loads(out.read_text()), data)
    return _score(data, prediction, np.abs(quantiles - 0.5) <= INTERVAL / 2, cost.cpu_seconds)


def score_taskmix(folder: Path, data: Split, training: str) -> Score:
    model = folder / f"model-{training}.json"
    cost = run([*TASKMIX, "fit", folder / TRAINING[training], "--out", model])
    lines = subprocess.check_output([*TASKMIX, "predict", model, folder / "test.jsonl.gz"]).splitlines()
    replies = [json.loads(line) for line in lines]
    prediction, lower, upper = (
        np.concatenate([reply[field] for reply in replies]) for field in ("prediction", "lower", "upper")
    )
    return _score(data, prediction, (lower <= data.answers) & (data.answers <= upper), cost.cpu_seconds)


def prepare(folder: Path, data: Split, trainings: list[str]) -> dict[str, Any]:
    """Write a set's files, and fit the peers that were not yet fitted to this data by this script."""
    arrays = (data.train.x, data.poisoned.y, data.support.x, data.answers)
    digest = hashlib.sha256(PEER_SCRIPT.read_bytes() + b"".join(map(np.ndarray.tobytes, arrays))).hexdigest()
    record = folder / "peers.json"
    scores: dict[str, Any] = json.loads(record.read_text()) if record.exists() else {}
    if scores.get("digest") != digest:
        scores = {"digest": digest, "clean": {}, "poisoned": {}}
        folder.mkdir(parents=True, exist_ok=True)
        write_messages(folder / TRAINING["clean"], data.train)
        write_messages(folder / TRAINING["poisoned"], data.poisoned)
        write_messages(folder / "test.jsonl.gz", data.support, data.queries)
        answers = np.split(data.answers, data.queries.offsets[1:-1])
        (folder / "answers.json").write_text(json.dumps({i: y.tolist() for i, y in enumerate(answers)}))
    for training in trainings:
        for method in (method for method in PEERS if method not in scores[training]):
            print(f"{folder.name}, {training}: {method}", file=sys.stderr)
            scores[training][method] = score_peer(method, data, training)
            record.write_text(json.dumps(scores, indent=1))
    return scores


def table(title: str, results: dict[str, Any], training: str, field: str, form: str) -> Iterator[str]:
    """Errors get two more columns: taskmix over the best peer trained on clean data, and its coverage."""
    methods, ratios = {**PEERS, "taskmix": "taskmix"}, []
    header = ["data", *methods.values(), *["taskmix ÷ best clean peer", "its coverage"] * (field == "rmse")]
    yield f"\n### {title}\n\n| {' | '.join(header)} |\n| --- |{' ---: |' * (len(header) - 1)}"
    for name, scores in results.items():
        row = [scores[training][method].get(field) for method in methods]
        cells = ["no fit" if value is None else format(value, form) for value in row]
        if field == "rmse":
            cells = [
                f"**{c}**" if v == min(filter(None, row)) else c for c, v in zip(cells, row, strict=True)
            ]
            ratios.append(row[-1] / min(scores["clean"][method].get(field, np.inf) for method in PEERS))
            cells += [f"{ratios[-1]:.3f}", f"{scores[training]['taskmix']['cover']:.2f}"]
        yield f"| {name} | {' | '.join(cells)} |"
    if ratios:
        yield f"| geometric mean |{' |' * len(methods)} {np.exp(np.mean(np.log(ratios))):.3f} | |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"data sets; default: {', '.join(RECIPES)}")
    parser.add_argument("--folder", type=Path, default=Path("build/peers"))
    parser.add_argument("--clean-only", action="store_true", help="skip the poisoned training files")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(RECIPES):
        parser.error(f"no such data set: {', '.join(unknown)}")
    trainings, results = ["clean"] if arguments.clean_only else list(TRAINING), {}
    for name in arguments.names or RECIPES:
        data, folder = split(RECIPES[name]), arguments.folder / name
        results[name] = prepare(folder, data, trainings)
        for training in trainings:
            results[name][training]["taskmix"] = score_taskmix(folder, data, training)
    for field, (title, form) in MEASURES.items():
        for training in trainings:
            print(*table(f"{title}, trained on {training} data", results, training, field, form), sep="\n")


if __name__ == "__main__":
    main()
