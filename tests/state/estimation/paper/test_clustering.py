from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.errors import TooLittleData
from taskmix.state.estimation.paper import clustering
from taskmix.state.estimation.paper.clustering import Projected, certify_clusters, choose_order, cluster_heavy
from taskmix.state.estimation.paper.regression import classify_and_regress, squared_errors
from taskmix.state.estimation.paper.sos import Budget
from taskmix.state.estimation.paper.subspace import estimate_subspace
from taskmix.state.options import FitOptions
from taskmix.state.tasks import Tasks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def cluster(world, tasks, **options):
    basis = np.linalg.qr(world.coefficients.T)[0]
    return cluster_heavy(tasks, basis, 0.05, FitOptions(**options), np.random.default_rng(0))


def assert_recovers(world, sample, found, error=0.2):
    gaps = np.linalg.norm(world.coefficients[:, None] - found.coefficients, axis=2)
    nearest, honest = gaps.argmin(axis=1), ~sample.corrupted
    assert gaps.min(axis=1).max() < error
    assert np.mean(found.labels[honest] == nearest[sample.kinds[honest]]) > 0.95
    assert found.radii[nearest] == pytest.approx(world.noise, rel=0.2)


def test_errors_from_sufficient_statistics_equal_errors_from_rows():
    rng = np.random.default_rng(0)
    tasks = World(5, 2).draw([3, 1, 9]).tasks
    basis, lines = rng.normal(size=(5, 2)), rng.normal(size=(4, 3))
    slow = squared_errors(tasks, lines[:, :2] @ basis.T, lines[:, 2])
    assert Projected.of(tasks, basis).errors(lines) == pytest.approx(slow)


@pytest.mark.parametrize("seed", range(3))
def test_the_number_of_kinds_comes_from_the_data_and_each_is_certified(seed):
    world = World(12, 5, seed, noise=(0.3, 0.8), skew=5)
    sample = world.draw({32: 150})
    found = cluster(world, sample.tasks)
    assert_recovers(world, sample, found)
    assert (len(found.radii), found.solves, found.failed_solves) == (5, 5, 0)


@pytest.mark.parametrize("attack", ["labels", "leverage", "hijack", "flip", "decoy", "nudge", "clones"])
def test_a_fifth_of_the_heavy_tasks_corrupted_does_not_damage_the_true_clusters(attack):
    world = World(12, 4, seed=1)
    sample = world.draw({32: 120}, attack=attack, alpha=0.2)
    assert_recovers(world, sample, cluster(world, sample.tasks))


def test_kinds_that_differ_only_in_intercept_are_told_apart():
    world = World(3, 1)
    tasks = world.draw({24: 40}).tasks
    found = cluster(world, replace(tasks, y=tasks.y + tasks.owner % 2))
    assert found.intercepts[found.labels] == pytest.approx(np.arange(40) % 2, abs=0.1)


def test_a_kind_that_the_subspace_missed_is_found():
    world = World(12, 3, seed=2)
    sample = world.draw({32: 90})
    found = cluster_heavy(
        sample.tasks, world.coefficients[:2].T, 0.05, FitOptions(), np.random.default_rng(0)
    )
    assert_recovers(world, sample, found, error=0.25)


def test_tasks_beyond_the_sample_and_rows_beyond_the_cap_are_still_labelled(monkeypatch):
    monkeypatch.setattr(clustering, "MOST_TASKS", 30)
    world = World(4, 2)
    sample = world.draw({30: 60, 1000: 6})
    assert_recovers(world, sample, cluster(world, sample.tasks))


def test_k_stops_the_merging():
    world = World(4, 2)
    assert len(cluster(world, world.draw({30: 60}).tasks, k=3).radii) == 3


@pytest.mark.parametrize("order", [1, 2])
def test_the_certificate_splits_a_merged_cluster_into_its_kinds(order):
    sample = World(4, 4, seed=3).draw({48: 100})
    tasks = Projected.of(sample.tasks, np.eye(4))
    labels = certify_clusters(tasks, np.zeros(100, int), 0.05, order, Budget(20, 2000, 1e-3))
    assert len(set(zip(labels, sample.kinds, strict=True))) == len(set(labels)) == 4


@pytest.mark.parametrize("seed", range(3))
def test_planted_tasks_that_second_moments_miss_are_set_apart_only_at_degree_4(seed):
    world = World(6, 1, seed)
    tasks = world.draw({100: 800}).tasks
    pulls = np.zeros((800, 6))
    pulls[:4, :4] = 0.55 * np.eye(4)
    tasks = replace(tasks, y=tasks.y + np.sum(tasks.x * pulls[tasks.owner], axis=1))
    projected = Projected.of(tasks, np.eye(6))
    two, four = (
        certify_clusters(projected, np.zeros(800, int), 0.05, m, Budget(9, 2000, 1e-3)) for m in (1, 2)
    )
    assert np.all(two == 0)
    main = np.median(four)
    assert np.all(four[:4] != main)  # removed, or split off together
    assert np.mean(four[4:] == main) > 0.995


@pytest.mark.parametrize("degree", ["2", "6", "8", "auto"])
def test_every_degree_finds_the_kinds(degree):
    world = World(4, 2)
    sample = world.draw({30: 40})
    found = cluster(world, sample.tasks, sos_degree=degree)
    assert_recovers(world, sample, found)
    assert found.solves >= 2
    assert found.failed_solves == 0


def test_the_automatic_degree_rises_as_tasks_get_smaller():
    samples = [World(4, 4).draw({rows: 200}) for rows in (100, 10, 4)]
    orders = [choose_order(Projected.of(each.tasks, np.eye(4)), each.kinds, "auto") for each in samples]
    assert orders[0] == 1 < orders[1] < orders[2]


