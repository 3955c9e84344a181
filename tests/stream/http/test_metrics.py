from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client import CollectorRegistry, Histogram

from taskmix.simulation.world import World
from taskmix.state.model.kinds import Stage, Training
from taskmix.stream.http.metrics import LATENCY_BUCKETS, Metrics
from taskmix.stream.trainer.trainer import Status
from taskmix.stream.worker.context import Tally


def values(registry, prefix):
    samples = [sample for family in registry.collect() for sample in family.samples]
    return {
        (sample.name.removeprefix(prefix), *sample.labels.values()): sample.value
        for sample in samples
        if sample.name.startswith(prefix) and not sample.name.endswith("_created")
    }


def test_latency_equals_a_histogram_that_is_fed_one_value_at_a_time():
    stamps = (1_000_000 - np.random.default_rng(0).lognormal(5, 3, 500).clip(0, 900_000)).astype(int).tolist()
    metrics, plain = Metrics(), CollectorRegistry()
    histogram = Histogram("latency", "", buckets=LATENCY_BUCKETS, registry=plain)
    for stamp in stamps:
        histogram.observe(1000 - stamp / 1000)
    histogram.observe(0)  # for a sender whose clock runs ahead
    metrics["prediction_latency_seconds"].observe(stamps[:100], 1000.0)
    metrics["prediction_latency_seconds"].observe(
        [*stamps[100:], 2_000_000, -1], 1000.0
    )  # -1 stands for no timestamp
    ours = values(metrics.registry, "taskmix_prediction_latency_seconds")
    assert ours == pytest.approx(values(plain, "latency"))


def test_each_count_of_a_tally_reaches_its_own_metric():
    metrics = Metrics()
    tally = Tally(
        tasks=Counter(heavy=1),
        dead_letters=Counter(empty=2),
        growing_evictions=Counter(idle=3),
        outlier_tasks=4,
        unlearned_tasks=5,
        forwarded_appends=6,
        skipped_records=Counter(changelog=7),
        live_rows=8,
        live_covered_rows=9,
        live_squared_error={"taskmix": 10, "pooled": 11},
        early_labels=12,
    )
    metrics.count(tally)
    assert {key: value for key, value in values(metrics.registry, "taskmix_").items() if value} == {
        ("tasks_total", "heavy"): 1,
        ("dead_letters_total", "empty"): 2,
        ("growing_evictions_total", "idle"): 3,
        ("outlier_tasks_total",): 4,
        ("unlearned_tasks_total",): 5,
        ("forwarded_appends_total",): 6,
        ("skipped_records_total", "changelog"): 7,
        ("live_rows_total",): 8,
        ("live_covered_rows_total",): 9,
        ("live_squared_error_total", "taskmix"): 10,
        ("live_squared_error_total", "pooled"): 11,
        ("early_labels",): 12,
    }


def test_a_retired_kind_leaves_the_weights():
    metrics, model = Metrics(), World(3, 3).model()
    metrics.show_model(model, 0.0)
    metrics.show_model(replace(model.take(np.array([0, 2])), version=2), 0.0)
    shown = values(metrics.registry, "taskmix_model_")
    assert {key[1]: value for key, value in shown.items() if key[0] == "component_weight"} == {
        "0": 0.5,
        "2": 0.5,
    }
    assert (shown["version",], shown["components",]) == (2, 2)


def test_solves_add_up_and_durations_are_those_of_the_latest_refit():
    metrics = Metrics()
    metrics.show_refit(9, Training(stages=(Stage("subspace", 5),), solves=4, failed_solves=1))
    metrics.show_refit(3, Training(stages=(Stage("refine", 1), Stage("refine", 1.5)), solves=2))
    assert values(metrics.registry, "taskmix_sos_") == {("solves_total",): 6, ("failed_solves_total",): 1}
    assert values(metrics.registry, "taskmix_refit_duration_seconds") == {
        ("", "total"): 3,
        ("", "refine"): 2.5,
    }


def test_a_trainers_counters_rise_by_what_is_new_in_its_status():
    metrics = Metrics()
    before = Status(10, {"light": 9}, Counter(published=1), False, drift_alarms=1)
    metrics.show_status(Status(50, {"light": 40}, Counter(published=4), True, 3), before)
    assert {key: value for key, value in values(metrics.registry, "taskmix_").items() if value} == {
        ("drift_alarms_total",): 2,
        ("refits_total", "published"): 3,
        ("reservoir_tasks", "light"): 40,
        ("trainer_tasks",): 50,
        ("model_held",): 1,
    }


def test_counters_export_no_time_of_creation():
    samples = [sample.name for family in Metrics().registry.collect() for sample in family.samples]
    assert [name for name in samples if name.endswith("_created")] == []
