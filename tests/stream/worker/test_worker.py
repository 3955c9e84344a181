import json
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace as amend

from taskmix.simulation.world import World
from taskmix.state.inference.prediction import predict
from taskmix.state.options import PredictOptions
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.records.topics import MAX_RECORD_BYTES, Topic
from taskmix.stream.wire.codec import Form
from taskmix.stream.wire.deadletters import envelope_bytes
from taskmix.stream.wire.refusals import MAX_ENVELOPE_BYTES, MAX_FEATURES, MAX_SERVED_QUERIES
from taskmix.stream.worker import answering, collector
from tests.stream.wire.encoded import encode_batch, encode_task
from tests.stream.working import (
    appends_of,
    assert_same_answers,
    keyed,
    letters_in,
    messages_of,
    new_worker,
    on,
    predictions_in,
    record,
    summaries_in,
)

WORLD = World(4, 3, seed=1)
MODEL = replace(WORLD.model(), ids=np.array([7, 3, 5]), version=12, outlier_share=0.01)
SAMPLE = WORLD.draw([0, 1, 8, 19, 20, 40], queries=2)
TASKS = messages_of(SAMPLE)


def fits(outgoing):
    return all(
        len(one.value or b"") + envelope_bytes(one.key, one.headers) <= MAX_RECORD_BYTES for one in outgoing
    )


@pytest.mark.parametrize("batched", [False, True], ids=["alone", "batch"])
@pytest.mark.parametrize("encoding", Form)
def test_a_reply_has_the_models_answer_and_the_requests_encoding_key_and_headers(encoding, batched):
    values = [encode_batch(TASKS, encoding)] if batched else [encode_task(task, encoding) for task in TASKS]
    headers = [("trace", b"\xff"), ("trace", None)]
    outgoing = new_worker(MODEL).process([record(value, b"key", headers) for value in values], 0)

    assert [(one.topic, one.key, one.headers) for one in outgoing] == len(values) * [
        ("predictions", b"key", headers)
    ]
    reply = (json.loads if encoding == "json" else msgpack.unpackb)(outgoing[0].value)
    assert ("packed" if encoding == "packed" else "predictions" if batched else "task_id") in reply
    found, expected = predictions_in(outgoing), predict(MODEL, SAMPLE.tasks, SAMPLE.queries, PredictOptions())
    for name in ("prediction", "lower", "upper"):
        assert [value for one in found for value in one[name]] == pytest.approx(getattr(expected, name))
    assert np.array([one["coefficients"] for one in found]) == pytest.approx(expected.coefficients)
    assert [one["intercept"] for one in found] == pytest.approx(expected.intercepts)
    assert [one["outlier"] for one in found] == pytest.approx(expected.posterior.outlier)
    assert [one["probabilities"]["3"] for one in found] == pytest.approx(
        expected.posterior.probabilities[:, 1]
    )
    assert [one["component"] for one in found[3:]] == MODEL.ids[SAMPLE.kinds[3:]].tolist()
    assert [one["route"] for one in found] == 4 * ["light"] + 2 * ["heavy"]
    assert {one["model_version"] for one in found} == {12}


def test_before_a_model_any_number_of_features_is_answered_and_afterwards_only_the_models():
    line = {"task_id": "line", "x": [[x] for x in range(9)], "y": list(range(0, 18, 2)), "query": [[10]]}
    records = [record(line), record({"tasks": [TASKS[2], {"task_id": "bare"}, line]})]
    serving = new_worker()
    first, task, bare, last = predictions_in(serving.process(records, 0))
    assert first == last
    assert first["prediction"] == pytest.approx([20], abs=0.1)
    assert (first["model_version"], first["component"], first["probabilities"]) == (0, None, {})
    assert (len(task["coefficients"]), bare["coefficients"]) == (4, [])
    assert serving.flush(0)[1].outlier_tasks == 0

    serving.follow(record(encode_model(MODEL), topic=Topic.MODELS))
    outgoing = serving.process(records, 0)
    assert [(one["model_version"], len(one["coefficients"])) for one in predictions_in(outgoing)] == 2 * [
        (12, 4)
    ]
    assert [letter.reason for letter in letters_in(outgoing)] == 2 * ["feature_count"]
    assert "have 1 features, but the model has 4" in letters_in(outgoing)[0].error
    # The trainer hears of them too, in case they are the majority.
    assert {one.features: one.tasks for one in summaries_in(serving.flush(0)[0])} == {1: 2, 4: 1}


