from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taskmix.simulation.world import World
from taskmix.stream.records.topics import Topic
from taskmix.stream.worker import appends
from tests.stream.working import (
    appends_of,
    assert_same_answers,
    keyed,
    letters_in,
    messages_of,
    new_worker,
    predictions_in,
    record,
    summaries_in,
)

WORLD = World(3, 2, seed=2, spread=0.5, raw_units=True)
SPREAD = replace(WORLD.model(), outlier_share=0.01)
MODELS = [None, SPREAD, replace(SPREAD, tail=5.0), replace(SPREAD, spread=SPREAD.spread[..., :0])]
A, B = messages_of(WORLD.draw([6, 6], queries=2))


def answers(model, records):
    return predictions_in(new_worker(model).process(records, 0))


def drawn(rows, seed=0):
    return messages_of(WORLD.with_seed(seed).draw([rows], queries=2))[0]


@settings(max_examples=40)
@given(
    st.integers(0, 64), st.lists(st.integers(0, 64), max_size=5), st.integers(0, 99), st.sampled_from(MODELS)
)
def test_within_the_window_appends_are_answered_like_one_task_of_the_same_rows(rows, cuts, seed, model):
    task, cuts = drawn(rows, seed), sorted(min(cut, rows) for cut in cuts)
    whole = [record(task | {"x": task["x"][:stop], "y": task["y"][:stop]}) for stop in [*cuts, rows]]
    found = answers(model, appends_of(task, cuts))
    assert_same_answers(found, answers(model, whole))
    assert [one["rows"] for one in found] == [*cuts, rows]


@pytest.mark.parametrize("model", MODELS[:2], ids=["no model", "spread"])
def test_past_the_window_older_rows_still_count_in_full(model):
    task = drawn(400)
    grown = answers(model, appends_of(task, range(10, 400, 10)))[-1:]
    assert_same_answers(grown, answers(model, [record(task)]), tolerance=1e-6)


def test_an_append_without_rows_is_a_query_and_a_task_without_append_leaves_the_rows_alone():
    serving = new_worker(SPREAD)
    query = keyed(A, x=[], y=[], append=True)
    unknown, first, _, second, bare = predictions_in(
        serving.process(
            [
                query,
                keyed(A, append=True),
                keyed(B | {"task_id": "t0"}),
                query,
                keyed({"task_id": "t0"}, append=True),
            ],
            0,
        )
    )
    assert_same_answers([second], [first])
    assert (unknown["rows"], second["rows"], bare["rows"], bare["prediction"]) == (0, 6, 6, [])
    serving.process([keyed({"task_id": "never sent a row"}, append=True)], 0)
    assert serving.growing_tasks == 1


def test_answers_are_the_same_when_few_histories_are_copied_at_a_time(monkeypatch):
    records = [*appends_of(A), keyed({"task_id": "t0"}, query=[[1]], append=True), *appends_of(B)]
    expected = answers(None, records)
    monkeypatch.setattr(appends, "COPIED_BYTES", 200)
    assert_same_answers(answers(None, records), expected)


@pytest.mark.parametrize("flag", ["append", "forget"])
@pytest.mark.parametrize("key", [None, b"another"])
def test_the_key_must_be_the_task_id(key, flag):
    serving = new_worker()
    outgoing = serving.process(
        [keyed(A, append=True), record(A | {flag: True}, key), keyed(A, append=True)], 0
    )
    (letter,) = letters_in(outgoing)
    assert letter.reason == "append_key"
    assert "set the key to the task_id" in letter.error
    assert predictions_in(outgoing)[-1]["rows"] == 12


def test_rows_of_another_width_are_refused_until_the_task_is_forgotten():
    serving, stray = new_worker(), {"task_id": "t0", "x": [[1]], "y": [1]}
    outgoing = serving.process([keyed(stray, append=True), keyed(A, append=True)], 0)
    (letter,) = letters_in(outgoing)
    assert letter.reason == "feature_count"
    assert '"forget": true' in letter.error
    again = predictions_in(serving.process([keyed(A, append=True, forget=True)], 0))
    assert_same_answers(again, answers(None, [record(A)]))


def test_each_row_is_counted_once_and_a_heavy_task_is_sent_again_only_as_it_doubles():
    serving, task = new_worker(SPREAD), drawn(170)
    labels, shares, light, heavy = [], 0, [], {}
    for rows, append in enumerate(appends_of(task), 1):
        serving.process([append], 0)
        outgoing, _ = serving.flush(0)
        (summary,) = summaries_in(outgoing)
        labels += summary.classified.tasks.y.tolist()
        shares += summary.classified.shares.sum()
        light += summary.candidates.tasks.sizes.tolist() if summary.candidates else []
        for one in summaries_in(outgoing, Topic.RECLUSTER):
            heavy[rows] = one.candidates.tasks.y.tolist()
    assert (labels, shares) == (task["y"], 1)
    assert (light, list(heavy)) == (list(range(1, 20)), [20, 40, 80, 160])
    assert heavy[40] == task["y"][:40]
    assert len(heavy[160]) >= 64
    assert heavy[160] == task["y"][160 - len(heavy[160]) : 160]  # real rows, and no stand-ins


def test_statistics_of_appended_rows_equal_those_of_whole_tasks():
    world = World(3, 1, seed=3)
    tasks = messages_of(world.draw([100, 30]))

    def statistics(records):
        serving = new_worker(world.model())
        serving.process(records, 0)
        return summaries_in(serving.flush(0)[0])[0].statistics

    grown, whole = (
        statistics([one for task in tasks for one in appends_of(task)]),
        statistics(list(map(record, tasks))),
    )
    assert (grown.tasks, grown.rows) == (pytest.approx([2]), pytest.approx([130]))
    np.testing.assert_allclose(grown.moments, whole.moments)


def test_forget_deletes_the_rows_and_withdraws_the_task_from_the_reservoirs():
    serving = new_worker(SPREAD)
    serving.process([keyed(A, append=True)], 0)
    serving.flush(0)
    whole = B | {"task_id": "whole"}
    forgets = [keyed({"task_id": name}, forget=True) for name in ("t0", "t1", "whole")]
    records = [keyed(A, append=True), keyed(B, append=True), record(whole), *forgets, appends_of(B)[0]]
    rows = [one.get("rows") for one in predictions_in(serving.process(records, 0))]
    assert rows == [12, 6, None, 0, 0, 0, 1]
    outgoing, _ = serving.flush(0)

    forgetting, summary = summaries_in(outgoing)
    assert forgetting.forgotten == [b"t0", b"t1", b"whole"]
    assert (summary.candidates.ids, summary.candidates.tasks.y.tolist()) == ([b"t1"], B["y"][:1])
    assert {one.key: one.value is None for one in outgoing if one.topic == Topic.CHANGELOG} == {
        b"t0": True,
        b"t1": False,
    }
    assert serving.growing_tasks == 1
