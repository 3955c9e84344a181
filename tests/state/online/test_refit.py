from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.model.kinds import Training
from taskmix.state.online import refit as module
from taskmix.state.online.jobs import Job, Verdict
from taskmix.state.online.memory import Sample, digests_of
from taskmix.state.online.refit import refit
from taskmix.state.online.statistics import gather
from taskmix.state.options import FitOptions
from taskmix.state.tasks import Tasks

WORLD = World(4, 2, noise=0.3)
PLAIN = FitOptions(spread="none")
TRUTH = replace(WORLD.model(), outlier_share=0.001)


def job_of(tasks, fresh=0, statistics=None, incumbent=TRUTH, **fields):
    digests = digests_of(bytes(32), [b"%d" % number for number in range(len(tasks))])
    arrivals = 1 + np.arange(len(tasks))
    table = [np.column_stack([tasks.x, tasks.y]).tobytes()]
    sample = Sample(table, tasks.features, tasks.sizes, digests, arrivals, arrivals > len(tasks) - fresh)
    return Job(fields.pop("options", FitOptions()), sample, statistics, incumbent, next_id=10, **fields)


def draw(count, world=WORLD, seed=0, **attack):
    return world.with_seed(seed).draw([6] * count, **attack).tasks


def gathered(tasks):
    return gather(TRUTH, tasks, classify(TRUTH, tasks))


def estimating(monkeypatch, model):
    monkeypatch.setattr(module, "estimate", lambda *arguments: model)


def test_a_clearly_worse_candidate_is_withheld(monkeypatch):
    estimating(monkeypatch, replace(TRUTH, coefficients=0.8 * TRUTH.coefficients))
    outcome = refit(job_of(draw(900)))
    assert (outcome.verdict, outcome.model) == (Verdict.WITHHELD, None)


def test_a_candidate_is_never_withheld_for_want_of_tasks_to_judge_it(monkeypatch):
    estimating(monkeypatch, replace(TRUTH, coefficients=0.8 * TRUTH.coefficients))
    assert refit(job_of(draw(100))).verdict is Verdict.PUBLISHED


def test_a_candidate_is_not_fitted_to_the_tasks_that_judge_it():
    assert refit(job_of(draw(1_600))).training.tasks == pytest.approx(1_500, abs=30)


def test_a_model_of_many_tasks_is_defended_even_against_one_of_few(monkeypatch):
    estimating(monkeypatch, replace(TRUTH, coefficients=0.8 * TRUTH.coefficients))
    incumbent = replace(TRUTH, training=Training(tasks=10_000))
    assert refit(job_of(draw(200), incumbent=incumbent)).verdict is Verdict.WITHHELD


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("incumbent", [None, TRUTH])
@pytest.mark.parametrize("field", ["coefficients", "noise", "weights"])
def test_a_candidate_with_nan_is_a_failure(monkeypatch, incumbent, field):
    estimating(monkeypatch, replace(TRUTH, **{field: getattr(TRUTH, field) * np.nan}))
    outcome = refit(job_of(draw(50), incumbent=incumbent))
    assert (outcome.verdict, outcome.model) == (Verdict.FAILED, None)


def test_an_estimator_that_raises_is_a_failure_with_its_reason(monkeypatch):
    monkeypatch.setattr(module, "estimate", lambda *arguments: 1 / 0)
    outcome = refit(job_of(draw(50)))
    assert (outcome.verdict, outcome.reason) == (Verdict.FAILED, "ZeroDivisionError: division by zero")


def test_statistics_that_agree_with_the_sample_sharpen_the_model_and_are_kept():
    plain, sharp = (refit(job_of(draw(200), statistics=s)) for s in (None, gathered(draw(20_000, seed=1))))
    errors = [np.linalg.norm(each.model.coefficients - TRUTH.coefficients) for each in (plain, sharp)]
    assert errors[1] < errors[0] / 4
    assert (plain.seeds.ids.tolist(), sharp.seeds.ids.tolist()) == ([0, 1], [])


def test_statistics_that_the_sample_contradicts_are_not_used_and_are_replaced():
    tasks = draw(20_000, seed=1)
    outcome = refit(job_of(draw(400), statistics=gathered(replace(tasks, y=tasks.y + 0.15 * tasks.x[:, 0]))))
    assert np.abs(outcome.model.coefficients - TRUTH.coefficients).max() < 0.04
    assert outcome.seeds.ids.tolist() == [0, 1]


def test_statistics_in_which_a_newborn_kinds_tasks_were_filed_are_replaced():
    merged = replace(TRUTH.take(np.array([0])), noise=np.array([1.0]))
    tasks = draw(5_000, seed=1)
    outcome = refit(job_of(draw(400), 0, gather(merged, tasks, classify(merged, tasks)), merged))
    assert outcome.model.kinds == 2
    assert outcome.seeds.ids.tolist() == outcome.model.ids.tolist()


@pytest.mark.parametrize("attack", ["garbage", "shuffle", "leverage"])
def test_fresh_garbage_is_told_from_news_while_there_is_patience(attack):
    tasks = Tasks.concatenate([draw(300), draw(400, seed=1, attack=attack, alpha=1.0)])
    assert refit(job_of(tasks, fresh=400, options=PLAIN)).verdict is Verdict.GARBAGE
    assert refit(job_of(tasks, fresh=400, options=PLAIN, may_reject=False)).verdict is Verdict.PUBLISHED


def replaced():
    return Tasks.concatenate([draw(600), draw(400, WORLD.with_seed(0).with_kinds_replaced())])


def test_absent_kinds_lie_dormant_unchanged_and_keep_their_tasks():
    outcome = refit(job_of(replaced(), fresh=400))
    assert (outcome.model.ids.tolist(), outcome.dormant, outcome.purged) == ([0, 1, 10, 11], [0, 1], [])
    assert np.array_equal(outcome.model.coefficients[:2], TRUTH.coefficients)
    assert outcome.model.weights[:2].sum() == pytest.approx(0.1)


@pytest.mark.parametrize("fields", [{"dormant": [0, 1], "overdue": [0, 1]}, {"options": FitOptions(k=2)}])
def test_absent_kinds_retire_with_their_tasks_when_overdue_or_when_k_is_fixed(fields):
    job = job_of(replaced(), fresh=400, **fields)
    outcome = refit(job)
    assert outcome.model.ids.tolist() == [10, 11]
    assert set(outcome.purged) <= set(job.sample.digests[:600])
    assert len(outcome.purged) > 590