def test_heavy_tasks_go_to_reclustering_and_the_tally_counts_each_task_once():
    serving = new_worker(MODEL)
    garbage = TASKS[2] | {"task_id": "garbage", "y": [100.0, -100.0] * 4}
    serving.process([*map(record, TASKS), record(garbage), record(None), record(b""), record(b"?")], 0)
    outgoing, tally = serving.flush(0)

    heavy = [one.candidates for one in summaries_in(outgoing, Topic.RECLUSTER)]
    assert [(one.ids, one.tasks.y.tolist()) for one in heavy] == [
        ([b"t4"], TASKS[4]["y"]),
        ([b"t5"], TASKS[5]["y"]),
    ]
    assert summaries_in(outgoing)[0].candidates.ids == [b"t1", b"t2", b"t3", b"garbage"]
    assert (tally.tasks, tally.outlier_tasks) == ({"light": 5, "heavy": 2}, 1)
    assert tally.dead_letters == {"empty": 2, "undecodable": 1}
    assert serving.flush(0) == ([], type(tally)())


def mixed_stream():
    growing = [appends_of(task) for task in messages_of(WORLD.with_seed(1).draw([50, 4, 4], queries=1), "g")]
    records = [
        *(one for appends in growing for one in appends),
        *(record(encode_task(task, encoding)) for task in TASKS[1:3] for encoding in Form),
        *(record(encode_batch(TASKS, encoding)) for encoding in Form),
        *(keyed({"task_id": name}, forget=True) for name in ("g1", "t2")),
        record({"tasks": [TASKS[2], {"task_id": "narrow", "query": [[1]]}, {}]}),
        record(None),
    ]
    return [
        amend(records[place], offset=place) for place in np.random.default_rng(0).permutation(len(records))
    ]


@settings(max_examples=10)
@given(st.sets(st.integers(1, 70), min_size=1, max_size=12), st.sampled_from([None, MODEL]))
def test_results_do_not_depend_on_how_the_stream_is_cut(cuts, model):
    def run(edges):
        serving, outgoing = new_worker(model, window_rows=2, max_growing_tasks=2), []
        for start, stop in zip([0, *edges], [*edges, None], strict=True):
            outgoing += serving.process(records[start:stop], 0)
        flushed, tally = serving.flush(0)
        summaries = summaries_in(flushed) + summaries_in(flushed, Topic.RECLUSTER)
        kept = [one.candidates for one in summaries if one.candidates]
        learned = sorted(pair for one in kept for pair in zip(one.ids, one.tasks.sizes, strict=True))
        counts = (
            tally.tasks,
            tally.dead_letters,
            tally.growing_evictions,
            sum(one.tasks for one in summaries),
        )
        return predictions_in(outgoing), (letters_in(outgoing), on(Topic.CHANGELOG, flushed), learned, counts)

    records = mixed_stream()
    (answers, rest), (expected_answers, expected_rest) = run(sorted(cuts)), run([])
    assert_same_answers(answers, expected_answers)
    assert rest == expected_rest


@pytest.mark.parametrize("encoding", Form)
def test_a_reply_too_large_for_a_record_is_split_between_tasks(encoding):
    tasks = messages_of(World(1, 2).draw([1] * 5, queries=9_000))
    outgoing = new_worker().process([record(encode_batch(tasks, encoding), b"k" * 60_000)], 0)
    assert len(outgoing) > 1
    assert fits(outgoing)
    found = predictions_in(outgoing)
    assert [(one["task_id"], len(one["upper"])) for one in found] == [(f"t{i}", 9_000) for i in range(5)]


def test_the_largest_reply_to_one_task_fits_and_a_larger_one_is_a_dead_letter():
    longest_number = len("-1.2345678901234567e-300,")
    numbers = 3 * MAX_SERVED_QUERIES + MAX_FEATURES + 1_000  # the last for probabilities and field names
    assert numbers * longest_number + 6 * 1_024 + MAX_ENVELOPE_BYTES < MAX_RECORD_BYTES
    tasks = [
        {"task_id": "a", "x": [[1]], "y": [1], "query": [[1]] * (MAX_SERVED_QUERIES + more)}
        for more in (0, 1)
    ]
    serving = new_worker()
    outgoing = serving.process(list(map(record, tasks)), 0)
    assert (len(predictions_in(outgoing)), [one.reason for one in letters_in(outgoing)]) == (1, ["too_large"])
    assert summaries_in(serving.flush(0)[0])[0].tasks == 1


