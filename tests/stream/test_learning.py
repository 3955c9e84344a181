"""What the worker and the trainer achieve together. benchmarks/drift.py shows the same at full size."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.streams import Judge, Replay, batches, coefficient_error, ids_that_win, least_squares
from taskmix.simulation.world import World
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.options import FitOptions, LearnOptions
from taskmix.stream.inprocess import secret_of
from taskmix.stream.settings import Settings

# No heavy tasks, and no spread, which would only add to the time that these tests take.
FIT = FitOptions(spread="none")
LEARN = LearnOptions(reservoir_tasks=1_000, half_life_tasks=20_000, refit_tasks=4_000)


def draw(world, count, **attack):
    return world.draw([6] * count, **attack).tasks


@pytest.fixture
def world():
    return World(8, 3, seed=1)


@pytest.fixture
def replay(world):
    replay = Replay(Settings(FIT, learn=LEARN), initial=replace(world.model(), outlier_share=0.001))
    replay.play(draw(world, 4_352))
    return replay


def test_when_the_reservoir_holds_every_task_the_last_model_is_fits_own(world):
    replay, tasks = Replay(Settings()), draw(world, 600)
    replay.play(tasks)
    streamed, fitted = replay.finish(), estimate(tasks, FitOptions())
    assert np.sort(streamed.coefficients, axis=0) == pytest.approx(np.sort(fitted.coefficients, axis=0))


def test_the_statistics_make_a_small_reservoir_as_good_as_all_the_tasks(world):
    replay, sample = Replay(Settings(FIT, learn=LearnOptions(reservoir_tasks=500))), world.draw([8] * 25_000)
    replay.play(sample.tasks)
    error = coefficient_error(world, replay.finish().coefficients)
    assert error < 1.5 * coefficient_error(world, least_squares(sample))
    assert replay.service.trainer.status.reservoir_tasks == {"light": 500, "heavy": 0}


def test_a_new_kind_brings_an_early_refit_and_a_new_id_and_the_others_keep_theirs(world, replay):
    larger, before = world.with_new_kind(0.15), replay.service.model
    model = replay.play(draw(larger, 2_000))[0].model
    assert model.ids.tolist() == [0, 1, 2, 3]
    assert np.abs(model.coefficients - larger.coefficients).max() < 0.15
    assert model.weights[3] == pytest.approx(0.15, abs=0.05)
    assert Judge(larger)(model) < 1.02 < 1.05 < Judge(larger)(before)


def test_when_all_kinds_are_replaced_the_new_are_learned_at_once_and_the_old_retire(world, replay):
    other = world.with_kinds_replaced()
    refits, judge = replay.play(draw(other, 13_000)), Judge(other)
    assert max(judge(refit.model) for refit in refits) < 1.05
    assert refits[0].model.ids.tolist() == [0, 1, 2, 3, 4, 5]
    assert [refit.model.ids.tolist() for refit in refits[-2:]] == [[3, 4, 5]] * 2
    assert coefficient_error(other, refits[-1].model.coefficients) < 0.02


def test_a_kind_that_vanishes_retires_and_is_not_born_again_from_its_old_tasks(world, replay):
    world.weights = np.array([0.5, 0.0, 0.5])
    ids = [refit.model.ids.tolist() for refit in replay.play(draw(world, 36_000))]
    retired = ids.index([0, 2])
    assert ids == [[0, 1, 2]] * retired + [[0, 2]] * (len(ids) - retired)
    assert retired < len(ids) - 2


@pytest.mark.parametrize("attack", ["garbage", "shuffle", "labels"])
def test_a_burst_of_a_tenth_of_the_half_life_spoils_no_model_and_costs_no_id(world, replay, attack):
    judge = Judge(world, 1_000)
    refits = replay.play(draw(world, 2_000, attack=attack, alpha=1.0)) + replay.play(draw(world, 5_000))
    assert len(refits) > 2
    assert max(judge(refit.model) for refit in refits) < 1.02
    assert all(refit.model.ids.tolist()[:3] == [0, 1, 2] for refit in refits)


def test_garbage_leaves_nothing_in_the_reservoirs(world, replay):
    replay.play(draw(world, 2_048, attack="garbage", alpha=1.0))
    replay.play(draw(world, 1_024))
    tasks = replay.service.trainer.due(0.0, last=True).sample.tasks
    assert len(tasks) == 1_000
    assert np.abs(tasks.y).max() < 10


def test_a_hundred_refits_of_a_steady_stream_change_no_id():
    world = World(3, 2, noise=0.3)
    replay = Replay(Settings(FIT, learn=LearnOptions(300, half_life_tasks=1_000, refit_tasks=256)))
    refits = replay.play(draw(world, 101 * 256))
    assert len(refits) > 100
    assert {tuple(refit.model.ids) for refit in refits} == {(0, 1)}


def test_chosen_ids_capture_the_reservoir_only_if_the_sender_knows_the_key(world):
    sample, shares = world.draw([6] * 6_000, attack="labels", alpha=0.05), []
    for guess in (1, 0):
        replay = Replay(Settings(FIT, learn=LearnOptions(reservoir_tasks=400)))
        replay.play(sample.tasks, ids_that_win(secret_of(guess), sample.corrupted))
        tasks = replay.service.trainer.due(0.0, last=True).sample.tasks
        shares.append(np.mean(tasks.sums(tasks.y**2) > 1_000))
    assert shares[0] < 0.08 and shares[1] > 0.5


def test_absurd_values_leave_the_state_finite_and_later_tasks_still_train_it(world, replay):
    tasks = draw(world, 8_192)
    tasks.x[0], tasks.y[50], tasks.x[100, 1], tasks.y[100] = 1e300, -1e300, 1e10, 1e10
    before = coefficient_error(world, replay.service.model.coefficients)
    refits = replay.play(tasks)
    assert "failed" not in [refit.verdict for refit in refits]
    assert coefficient_error(world, refits[-1].model.coefficients) < before
    assert replay.service.trainer.skipped + replay.service.trainer.follower.skipped == 0


def test_a_constant_feature_is_learned_once_it_moves(world):
    replay, still = Replay(Settings(FIT, learn=LEARN)), world.draw([6] * 4_352)
    still.tasks.y[:] -= still.tasks.x[:, 0] * world.coefficients[still.kinds[still.tasks.owner], 0]
    still.tasks.x[:, 0] = 0
    replay.play(still.tasks)
    replay.play(draw(world, 8_000))
    assert Judge(world)(replay.finish()) < 1.02


def test_no_alarm_rings_when_a_perfect_model_gives_way_to_a_young_one():
    world = World(16, 4)
    replay = Replay(Settings(FIT, learn=LearnOptions(reservoir_tasks=2_000)), initial=world.model())
    for burst in range(3):
        replay.service.send(
            batches(world.draw([8] * 2_000).tasks, [f"{burst}-{n}" for n in range(2_000)], 2_000)
        )
    assert replay.service.model.version > 2
    assert replay.service.trainer.status.drift_alarms == 0


def test_an_alarm_on_a_young_stream_does_not_put_off_the_doubling(world):
    replay = Replay(Settings(FIT))
    replay.play(draw(world, 1_536))
    refits = replay.play(draw(world.with_kinds_replaced(), 2_048))
    assert replay.service.trainer.status.drift_alarms == 1
    assert [refit.tasks for refit in refits] == [3_072]
