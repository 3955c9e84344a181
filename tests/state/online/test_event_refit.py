from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from taskmix.state.features.discovery import Roles
from taskmix.state.model.shared import TAGS, Key
from taskmix.state.online import event_refit
from taskmix.state.online.jobs import EventJob, Verdict
from taskmix.state.online.refit import refit
from taskmix.state.storage.windows import encode_window
from tests.state.moving import QUICK
from tests.state.rows import rows_of

SLOPES = np.array([[2.0, 0.0], [-1.0, 2.0], [0.0, -3.0]])


def windows(seed, days=25, wander=0.0, slopes=SLOPES[:2], **more):
    rng, found = np.random.default_rng(seed), {}
    for task in range(120):
        x = rng.normal(size=(days, 2))
        y = x @ slopes[task % len(slopes)] + rng.normal() + rng.normal(0, wander, days).cumsum()
        y += rng.normal(0, 0.5, days)
        extra = [{name: rng.normal(0, size) for name, size in more.items()} for _ in range(days)]
        rows = [{"a": x[day, 0], "b": x[day, 1]} | extra[day] for day in range(days)]
        found[bytes([task])] = encode_window(rows_of(rows, y, range(days)))
    return found


def after(outcome, model, sent, **options):
    job = EventJob(QUICK, Roles(("store",), "units", time="day"), sent, model, 10 * bool(model))
    return refit(replace(job, pace=outcome.pace if outcome else job.pace, **options))


@cache
def first():
    return after(None, None, windows(0))


@cache
def settled():
    return after(first(), first().model, windows(1))


def stages(outcome):
    return [stage.name for stage in outcome.training.stages]


def test_a_steady_stream_is_searched_once_and_then_updated_ever_more_seldom():
    outcome, work = after(None, None, windows(0, days=100)), []
    model = outcome.model
    assert "subspace" in stages(outcome) and model.kinds == 2
    for seed in range(1, 8):
        outcome = after(outcome, model, windows(seed, days=100))
        assert outcome.verdict is Verdict.UNCHANGED
        work.append(stages(outcome))
    assert work == [["time"], [], ["time"], [], [], [], ["time"]]


def test_the_end_of_a_stream_or_twice_the_events_bring_a_new_model_anyway():
    assert after(first(), first().model, windows(1, days=50)).verdict is Verdict.PUBLISHED
    model = after(settled(), first().model, windows(2), overdue=True).model
    assert sorted(model.ids) == sorted(first().model.ids)


def test_a_check_notices_new_slopes_and_a_new_field():
    model = after(settled(), first().model, windows(2, slopes=1.5 * SLOPES[:2])).model
    np.testing.assert_allclose(sorted(model.coefficients.tolist()), [[-1.5, 3], [3, 0]], atol=0.1)
    assert "c" in after(settled(), first().model, windows(2, c=1.0)).model.feature_names


def test_a_new_kind_gets_a_new_id_and_the_others_keep_theirs():
    model = after(settled(), first().model, windows(2, slopes=SLOPES)).model
    assert sorted(model.ids) == [*sorted(first().model.ids), 10]


def test_an_update_finds_movement_that_is_small_beside_the_gaps_between_kinds():
    grown = after(None, None, windows(0, days=41))  # or a search would be due
    assert not grown.model.dynamics.motion.any()
    outcome = after(grown, grown.model, windows(2, days=50, wander=0.1))
    assert stages(outcome) == ["time"] and "wandering levels" in outcome.model.dynamics.parts
    assert outcome.model.rank == 1


def test_until_a_task_has_a_second_event_a_refit_waits_for_four_times_the_events():
    def some(count, days=1):
        return dict(list(windows(0, days=days).items())[:count])

    young = after(None, None, some(25))
    assert not stages(after(young, young.model, some(99)))
    assert stages(after(young, young.model, some(99), overdue=True))
    assert stages(after(young, young.model, some(100)))
    assert stages(after(young, young.model, some(60) | some(5, days=2)))


@pytest.mark.parametrize("rows", [1, 2])
def test_an_update_survives_a_new_task_whose_only_labels_are_wild(rows):
    wild = rows_of([{"a": 0.0, "b": 0.0}] * rows, [1e4] * rows, range(rows))
    sent = windows(1) | {b"wild": encode_window(wild)}
    outcome = after(first(), first().model, sent, overdue=True)
    assert (outcome.verdict, stages(outcome), outcome.model.kinds) == (Verdict.PUBLISHED, ["time"], 2)


def test_a_model_of_a_few_events_is_searched_afresh_when_a_burst_follows():
    rough = after(None, None, dict(list(windows(0, days=1).items())[:9]))
    outcome = after(rough, rough.model, windows(1))
    assert "subspace" in stages(outcome) and outcome.model.kinds == 2


def test_a_column_of_many_levels_gets_shared_levels_that_an_update_keeps():
    def sent(effects, seed):
        rng, found = np.random.default_rng(seed), {}
        for task in range(120):
            items, x = rng.integers(len(effects), size=25), rng.normal(size=25)
            y = x + effects[items] + rng.normal(0, 0.2, 25).cumsum() + rng.normal(0, 0.3, 25)
            rows = [{"a": a, "item": f"item {item}"} for a, item in zip(x, items, strict=True)]
            found[bytes([task])] = encode_window(rows_of(rows, y, range(25)))
        return found

    effects = np.random.default_rng(0).normal(size=70)
    before = after(None, None, sent(effects[:60], 0))
    outcome = after(before, before.model, sent(effects, 1))
    shared = outcome.model.shared
    assert (outcome.verdict, stages(outcome)) == (Verdict.PUBLISHED, ["time"])
    items = shared.levels[shared.levels["hash"] % TAGS == Key(("item",)).tag]
    assert np.std(shared.unit * np.sort(items["walk"] + items["fade"]) - np.sort(effects)) < 0.15


def test_a_model_that_beats_a_search_is_still_brought_up_to_date(monkeypatch):
    model = first().model
    monkeypatch.setattr(event_refit, "_gain", lambda *_: (-1.0, 0.1))
    outcome = after(None, model, windows(1, slopes=1.2 * SLOPES[:2]))
    assert (outcome.verdict, stages(outcome)) == (Verdict.PUBLISHED, ["time"])
    assert np.abs(outcome.model.coefficients).max() == pytest.approx(2.4, abs=0.1)


def test_updates_divide_a_kind_whose_tasks_have_come_to_differ():
    outcome, apart = None, np.vstack([SLOPES[:2], [2, 1.2], SLOPES[1]])
    for seed, slopes in enumerate([SLOPES[:2]] * 2 + [apart] * 2):
        sent = windows(seed, days=60, wander=0.1, slopes=slopes)
        outcome = after(outcome, outcome and outcome.model, sent, overdue=True)
    assert (outcome.model.kinds, stages(outcome)) == (3, ["time"])
