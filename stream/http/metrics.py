"""Every metric of the service. Counters count committed work, and labels with users' text are bounded."""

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
from ..worker.context import EVENT_OUTCOMES, EVICTION_CAUSES, LIVE_MODELS, ROUTES, Tally
from .health import STALLS, Health

# Dense around the usual commit intervals, and wide enough to show a backlog.
LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0)
REQUEST_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
MOST_FIELDS = 50  # that have a label of their own. The others share the empty one

_INTERNAL = ("models", "control", "summaries", "recluster", "changelog", "levels")
_EXPIRING = ("tasks", "source", "summaries", "recluster", "levels")
_BY_FIELD = {"field": (), "problem": ()}


class _Spec:
    def __init__(self, name: str, meaning: str, **labels: Sequence[str]) -> None:
        """Values of a label that are known beforehand start at 0, so `increase` sees their first event."""
        self.name, self._meaning, self._labels = name, meaning, labels

    def metric(self) -> Any:
        name = f"taskmix_{self.name}"
        if self.name == "prediction_latency_seconds":
            return Latency(name, self._meaning)
        if self.name == "http_request_seconds":
            return prometheus.Histogram(name, self._meaning, buckets=REQUEST_BUCKETS, registry=None)
        kind = prometheus.Counter if name.endswith("_total") else prometheus.Gauge
        metric = kind(name, self._meaning, list(self._labels), registry=None)
        for value in next(iter(self._labels.values()), ()):
            metric.labels(value)
        return metric


_SPECS = (
    _Spec("tasks_total", "Tasks answered.", route=ROUTES),
    _Spec("dead_letters_total", "Dead letters written.", reason=list(Reason)),
    _Spec("outlier_tasks_total", "Tasks more likely than not of no known kind."),
    _Spec("unexplained_tasks_total", "Tasks more likely than not of an unexplained kind."),
    _Spec("unlearned_tasks_total", "Tasks answered, but not learned from."),
    _Spec("forwarded_appends_total", "Appends passed to their task's partition."),
    _Spec(
        "events_total",
        "Events passed to their task's partition, only answered, or learned from too.",
        outcome=EVENT_OUTCOMES,
    ),
    _Spec("anomalies_total", "Labels whose p-value was below the anomaly level."),
    _Spec("abandoned_events_total", "Events that waited for a label until newer ones took their place."),
    _Spec("absent_fields", "Fields that are named in the options, and that no event has had."),
    _Spec(
        "field_warnings_total",
        f"Events with a field that is missing, retyped or far out of range. Up to {MOST_FIELDS} fields.",
        **_BY_FIELD,
    ),
    _Spec("broken_fields", "1 while a field has such a problem in many events.", **_BY_FIELD),
    _Spec("early_labels", "Labels that wait for their event."),
    _Spec("replayed_records_total", "Appends and events passed over, since they were handled before."),
    _Spec("commits_total", "Transactions that the worker committed."),
    _Spec("consumer_lag", "Records of this worker's partitions not yet committed."),
    _Spec("assigned_partitions", "Partitions that this worker owns."),
    _Spec("prediction_latency_seconds", "From a message's timestamp to the commit of its answer."),
    _Spec("growing_tasks", "Growing tasks that this worker holds."),
    _Spec("held_bytes", "Memory that this worker's tasks take."),
    _Spec("held_limit_bytes", "The most that they may take."),
    _Spec("growing_evictions_total", "Growing tasks dropped.", reason=EVICTION_CAUSES),
    _Spec("live_rows_total", "Rows predicted before they were learned from."),
    _Spec("live_covered_rows_total", "Live rows inside their interval."),
    _Spec("live_squared_error_total", "Summed squared error on live rows.", model=LIVE_MODELS),
    _Spec("trainer_active", "1 in the trainer that publishes, else 0."),
    _Spec("trainer_lag", "Records of summaries and heavy tasks not yet read."),
    _Spec("trainer_input_bytes_total", "Bytes of those records read."),
    _Spec("trainer_tasks", "Tasks that the trainer has counted."),
    _Spec("reservoir_tasks", "Tasks kept for refits.", kind=ROUTES),
    _Spec("reservoir_capacity_tasks", "Tasks that a reservoir can keep.", kind=ROUTES),
    _Spec("refits_total", "Refits that ended.", outcome=("published", "withheld", "unchanged", "failed")),
    _Spec("drift_alarms_total", "Times that tasks fitted worse, which brings an early refit."),
    _Spec("new_components_total", "Kinds that refits have found."),
    _Spec("refit_duration_seconds", "Time of the latest refit.", stage=("total",)),
    _Spec("sos_solves_total", "Sum-of-squares programs attempted."),
    _Spec("sos_failed_solves_total", "Those that failed or were inexact."),
    _Spec("model_held", "1 while a rollback holds the model, else 0."),
    _Spec("checkpoints_total", "Attempts to write a checkpoint.", outcome=("written", "failed")),
    _Spec("http_requests_total", "Requests to the HTTP API.", status=("2xx", "4xx", "5xx")),
    _Spec("http_request_seconds", "From such a request's headers to its reply."),
    _Spec("ready", "1 while /readyz answers 200, else 0."),
    _Spec("restarts_total", "Times a loop failed and started afresh.", role=("worker", "trainer", "api")),
    _Spec("stalled", "1 while input waits in vain or a failure repeats; /healthz says why.", cause=STALLS),
    _Spec(
        "mended_total",
        "Times that records which a topic had lost were written again.",
        topic=("models", "control", "changelog"),
    ),
    _Spec("skipped_records_total", "Malformed records skipped on our own topics.", topic=_INTERNAL),
    _Spec("expired_offsets_total", "Times that records left a topic before they were read.", topic=_EXPIRING),
    _Spec("shared_rows", "Rows that this copy of the shared levels has learned; all copies agree.", role=()),
    _Spec("model_version", "Version of the model in use; 0 before the first."),
    _Spec("model_components", "Kinds in that model."),
    _Spec("model_component_weight", "Share of tasks of a kind.", component=()),
    _Spec("model_component_unexplained", "1 for a kind that is unexplained, else 0.", component=()),
    _Spec("model_quarantined_components", "Kinds in quarantine."),
    _Spec("model_age_seconds", "Since that model was published; 0 without one."),
)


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


class Metrics(dict[str, Any]):
    """Those of one process, by name. Those of a role that it does not run stay at 0."""

    def __init__(self) -> None:
        # Times of creation would double the counters' series.
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        super().__init__({spec.name: spec.metric() for spec in _SPECS})
        self.registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self.registry)
        for metric in self.values():
            self.registry.register(metric)
        self._fields, self._broken = set[str](), list[tuple[str, str]]()

    def count(self, tally: Tally) -> None:
        for name, count in vars(tally).items():
            if isinstance(count, int) and name in self:
                self[name].set(count)
            elif isinstance(count, int):
                self[f"{name}_total"].inc(count)
            elif name not in ("field_warnings", "broken_fields"):
                for label, own in count.items():
                    self[f"{name}_total"].labels(label).inc(own)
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
        unexplained = np.isin(model.ids, model.unexplained_ids)
        for name, values in (("weight", model.weights), ("unexplained", unexplained)):
            (gauge := self[f"model_component_{name}"]).clear()
            for kind, value in zip(model.ids.tolist(), values.tolist(), strict=True):
                gauge.labels(kind).set(value)
        self["model_version"].set(model.version)

    def show_status(self, status: Status, before: Status) -> None:
        for outcome, count in (status.refits - before.refits).items():
            self["refits_total"].labels(outcome).inc(count)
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