@pytest.mark.parametrize("encoding", Form)
def test_a_batch_with_nothing_to_answer_still_gets_a_reply(encoding):
    values = [encode_batch([], encoding), encode_batch([{"task_id": "a", "query": [[1]]}], encoding)]
    outgoing = new_worker(MODEL).process(list(map(record, values)), 0)
    assert [one.topic for one in outgoing] == ["predictions", "predictions", "dead-letter"]
    assert predictions_in(outgoing) == []


def test_a_dead_letter_has_the_original_bytes_and_says_where_they_were():
    headers = [("error", b"the sender's"), ("original-x", None), ("trace", b"1")]
    (outgoing,) = new_worker().process([record(b"\xc1", b"key", headers, partition=3, offset=44)], 0)
    (letter,) = letters_in([outgoing])
    assert (letter.key, letter.value, letter.headers, letter.cut) == (b"key", b"\xc1", headers, False)
    named = dict(outgoing.headers)
    assert [named[name] for name in ("topic", "partition", "offset", "trace")] == [
        b"taskmix.tasks",
        b"3",
        b"44",
        b"1",
    ]
    assert b"malformed" in named["error"]


@pytest.mark.parametrize("encoding", Form)
def test_redriving_a_task_of_a_batch_answers_it_and_not_its_siblings(encoding):
    (letter,) = letters_in(
        new_worker(World(5, 2).model()).process([record(encode_batch(TASKS, encoding))], 0)
    )[2:3]
    assert letter.index == 2
    again = new_worker(MODEL).process([record(letter.value, letter.key, letter.headers)], 0)
    assert_same_answers(
        predictions_in(again), predictions_in(new_worker(MODEL).process([record(TASKS[2])], 0))
    )


@pytest.mark.parametrize(
    "large",
    [
        record(b"?" * 2_000_000, b"key"),
        record(TASKS[2], b"k" * 1_040_000),
        record({"tasks": [TASKS[2], {}]}, b"key", [("note", b"h" * 1_040_000)]),
    ],
    ids=["value", "key", "headers"],
)
def test_a_dead_letter_that_would_not_fit_is_cut_and_marked(large):
    outgoing = new_worker(MODEL).process([large], 0)
    (letter,) = letters_in(outgoing)
    assert (len(outgoing), fits(outgoing), letter.cut) == (1, True, True)
    assert letter.value[:900_000] == large.value[:900_000]
    assert dict(outgoing[0].headers)["cut"] == str(len(large.value)).encode()


def test_long_headers_are_not_repeated_in_thousands_of_dead_letters():
    batch = record({"tasks": [{}] * 2_000}, headers=[("note", b"h" * 60_000)])
    (letter,) = letters_in(new_worker().process([batch], 0))
    assert (letter.reason, letter.value, letter.cut) == ("too_large", batch.value, False)


@pytest.mark.parametrize("fault", ["raises", "not finite"])
def test_a_task_that_breaks_the_predictor_is_dead_lettered_alone_and_leaves_no_rows(monkeypatch, fault):
    def fragile(model, tasks, queries, options):
        answers = predict(model, tasks, queries, options)
        if 13 in tasks.y and fault == "raises":
            raise np.linalg.LinAlgError
        return replace(answers, intercepts=answers.intercepts * np.nan) if 13 in tasks.y else answers

    good = [*map(record, TASKS), *appends_of(TASKS[2])]
    bad = [
        record(TASKS[1] | {"y": [13]}),
        amend(keyed(TASKS[1], task_id="t2", y=[13], append=True), key=b"t2"),
    ]
    expected = predictions_in(new_worker(MODEL).process(good, 0))
    monkeypatch.setattr(answering, "predict_screened", fragile)
    outgoing = new_worker(MODEL).process([*good[:3], bad[0], *good[3:10], bad[1], *good[10:]], 0)
    assert [(one.reason, one.value) for one in letters_in(outgoing)] == [
        ("internal", one.value) for one in bad
    ]
    assert_same_answers(predictions_in(outgoing), expected)


@pytest.mark.parametrize("method", ["count", "drain"])
def test_a_fault_in_learning_is_counted_and_stops_no_reply(monkeypatch, method):
    serving = new_worker(MODEL)
    with monkeypatch.context() as patch:
        patch.setattr(collector.Collector, method, lambda *arguments: 1 / 0)
        assert len(predictions_in(serving.process([record(TASKS[2])], 0))) == 1
        assert serving.flush(0)[1].unlearned_tasks == 1
    serving.process([record(TASKS[3])], 0)
    assert summaries_in(serving.flush(0)[0])[0].candidates.ids == [b"t3"]
