"""What format 1 put on the topics and on disk must stay readable. Never write these fixtures anew."""

import shutil
from pathlib import Path

import pytest

from taskmix.state.options import LearnOptions
from taskmix.stream.records.control import (
    Admission,
    Ledger,
    Quarantine,
    Release,
    Rollback,
    Sampling,
    decode_control,
)
from taskmix.stream.records.parts import Joiner
from taskmix.stream.records.summaries import decode_summary
from taskmix.stream.records.topics import Topic
from tests.stream.topics import Topics

FIXTURES = Path(__file__).parents[2] / "fixtures" / "learning-1"


def summary(name):
    return decode_summary((FIXTURES / f"{name}.msgpack").read_bytes())


def test_a_summary_of_rows():
    found = summary("summary-rows")
    assert (found.features, found.tasks, found.version, found.scores.tasks) == (1, 1, 1, 1)
    assert (found.classified.ids.tolist(), found.classified.probabilities.tolist()) == ([4, 7], [[0.5, 0.5]])
    assert (found.candidates.ids, found.candidates.tasks.y.tolist()) == ([b"shop-1"], [1.25, 2.0])


def test_a_summary_of_moments_and_its_heavy_task():
    statistics, heavy = summary("summary-moments").statistics, summary("recluster").candidates
    assert (statistics.ids.tolist(), statistics.moments.shape) == ([4, 7], (2, 3, 3))
    assert statistics.outliers == pytest.approx(1)
    assert (heavy.ids, heavy.tasks.sizes.tolist(), heavy.tasks.y[-1]) == ([b"shop-2"], [20], -1.9)


def test_a_summary_that_forgets():
    assert summary("summary-forget").forgotten == [b"shop-1"]


def test_control_records():
    found = [decode_control(line) for line in (FIXTURES / "control.jsonl").read_bytes().splitlines()]
    sampling = Sampling(bytes(range(32)), 2, 1, Admission(0.25, 100), Admission(1.0, 20))
    assert found == [sampling, Rollback(3), Release(), Ledger(version=5, next_id=8, held=3, next_order=2)]


def test_an_order_about_a_quarantine():
    assert decode_control((FIXTURES.parent / "quarantine-order-1.json").read_bytes()) == Quarantine(7, True)


def test_parts():
    joiner, lines = Joiner(), (FIXTURES / "parts.jsonl").read_bytes().splitlines()
    assert [joiner.join(line) for line in lines] == [None, b"a value in parts"]


def test_a_checkpoint_taken_during_an_alarm(tmp_path):
    topics = Topics(LearnOptions(reservoir_tasks=50, heavy_reservoir_tasks=10))
    topics.records[Topic.CONTROL].clear()
    topics.restart(shutil.copytree(FIXTURES, tmp_path / "state"), secret=None)
    assert topics.trainer.offsets == {(Topic.SUMMARIES, 0): 5, (Topic.RECLUSTER, 0): 2}
    assert (topics.trainer.status.tasks, topics.follower.model.ids.tolist()) == (1_222, [4, 7])
    job = topics.job()
    assert (len(job.sample.tasks), job.sample.fresh.sum(), job.next_id) == (53, 2, 8)
    assert job.sample.tasks.y.sum() == pytest.approx(3.1478427703)
    assert job.statistics.tasks == pytest.approx([594.9896955] * 2)

    topics.trainer.offsets.clear()
    topics.collector.forget("shop-2")  # found only if ids still hash as they did
    topics.commit()
    assert topics.trainer.status.reservoir_tasks["heavy"] == 0
