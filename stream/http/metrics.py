"""Every metric of the service. Counters count committed work, and labels with users' text are bounded."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import prometheus_client as prometheus
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector

from taskmix.state.model.kinds import Model, Training

from ..trainer.trainer import Status
from ..wire.refusals import Reason
from ..worker.counts import EVENT_OUTCOMES, EVICTION_CAUSES, ROUTES, Tally
from .health import STALLS, Health

# Dense around the usual commit intervals, and wide enough to show a backlog.
LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0)
REQUEST_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
MOST_FIELDS = 50  # that have a label of their own. The others share the empty one

# Each name follows "taskmix_". Those that end in _total are counters, and all but two others are gauges.
MEANINGS = {
    "tasks_total": "Tasks answered.",
    "dead_letters_total": "Dead letters written.",
    "outlier_tasks_total": "Tasks more likely than not of no known kind.",
    "unexplained_tasks_total": "Tasks more likely than not of an unexplained kind.",
    "unlearned_tasks_total": "Tasks answered, but not learned from.",
    "forwarded_appends_total": "Appends passed to their task's partition.",
    "events_total": "Events passed to their task's partition, only answered, or learned from too.",
    "anomalies_total": "Labels whose p-value was below the anomaly level.",
    "abandoned_events_total": "Events that waited for a label until newer ones took their place.",
    "absent_fields": "Fields that are named in the options, and that no event has had.",
    "field_warnings_total": (
        f"Events with a field that is missing, retyped or far out of range. Up to {MOST_FIELDS} fields."
    ),
    "broken_fields": "1 while a field has such a problem in many events.",
    "early_labels": "Labels that wait for their event.",
    "replayed_records_total": "Appends and events passed over, since they were handled before.",
    "commits_total": "Transactions that the worker committed.",
    "consumer_lag": "Records of this worker's partitions not yet committed.",
    "assigned_partitions": "Partitions that this worker owns.",
    "prediction_latency_seconds": "From a message's timestamp to the commit of its answer.",
    "growing_tasks": "Growing tasks that this worker holds.",
    "held_bytes": "Memory that this worker's tasks take.",
    "held_limit_bytes": "The most that they may take.",
    "growing_evictions_total": "Growing tasks dropped.",
    "live_rows_total": "Rows predicted before they were learned from.",
    "live_covered_rows_total": "Live rows inside their interval.",
    "live_squared_error_total": "Summed squared error on live rows.",
    "trainer_active": "1 in the trainer that publishes, else 0.",
    "trainer_lag": "Records of summaries and heavy tasks not yet read.",
    "trainer_input_bytes_total": "Bytes of those records read.",
    "trainer_tasks": "Tasks that the trainer has counted.",
    "reservoir_tasks": "Tasks kept for refits.",
    "reservoir_capacity_tasks": "Tasks that a reservoir can keep.",
    "refits_total": "Refits that ended.",
    "drift_alarms_total": "Times that tasks fitted worse, which brings an early refit.",
    "new_components_total": "Kinds that refits have found.",
    "refit_duration_seconds": "Time of the latest refit.",
    "sos_solves_total": "Sum-of-squares programs attempted.",
    "sos_failed_solves_total": "Those that failed or were inexact.",
    "model_held": "1 while a rollback holds the model, else 0.",
    "checkpoints_total": "Attempts to write a checkpoint.",
    "http_requests_total": "Requests to the HTTP API.",
    "http_request_seconds": "From such a request's headers to its reply.",
    "ready": "1 while /readyz answers 200, else 0.",
    "restarts_total": "Times a loop failed and started afresh.",
    "stalled": "1 while input waits in vain or a failure repeats; /healthz says why.",
    "mended_total": "Times that records which a topic had lost were written again.",
    "skipped_records_total": "Malformed records skipped on our own topics.",
    "expired_offsets_total": "Times that records left a topic before they were read.",
    "shared_rows": "Rows that this copy of the shared levels has learned; all copies agree.",
    "model_version": "Version of the model in use; 0 before the first.",
    "model_components": "Kinds in that model.",
    "model_component_weight": "Share of tasks of a kind.",
    "model_component_unexplained": "1 for a kind that is unexplained, else 0.",
    "model_quarantined_components": "Kinds in quarantine.",
    "model_age_seconds": "Since that model was published; 0 without one.",
}
# With the values that are known beforehand. Those start at 0, so that `increase` sees their first event.
LABELS: dict[str, dict[str, Sequence[str]]] = {
    "tasks_total": {"route": ROUTES},
    "dead_letters_total": {"reason": list(Reason)},
    "events_total": {"outcome": EVENT_OUTCOMES},
    "field_warnings_total": {"field": (), "problem": ()},
    "broken_fields": {"field": (), "problem": ()},
    "growing_evictions_total": {"reason": EVICTION_CAUSES},
    "live_squared_error_total": {"model": ("taskmix", "pooled", "last_value")},
    "reservoir_tasks": {"kind": ROUTES},
    "reservoir_capacity_tasks": {"kind": ROUTES},
    "refits_total": {"outcome": ("published", "withheld", "unchanged", "failed")},
    "refit_duration_seconds": {"stage": ("total",)},
    "checkpoints_total": {"outcome": ("written", "failed")},
    "http_requests_total": {"status": ("2xx", "4xx", "5xx")},
    "restarts_total": {"role": ("worker", "trainer", "api")},
    "stalled": {"cause": STALLS},
    "mended_total": {"topic": ("models", "control", "changelog")},
    "skipped_records_total": {
        "topic": ("models", "control", "summaries", "recluster", "changelog", "levels")
    },
    "expired_offsets_total": {"topic": ("tasks", "source", "summaries", "recluster", "levels")},
    "shared_rows": {"role": ()},
    "model_component_weight": {"component": ()},
    "model_component_unexplained": {"component": ()},
}


class Latency(Collector):
    """A histogram that takes all the observations of a commit at once."""

    def __init__(self, name: str, meaning: str) -> None:
        self._name, self._meaning = name, meaning
        self._state = (np.zeros(len(LATENCY_BUCKETS) + 1, dtype=np.int64), 0.0)  # counts, sum

    def observe(self, timestamps_ms: Sequence[int], now: float) -> None:
        stamps = np.asarray(timestamps_ms, dtype=float)
        seconds = np.maximum(now - stamps[stamps >= 0] / 1000, 0)  # a sender's clock may run ahead
        counts, total = self._state
        added = np.bincount(np.searchsorted(LATENCY_BUCKETS, seconds), minlength=len(counts))
        self._state = (counts + added, total + float(seconds.sum()))

    def collect(self) -> Iterator[HistogramMetricFamily]:
        counts, total = self._state
        buckets = zip([*map(str, LATENCY_BUCKETS), "+Inf"], np.cumsum(counts).tolist(), strict=True)
        yield HistogramMetricFamily(self._name, self._meaning, buckets=list(buckets), sum_value=total)


def _metric(name: str) -> Any:
    full, meaning, labels = f"taskmix_{name}", MEANINGS[name], LABELS.get(name, {})
    if name == "prediction_latency_seconds":
        return Latency(full, meaning)
    if name == "http_request_seconds":
        return prometheus.Histogram(full, meaning, buckets=REQUEST_BUCKETS, registry=None)
    kind = prometheus.Counter if name.endswith("_total") else prometheus.Gauge
    metric = kind(full, meaning, list(labels), registry=None)
    for value in next(iter(labels.values()), ()):
        metric.labels(value)
    return metric


class Metrics(dict[str, Any]):
    """Those of one process, by name. Those of a role that it does not run stay at 0."""

    def __init__(self) -> None:
        # Times of creation would double the counters' series.
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        super().__init__({name: _metric(name) for name in MEANINGS})
        self.registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self.registry)
        for metric in self.values():
            self.registry.register(metric)
        self._weights, self._unexplained = self["model_component_weight"], self["model_component_unexplained"]
        self._fields, self._broken = set[str](), list[tuple[str, str]]()

    def count(self, tally: Tally) -> None:
        errors = {"taskmix": tally.live_squared_error, "pooled": tally.live_pooled_squared_error}
        for name, counts in (
            ("tasks_total", tally.tasks),
            ("dead_letters_total", tally.dead_letters),
            ("events_total", tally.events),
            ("growing_evictions_total", tally.evictions),
            ("live_squared_error_total", errors | {"last_value": tally.live_last_squared_error}),
            ("skipped_records_total", {"changelog": tally.skipped_records}),
        ):
            for label, count in counts.items():
                self[name].labels(label).inc(count)
        self["outlier_tasks_total"].inc(tally.outlier_tasks)
        self["unexplained_tasks_total"].inc(tally.unexplained_tasks)
        self["unlearned_tasks_total"].inc(tally.unlearned_tasks)
        self["replayed_records_total"].inc(tally.replayed)
        self["forwarded_appends_total"].inc(tally.forwarded)
        self["anomalies_total"].inc(tally.anomalies)
        self["abandoned_events_total"].inc(tally.abandoned_events)
        self["live_rows_total"].inc(tally.live_rows)
        self["live_covered_rows_total"].inc(tally.live_covered)
        self["early_labels"].set(tally.early_labels)
        self["absent_fields"].set(tally.absent_fields)
        for (name, problem), count in tally.field_warnings.items():
            if len(self._fields) < MOST_FIELDS:
                self._fields.add(name)
            self["field_warnings_total"].labels(name if name in self._fields else "", problem).inc(count)
        if tally.broken_fields != self._broken:
            self._broken = tally.broken_fields
            self["broken_fields"].clear()
            for labels in self._broken:
                self["broken_fields"].labels(*labels).set(1)

    def count_skipped(self, topic: str, count: int) -> None:
        self["skipped_records_total"].labels(topic.rpartition(".")[2]).inc(count)

    def show_health(self, health: Health) -> None:
        self["ready"].set_function(lambda: not health.unready())
        for kind in STALLS:
            self["stalled"].labels(kind).set_function(lambda kind=kind: kind in dict(health.stalls()))

    def show_model(self, model: Model, published: float | None) -> None:
        self["model_age_seconds"].set_function(lambda: max(time.time() - published, 0) if published else 0)
        self["model_components"].set(model.kinds)
        self["model_quarantined_components"].set(len(model.in_quarantine))
        self._weights.clear()
        self._unexplained.clear()
        for kind, weight in zip(model.ids.tolist(), model.weights.tolist(), strict=True):
            self._weights.labels(kind).set(weight)
            self._unexplained.labels(kind).set(kind in model.unexplained_ids)
        self["model_version"].set(model.version)

    def show_status(self, status: Status, before: Status) -> None:
        for outcome, count in status.refits.items():
            self["refits_total"].labels(outcome).inc(count - before.refits[outcome])
        self["drift_alarms_total"].inc(status.drift_alarms - before.drift_alarms)
        self["new_components_total"].inc(status.new_kinds - before.new_kinds)
        for kind, size in status.reservoir_tasks.items():
            self["reservoir_tasks"].labels(kind).set(size)
        self["trainer_tasks"].set(status.tasks)
        self["model_held"].set(status.held)

    def show_refit(self, seconds: float, training: Training) -> None:
        self["refit_duration_seconds"].clear()
        self["refit_duration_seconds"].labels("total").set(seconds)
        for stage in training.stages:
            self["refit_duration_seconds"].labels(stage.name).inc(stage.seconds)
        self["sos_solves_total"].inc(training.solves)
        self["sos_failed_solves_total"].inc(training.failed_solves)

    def stand_down(self) -> None:
        """A trainer that does not lead knows nothing, and must not be summed with the one that does."""
        self.show_refit(0, Training())
        for name in ("trainer_active", "trainer_lag", "trainer_tasks", "model_held"):
            self[name].set(0)
        for kind in ROUTES:
            self["reservoir_tasks"].labels(kind).set(0)
            self["reservoir_capacity_tasks"].labels(kind).set(0)