def test_the_full_relaxation_finds_the_kinds(caplog):
    world = World(6, 3, seed=5)
    sample = world.draw({64: 27}, attack="labels", alpha=0.1)
    found = cluster(world, sample.tasks, clustering="sos")
    assert_recovers(world, sample, found)
    assert found.solves > cluster(world, sample.tasks).solves
    assert not caplog.text


def test_past_its_size_limit_the_full_relaxation_says_so_and_keeps_the_rare_kind(caplog, monkeypatch):
    monkeypatch.setattr(clustering.sos_relaxation, "MOST_POINTS", 12)
    world = World(4, 2, seed=6, skew=12)
    sample = world.draw({64: 150})
    assert_recovers(world, sample, cluster(world, sample.tasks, clustering="sos"))
    assert "limited to 12 tasks and 4 dimensions" in caplog.text


@pytest.mark.parametrize("method", ["certified", "sos"])
def test_when_every_solve_fails_the_clusters_still_come(method, monkeypatch):
    monkeypatch.setattr(clustering, "CERTIFICATE_ITERATIONS", 2)
    monkeypatch.setattr(clustering, "RELAXATION_ITERATIONS", 2)
    world = World(4, 2)
    sample = world.draw({40: 24})
    found = cluster(world, sample.tasks, clustering=method)
    assert_recovers(world, sample, found)
    assert found.failed_solves == found.solves >= 2


def test_no_rows_is_too_little_data():
    with pytest.raises(TooLittleData, match="no heavy tasks"):
        cluster(World(2, 1), World(2, 1).draw([0]).tasks)


def all_stages(tasks, alpha=0.05, **options):
    rng = np.random.default_rng(0)
    subspace = estimate_subspace(tasks, 16, alpha, rng)
    basis = subspace.basis[:, : subspace.significant + 2]
    found = cluster_heavy(tasks, basis, alpha, FitOptions(**options), rng)
    return found, classify_and_regress(tasks, found, alpha, rng)


def awkward_tasks():
    plain = World(4, 2).draw({24: 12}).tasks
    return {
        "one task": World(4, 1).draw([30]).tasks,
        "two tasks": World(4, 2).draw([30, 25]).tasks,
        "one row": World(4, 1).draw([1]).tasks,
        "empty tasks": World(4, 2).draw([0, 30, 0, 30, 2, 0]).tasks,
        "one feature": World(1, 2).draw({24: 12}).tasks,
        "more kinds than features": World(2, 6).draw({40: 30}).tasks,
        "no noise": World(4, 2, noise=0).draw({24: 12}).tasks,
        "identical tasks": plain.take(np.zeros(12, int)),
        "identical rows": replace(plain, x=np.ones_like(plain.x), y=np.ones_like(plain.y)),
        "all zero": replace(plain, x=0 * plain.x, y=0 * plain.y),
        "duplicated feature": replace(plain, x=plain.x[:, [0, 0, 1, 2, 3]]),
        "float32": replace(plain, x=plain.x.astype(np.float32)),
        "512 features": World(512, 2).draw({20: 8}).tasks,
    }


@pytest.mark.parametrize("name", awkward_tasks())
@pytest.mark.parametrize(("alpha", "options"), [(0.05, {}), (0, {"k": 64}), (0.45, {"sos_degree": "auto"})])
def test_awkward_input_gives_kinds_that_fit_it(name, alpha, options):
    tasks = awkward_tasks()[name]
    found, kinds = all_stages(tasks, alpha, **options)
    assert found.solves >= 1
    assert set(found.labels) - {-1} == set(range(len(found.radii)))
    assert np.all(np.isfinite(kinds.noise) & (kinds.noise > 0) & (kinds.weights > 0))
    best = squared_errors(tasks, kinds.coefficients, kinds.intercepts).min(axis=1)
    assert best.sum() <= 0.5 * np.sum(tasks.y**2) + 1e-9


@pytest.mark.parametrize("name", ["one task", "one feature", "no noise", "identical rows", "all zero"])
def test_the_full_relaxation_takes_awkward_input(name):
    tasks = awkward_tasks()[name]
    found = all_stages(tasks, clustering="sos")[0]
    best = squared_errors(tasks, found.coefficients, found.intercepts).min(axis=1)
    assert best.sum() <= 0.5 * np.sum(tasks.y**2) + 1e-9


@pytest.mark.parametrize("value", [1e4, 1e10])
@pytest.mark.parametrize("column", ["x", "y"])
def test_one_huge_value_does_not_damage_the_kinds(value, column):
    world = World(4, 2)
    tasks = world.draw({30: 60}).tasks
    getattr(tasks, column)[7] = value
    gaps = np.linalg.norm(world.coefficients[:, None] - all_stages(tasks)[1].coefficients, axis=2)
    assert gaps.min(axis=1).max() < 0.1


def test_the_same_seed_gives_the_same_kinds_whatever_ran_between_and_inputs_are_untouched():
    tasks = World(6, 3).draw({24: 60}, attack="nudge", alpha=0.05).tasks
    copy = Tasks(x=tasks.x.copy(), y=tasks.y.copy(), offsets=tasks.offsets)
    first = all_stages(tasks)[1]
    all_stages(World(6, 3, seed=9).draw({24: 60}).tasks)
    assert np.array_equal(all_stages(tasks)[1].coefficients, first.coefficients)
    assert np.array_equal(tasks.x, copy.x)
    assert np.array_equal(tasks.y, copy.y)
