"""Ways to corrupt simulated tasks. The attacker knows the truth, and aims at the first kind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from taskmix.state.options import FitOptions
from taskmix.state.tasks import Floats, Ints, Tasks

Rewritten = tuple[Floats, Floats]  # features (rows, features) in standard coordinates, and labels (rows,)

# So many false kinds share the corrupted tasks of `swarm` that each is rarer than any true one.
SWARM_KINDS = 12


@dataclass(frozen=True, eq=False)
class Victims:
    """The tasks that the attacker may rewrite, and what it knows. All is in standard coordinates."""

    tasks: Tasks
    slopes: Floats  # (kinds, features)
    levels: Floats  # (kinds,)
    noise: Floats  # (kinds,)
    unused: Floats  # (2 or more, features): directions that no kind uses, where there are any
    rng: np.random.Generator

    @property
    def z(self) -> Floats:
        return self.tasks.x

    @property
    def y(self) -> Floats:
        return self.tasks.y

    def pick(self, choices: int) -> Ints:
        """(rows,): one of so many choices, the same throughout a task."""
        return self.rng.integers(choices, size=len(self.tasks))[self.tasks.owner]

    def signs(self) -> Floats:
        return 2.0 * self.rng.integers(2, size=len(self.y)) - 1

    def errors(self) -> Floats:
        """(rows,): noise like the first kind's."""
        return float(self.noise[0]) * self.rng.normal(size=len(self.y))

    def following(self, slopes: Floats, level: float | Floats = 0.0) -> Rewritten:
        """Honest features, labelled by these slopes (one vector, or one a row) at the first kind's level."""
        return self.z, self.levels[0] + level + np.sum(self.z * slopes, axis=1) + self.errors()


def labels(victims: Victims) -> Rewritten:
    """Labels in the wrong unit: 100 times too large."""
    return victims.z, 100 * victims.y


def leverage(victims: Victims) -> Rewritten:
    """Features 30 times too far out, with ordinary labels."""
    return 30 * victims.z, victims.y


def hijack(victims: Victims) -> Rewritten:
    """Large labels on rows of ordinary length that point where no kind does, to capture the subspace."""
    lures = victims.unused[: len(victims.slopes)]
    reach = (0.75 * victims.tasks.features) ** 0.5  # with a quarter of the honest variance, the usual length
    z = victims.z / 2 + reach * victims.signs()[:, None] * lures[victims.pick(len(lures))]
    return z, victims.levels[0] + 4 * victims.signs()


def flip(victims: Victims) -> Rewritten:
    """Mirrored labels, which give every kind a false twin."""
    return victims.z, 2 * victims.levels[0] - victims.y


def decoy(victims: Victims) -> Rewritten:
    """One consistent false kind, three times as steep as the true ones."""
    return victims.following(3 * victims.unused[0])


def nudge(victims: Victims) -> Rewritten:
    """A false kind two noise levels from a true one, to drag it."""
    return victims.following(victims.slopes[0] + 2 * victims.noise[0] * victims.unused[0])


def clones(victims: Victims) -> Rewritten:
    """One row over and over: a kind without variance."""
    row = victims.slopes[0] + victims.unused[0]
    return np.broadcast_to(row, victims.z.shape), np.full_like(victims.y, victims.levels[0] + 2)


def garbage(victims: Victims) -> Rewritten:
    """Unrelated features and labels, from a tenth to a thousand times the usual size."""
    rng, tasks = victims.rng, victims.tasks
    x_size, y_size = 10 ** rng.uniform(-1, 3, (2, len(tasks)))[:, tasks.owner]
    y = victims.levels[0] + y_size * rng.normal(size=len(y_size))
    return x_size[:, None] * rng.normal(size=victims.z.shape), y


def shuffle(victims: Victims) -> Rewritten:
    """Honest labels joined to the wrong rows, so that no single column looks odd."""
    return victims.z, victims.rng.permutation(victims.y)


def inflate(victims: Victims) -> Rewritten:
    """A true kind with three times its noise, to widen its intervals."""
    return victims.following(victims.slopes[0], 8**0.5 * victims.errors())


def bridge(victims: Victims) -> Rewritten:
    """Tasks all along the line between two kinds, to merge them."""
    way = victims.rng.random(len(victims.tasks))[victims.tasks.owner]
    slopes = victims.slopes[0] + np.outer(way, victims.slopes[-1] - victims.slopes[0])
    return victims.following(slopes, way * (victims.levels[-1] - victims.levels[0]))


def one_row(victims: Victims) -> Rewritten:
    """An honest task but for its first row, which is far out and always pulls the same way."""
    z, y, first = victims.z.copy(), victims.y.copy(), victims.tasks.offsets[:-1]
    z[first] += 6 * victims.unused[0]
    y[first] += 6 * victims.noise.max()
    return z, y


def swarm(victims: Victims) -> Rewritten:
    """A dozen small false kinds, to use up the model's places."""
    # Every draw must meet the same false kinds, so they are spaced round a circle and not drawn.
    angle = 2 * np.pi * victims.pick(SWARM_KINDS) / SWARM_KINDS
    return victims.following(2 * np.column_stack([np.cos(angle), np.sin(angle)]) @ victims.unused[:2])


def fake_spread(victims: Victims) -> Rewritten:
    """Tasks scattered about a true kind, to make the model believe that its tasks vary."""
    effects = 2 * victims.noise[0] * victims.rng.normal(size=(len(victims.tasks), 2))[victims.tasks.owner]
    return victims.following(victims.slopes[0] + np.outer(effects[:, 0], victims.unused[0]), effects[:, 1])


def shift(victims: Victims) -> Rewritten:
    """Honest tasks with every label raised by one and a half noise levels, to bias the intercepts."""
    return victims.z, victims.y + 1.5 * victims.noise.mean()


def exact(victims: Victims) -> Rewritten:
    """A true kind without its noise, to narrow its intervals or split it."""
    return victims.z, victims.levels[0] + victims.z @ victims.slopes[0]


def tilt(victims: Victims) -> Rewritten:
    """Rows far out in one direction whose errors are of ordinary size, but all lean the same way."""
    side = victims.signs()
    z = victims.z + 3 * np.outer(side, victims.unused[0])
    return z, victims.levels[0] + z @ victims.slopes[0] + side * np.abs(victims.errors())


def heavy_only(victims: Victims) -> Rewritten:
    """Only heavy tasks, which seed the clusters, follow a false kind halfway between two true ones."""
    middle = (victims.slopes[0] + victims.slopes[-1]) / 2 + victims.unused[0] / 2
    return victims.following(middle, (victims.levels[-1] - victims.levels[0]) / 2)


@dataclass(frozen=True)
class Attack:
    rewrite: Callable[[Victims], Rewritten]
    least_rows: int = 1  # smaller tasks are left alone


ATTACKS = {
    "labels": Attack(labels),
    "leverage": Attack(leverage),
    "hijack": Attack(hijack),
    "flip": Attack(flip),
    "decoy": Attack(decoy),
    "nudge": Attack(nudge),
    "clones": Attack(clones),
    "garbage": Attack(garbage),
    "shuffle": Attack(shuffle),
    "inflate": Attack(inflate),
    "bridge": Attack(bridge),
    "one-row": Attack(one_row),
    "swarm": Attack(swarm),
    "fake-spread": Attack(fake_spread),
    "shift": Attack(shift),
    "exact": Attack(exact),
    "tilt": Attack(tilt),
    "heavy-only": Attack(heavy_only, least_rows=FitOptions.heavy_rows),
}
