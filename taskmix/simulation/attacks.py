"""Ways to corrupt simulated tasks. The attacker knows the truth, and aims at the first kind."""

from dataclasses import dataclass

import numpy as np

from taskmix.state.options import FitOptions
from taskmix.state.tasks import Floats, Ints, Tasks

Rewritten = tuple[Floats, Floats]  # features (rows, features) in standard coordinates, and labels (rows,)

# So many false kinds share the corrupted tasks of `swarm` that each is rarer than any true one.
SWARM_KINDS = 12
LEAST_ROWS = {"heavy-only": FitOptions.heavy_rows}  # an attack leaves smaller tasks alone


@dataclass(frozen=True, eq=False)
class Attacker:
    """The tasks to rewrite and the truth, in standard coordinates. Each public method is an attack."""

    tasks: Tasks
    z: Floats  # their features
    y: Floats  # and their labels
    slopes: Floats  # (kinds, features)
    levels: Floats  # (kinds,)
    noise: Floats  # (kinds,)
    unused: Floats  # (2 or more, features): directions that no kind uses, where there are any
    rng: np.random.Generator

    def labels(self) -> Rewritten:
        """Labels in the wrong unit: 100 times too large."""
        return self.z, 100 * self.y

    def leverage(self) -> Rewritten:
        """Features 30 times too far out, with ordinary labels."""
        return 30 * self.z, self.y

    def hijack(self) -> Rewritten:
        """Large labels on rows of ordinary length that point where no kind does, to capture the subspace."""
        lures = self.unused[: len(self.slopes)]
        reach = (0.75 * self.tasks.features) ** 0.5  # with a quarter of the honest variance, the usual length
        z = self.z / 2 + reach * self._signs()[:, None] * lures[self._pick(len(lures))]
        return z, self.levels[0] + 4 * self._signs()

    def flip(self) -> Rewritten:
        """Mirrored labels, which give every kind a false twin."""
        return self.z, 2 * self.levels[0] - self.y

    def decoy(self) -> Rewritten:
        """One consistent false kind, three times as steep as the true ones."""
        return self._following(3 * self.unused[0])

    def nudge(self) -> Rewritten:
        """A false kind two noise levels from a true one, to drag it."""
        return self._following(self.slopes[0] + 2 * self.noise[0] * self.unused[0])

    def clones(self) -> Rewritten:
        """One row over and over: a kind without variance."""
        row = self.slopes[0] + self.unused[0]
        return np.broadcast_to(row, self.z.shape), np.full_like(self.y, self.levels[0] + 2)

    def garbage(self) -> Rewritten:
        """Unrelated features and labels, from a tenth to a thousand times the usual size."""
        x_size, y_size = 10 ** self.rng.uniform(-1, 3, (2, len(self.tasks)))[:, self.tasks.owner]
        y = self.levels[0] + y_size * self.rng.normal(size=len(y_size))
        return x_size[:, None] * self.rng.normal(size=self.z.shape), y

    def shuffle(self) -> Rewritten:
        """Honest labels joined to the wrong rows, so that no single column looks odd."""
        return self.z, self.rng.permutation(self.y)

    def inflate(self) -> Rewritten:
        """A true kind with three times its noise, to widen its intervals."""
        return self._following(self.slopes[0], 8**0.5 * self._errors())

    def bridge(self) -> Rewritten:
        """Tasks all along the line between two kinds, to merge them."""
        way = self.rng.random(len(self.tasks))[self.tasks.owner]
        slopes = self.slopes[0] + np.outer(way, self.slopes[-1] - self.slopes[0])
        return self._following(slopes, way * (self.levels[-1] - self.levels[0]))

    def one_row(self) -> Rewritten:
        """An honest task but for its first row, which is far out and always pulls the same way."""
        z, y, first = self.z.copy(), self.y.copy(), self.tasks.offsets[:-1]
        z[first] += 6 * self.unused[0]
        y[first] += 6 * self.noise.max()
        return z, y

    def swarm(self) -> Rewritten:
        """A dozen small false kinds, to use up the model's places."""
        # Every draw must meet the same false kinds, so they are spaced round a circle and not drawn.
        angle = 2 * np.pi * self._pick(SWARM_KINDS) / SWARM_KINDS
        return self._following(2 * np.column_stack([np.cos(angle), np.sin(angle)]) @ self.unused[:2])

    def fake_spread(self) -> Rewritten:
        """Tasks scattered about a true kind, to make the model believe that its tasks vary."""
        effects = 2 * self.noise[0] * self.rng.normal(size=(len(self.tasks), 2))[self.tasks.owner]
        return self._following(self.slopes[0] + np.outer(effects[:, 0], self.unused[0]), effects[:, 1])

    def shift(self) -> Rewritten:
        """Honest tasks with every label raised by one and a half noise levels, to bias the intercepts."""
        return self.z, self.y + 1.5 * self.noise.mean()

    def exact(self) -> Rewritten:
        """A true kind without its noise, to narrow its intervals or split it."""
        return self.z, self.levels[0] + self.z @ self.slopes[0]

    def tilt(self) -> Rewritten:
        """Rows far out in one direction whose errors are of ordinary size, but all lean the same way."""
        side = self._signs()
        z = self.z + 3 * np.outer(side, self.unused[0])
        return z, self.levels[0] + z @ self.slopes[0] + side * np.abs(self._errors())

    def heavy_only(self) -> Rewritten:
        """Only heavy tasks, which seed the clusters, follow a false kind halfway between two true ones."""
        middle = (self.slopes[0] + self.slopes[-1]) / 2 + self.unused[0] / 2
        return self._following(middle, (self.levels[-1] - self.levels[0]) / 2)

    def _pick(self, choices: int) -> Ints:
        """(rows,): one of so many choices, the same throughout a task."""
        return self.rng.integers(choices, size=len(self.tasks))[self.tasks.owner]

    def _signs(self) -> Floats:
        return 2.0 * self.rng.integers(2, size=len(self.y)) - 1

    def _errors(self) -> Floats:
        """(rows,): noise like the first kind's."""
        return float(self.noise[0]) * self.rng.normal(size=len(self.y))

    def _following(self, slopes: Floats, level: float | Floats = 0.0) -> Rewritten:
        """Honest features, labelled by these slopes (one vector, or one a row) at the first kind's level."""
        return self.z, self.levels[0] + level + np.sum(self.z * slopes, axis=1) + self._errors()


ATTACKS = {name.replace("_", "-"): method for name, method in vars(Attacker).items() if name[0] != "_"}
