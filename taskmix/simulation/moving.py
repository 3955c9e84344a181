"""Synthetic tasks that move from day to day, with known truth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from taskmix.simulation.world import World
from taskmix.state.options import Options, option
from taskmix.state.tasks import Floats, Ints, Mask

# 2024-01-01, a Monday, in days since 1970.
FIRST_DAY = 19_723
# A disturbance keeps this share of itself from one day to the next.
KEPT = 0.7
WEEK = np.array([-0.9, -0.8, -0.6, -0.3, 0.3, 2.1, 0.2])  # of mean 0 and deviation 1, from Monday


@dataclass(frozen=True)
class Motion(Options):
    """How simulated tasks move. Sizes are standard deviations."""

    wander: float = option(0.1, "With --days: a level's daily step.", low=0, high=1000)
    disturbance: float = option(0.3, "With --days: a disturbance that fades within days.", low=0, high=1000)
    trend: float = option(0.0, "With --days: a task's own daily slope.", low=0, high=1000)
    weekly: float = option(0.5, "With --days: the weekdays' pattern.", low=0, high=1000)
    shared: float = option(0.0, "With --days: the daily step that all tasks take.", low=0, high=1000)
    reporting: float = option(1.0, "With --days: the chance that a task reports on a day.", low=0.001, high=1)
    wild: float = option(0.0, "With --days: share of labels 100 times too large, or -999.", low=0, high=1)


@dataclass(frozen=True, eq=False)
class Day:
    """The tasks that report on one day."""

    time: int  # days since 1970
    tasks: Ints  # (events,)
    kinds: Ints  # (events,)
    x: Floats  # (events, features)
    y: Floats  # (events,): as sent
    answers: Floats  # (events,): the honest labels
    means: Floats  # (events,): those without their noise
    corrupted: Mask  # (events,): whether the task is, and so sends only garbage


def days_of(
    world: World, motion: Motion, tasks: int, corrupted: float, rng: np.random.Generator
) -> Iterator[Day]:
    """Without end. Each task has a kind of the world's, and its own regression if the world has spread."""
    truth = world.model()
    kinds, false = rng.choice(world.kinds, tasks, p=world.weights), rng.random(tasks) < corrupted
    lines = np.column_stack([truth.levels, truth.coefficients])[kinds]
    lines += np.einsum("tir,tr->ti", truth.spread[kinds], rng.standard_normal((tasks, truth.rank)))
    slopes, weekly = motion.trend * rng.standard_normal(tasks), motion.weekly * rng.normal(1, 0.3, tasks)
    levels, disturbances = lines[:, 0].copy(), motion.disturbance * rng.standard_normal(tasks)
    for day in count():
        chosen = np.flatnonzero(rng.random(tasks) < motion.reporting)
        x = world.draw(np.ones(len(chosen), int), 0).tasks.x if len(chosen) else lines[:0, 1:]
        means = (levels + disturbances + weekly * WEEK[day % 7])[chosen]
        means += np.einsum("tf,tf->t", x - truth.centre, lines[chosen, 1:])
        answers = means + world.noise[kinds[chosen]] * rng.standard_normal(len(chosen))
        wrong, how = rng.random((2, len(chosen)))
        y = np.where(wrong < motion.wild, np.where(how < 0.5, 100 * answers, -999), answers)
        y = np.where(false[chosen], 30 * answers * rng.standard_normal(len(chosen)), y)
        yield Day(FIRST_DAY + day, chosen, kinds[chosen], x, y, answers, means, false[chosen])
        levels += slopes + motion.wander * rng.standard_normal(tasks) + motion.shared * rng.standard_normal()
        shocks = motion.disturbance * np.sqrt(1 - KEPT**2) * rng.standard_normal(tasks)
        disturbances = KEPT * disturbances + shocks
