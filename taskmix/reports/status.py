"""The service's state as plain figures, with what is wrong, and as a screen for people."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from http.client import HTTPException
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from taskmix.state.errors import InputError
from taskmix.state.wording import count, one_line, quote
from taskmix.stream.kafka.client.status import Status, age
from taskmix.stream.records.follower import Follower

BEHIND_SECONDS = 10  # a backlog that takes longer than this to answer is no longer a passing burst
OUTLIER_SURGE = 0.2  # four times the share of corrupted tasks that is usual
LEAST_SAMPLE = 100  # predictions or rows; fewer say little
SHOWN_KINDS = 12
_BAR_WIDTH = 24


def scrape(addresses: Iterable[str]) -> Counter[str]:
    """The counters of these processes, summed, by name followed by any label values."""
    totals: Counter[str] = Counter()
    for address in addresses:
        url = (address if "://" in address else f"http://{address}").removesuffix("/metrics") + "/metrics"
        try:
            with build_opener(ProxyHandler({})).open(url, timeout=5) as response:
                families = list(text_string_to_metric_families(response.read().decode()))
        except (OSError, ValueError, HTTPException) as error:
            raise InputError(
                f"--metrics {address} gave no metrics ({getattr(error, 'reason', error)}): "
                "give the HOST:PORT of a running `taskmix serve`"
            ) from None
        for sample in (sample for family in families for sample in family.samples):
            totals[" ".join([sample.name, *sample.labels.values()])] += sample.value  # type: ignore[assignment]
    return totals


def summarise(survey: tuple[Status, Follower], counters: Counter[str]) -> Status:
    """What `--json` prints."""
    figures, history = survey
    failed = int(counters["taskmix_refits_total failed"])
    status = figures | {"model": _model(history), "live": _live(counters), "failed_refits": failed}
    return status | {"problems": list(problems(status))}


def _model(history: Follower) -> Status | None:
    model, published = history.model, history.published_at
    if model is None or published is None:
        return None
    kinds = zip(model.ids.tolist(), model.weights.tolist(), model.noise.tolist(), strict=True)
    used = model.encoding and {one.name: one.__struct_config__.tag for one in model.encoding.columns}
    return {
        "version": model.version,
        "age_seconds": max(time.time() - published, 0),
        "held_from": history.ledger.held,
        "features": model.features,
        "fields": model.encoding and {"used": used, "unused": model.encoding.unused},
        "tasks": model.training.tasks,
        "components": [{"id": kind, "weight": weight, "noise": noise} for kind, weight, noise in kinds],
        "unexplained": model.unexplained_ids,
        "quarantined": [{"id": entry.id, "share": entry.share} for entry in model.in_quarantine],
        "warnings": list(model.training.warnings),
    }


def _live(counters: Counter[str]) -> Status | None:
    if not (rows := counters["taskmix_live_rows_total"]):
        return None
    return {
        "rows": int(rows),
        "rmse": math.sqrt(counters["taskmix_live_squared_error_total taskmix"] / rows),
        "pooled_rmse": math.sqrt(counters["taskmix_live_squared_error_total pooled"] / rows),
        "coverage": counters["taskmix_live_covered_rows_total"] / rows,
    }


def problems(status: Status) -> Iterator[str]:
    """Each with what to do about it."""
    yield from map(one_line, [*status["field_problems"], *status["blockages"]])
    if status["missing_source"]:
        yield one_line(f"There is no topic {status['missing_source']}: create it, or correct --source")
    yield from (one_line(f"Stalled: {cause}") for cause in status["stalls"])
    if missing := status["missing_topics"]:
        yield f"Missing: {', '.join(missing)}. `taskmix serve` creates them, if it may"
    lag = status["lag"] + sum(status["source_lag"].values())
    is_explained = status["blockages"] or status["stalls"]
    if not status["workers"]:
        yield "No worker is running: start `taskmix serve`"
    elif not is_explained and lag > max(BEHIND_SECONDS * status["answered_per_second"], LEAST_SAMPLE):
        yield f"The workers are over {BEHIND_SECONDS} s behind: if it lasts, add more or pack the batches"
    if not status["trainers"]:
        yield "No trainer is running, so the model does not learn: start `taskmix serve --role trainer`"
    if status["failed_refits"]:
        yield f"{count(status['failed_refits'], 'refit')} failed: see the trainer's log"
    model, live = status["model"] or {}, status["live"]
    if model.get("held_from") is not None:
        yield "A rollback holds the model: `taskmix rollback --release` lets it learn again"
    for kind in model.get("unexplained", ()):
        yield (
            f"Features explain kind {kind} no better than chance. The trainer's log names some of its tasks: "
            f"if they are corrupted, run `taskmix quarantine {kind}`"
        )
    surge = OUTLIER_SURGE + sum(kind["share"] for kind in model.get("quarantined", ()))
    if status["recent_outliers"] > surge * max(status["recent_predictions"], LEAST_SAMPLE):
        yield "Many tasks are of no known kind: look for a new kind of task, or a broken sender"
    if live and live["rows"] >= LEAST_SAMPLE and live["rmse"] > 1.05 * live["pooled_rmse"]:
        yield "The model predicts worse than one pooled regression: see `taskmix models`, and roll back"
    if status["recent_dead_letters"]:
        yield "Some tasks were refused: see `taskmix watch dead-letter --so-far`, then `taskmix redrive`"


def rows(status: Status) -> Iterator[tuple[str, str]]:
    """A heading and a text for each line of the screen."""
    yield "Running", f"{count(status['workers'], 'worker')}, {count(status['trainers'], 'trainer')}"
    lag, lags = count(status["lag"], "message"), status["lag_by_partition"]
    if status["lag"] and len(lags) > 1:
        lag += f", at most {max(lags):,} in one of {len(lags)} partitions"
    yield "Lag", lag
    for source, lag in status["source_lag"].items():
        yield "Source", one_line(source) + f", with a lag of {count(lag, 'event')}"
    arriving, answered = status["arriving_per_second"], status["answered_per_second"]
    yield "Rates", f"{arriving:,.0f} messages/s arriving, {answered:,.0f} answered"
    letters = ", ".join(f"{many:,} {reason}" for reason, many in status["recent_dead_letters"].items())
    yield "Dead letters", one_line(f"{letters} lately" if letters else "none in the last hour")
    if status["last_error"]:
        yield "", f"the last: {one_line(status['last_error'])}"
    yield from _model_rows(status["model"])
    if status["model"] and (sampled := status["recent_predictions"]):
        outliers = f"{status['recent_outliers'] / sampled:.1%} of the last {count(sampled, 'prediction')}"
        unexplained = status["recent_unexplained"] / sampled
        yield "Outliers", outliers + (f", and {unexplained:.1%} more are unexplained" if unexplained else "")
    if live := status["live"]:
        errors = f"RMSE {live['rmse']:.4g} (pooled: {live['pooled_rmse']:.4g})"
        covered = f"{live['coverage']:.0%} in their interval, on {count(live['rows'], 'row')}"
        yield "Live error", f"{errors}, {covered}"


def _model_rows(model: Status | None) -> Iterator[tuple[str, str]]:
    if model is None:
        yield "Model", "none yet: tasks are answered from their own rows"
        return
    held = "" if model["held_from"] is None else f" (a rollback to {model['held_from']})"
    fitted = f"{count(model['features'], 'feature')}, fitted to {count(model['tasks'], 'task')}"
    yield "Model", f"version {model['version']}{held}, {age(model['age_seconds'])} old, {fitted}"
    if fields := model["fields"]:
        used = ", ".join(f"{quote(name)} ({kind})" for name, kind in fields["used"].items())
        yield "Features", used or "none"
        for number, (name, why) in enumerate(fields["unused"].items()):
            yield "" if number else "Not used", one_line(f"{quote(name)}, as {why}")
    kinds = sorted(model["components"], key=lambda kind: -kind["weight"])
    for number, kind in enumerate(kinds[:SHOWN_KINDS]):
        bar = "#" * math.ceil(_BAR_WIDTH * kind["weight"] / kinds[0]["weight"])
        note = f"noise {kind['noise']:.3g}" + ", unexplained" * (kind["id"] in model["unexplained"])
        heading = "Kinds" if fields and not number else ""
        yield heading, f"kind {kind['id']:<3} {kind['weight']:6.1%} {bar:<{_BAR_WIDTH}} {note}"
    if len(kinds) > SHOWN_KINDS:
        yield "", f"and {len(kinds) - SHOWN_KINDS} more"
    for kind in model["quarantined"]:
        yield "", f"kind {kind['id']:<3} {kind['share']:6.1%} of all tasks, in quarantine"
    for warning in model["warnings"]:
        yield "", one_line(warning)
