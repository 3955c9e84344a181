"""A model as flat arrays, for the compiled step. One without dynamics is one whose rates are all zero."""

from __future__ import annotations

from dataclasses import replace
from math import log, pi
from typing import Any, NamedTuple

import numpy as np

from ...compiling import LANES, record, reserved
from ...model import densities
from ...model.dynamics import DISTURBANCE, MOVING, NO_TAIL, Clock, Dynamics, Surprises
from ...model.kinds import Background, Model
from ...model.shape import Shape
from ...model.shared import MOST_KEYS
from ...model.trees import linked
from ...tasks import Floats, Ints
from . import lags
from .judging import FAMILIES, SURPRISE_SHARE, TALLY
from .kalman import padded
from .rows import COEFFICIENT_DOUBT, GATE_CENTRE, GATE_LIMIT, PRECISION, TALLIES
from .timeline import plain

# An error is Student's t. The normal distribution with the same interval at this level stands in for it.
STAND_IN_LEVEL = 0.9
# A feature further out than this many of its deviations varies between tasks only as if it were there.
FARTHEST = 1e4
# A time counts as at most this many of the slope's memories before a fit's, or rounding would swamp the rest.
LONGEST_PAST = 1e4
# A task of no known kind that moves differs from any kind by about this many pooled noises.
STRANGE_SPREAD = 2.0
# If it does not move, its regression's variance may be any of these times its noise's.
STRANGE_SIGNALS = 10.0 ** np.arange(-1, 5)
# The noise of η that stands for none.
NO_NOISE = 1e-3
VECTORS = 18  # that the step works in
_KIND = np.dtype(
    [*((name, "f8") for name in ("weight", "log_prior", "noise", "rest")), ("motion", "f8", MOVING)]
)


class Plan(NamedTuple):
    """A row's design is 1, its features, the seasons' waves, the time elapsed, and the shared path."""

    facts: Any  # an array of one
    kinds: Any
    lines: Floats  # (kinds + 1, design): and last the pooled regression
    # (kinds, constants + doubts, 1 + features + waves): how a row loads on each of a task's constants, and on
    # each direction in which the kind's own regression is uncertain. Its features are centred.
    loadings: Floats
    spans: Ints  # (kinds, constants + doubts, 2): outside which those are 0
    wear: Floats  # (kinds, constants)
    features: Floats  # (7 + kinds, features): and last the gate's slopes
    periods: Floats
    widenings: Floats
    points: Floats  # (2, n): of broken lines, one after another
    # (n, 3): where each starts, and for a bend its feature and whether it ends a term. They are the shared
    # path, the calibration, the almanac's two, each crossed column's effects and doubts, and the bends.
    curves: Ints
    correction: Floats  # (3, 1 + inputs), if there is one: the lowest inputs, the highest, and the line
    nodes: Any
    roots: Ints  # of the curve's trees, and then of the correction's

    @classmethod
    def of(cls, model: Model | None, lagged: bool = False, shaped: bool = True) -> Plan:
        """`lagged` keeps tasks' pasts even with no correction. Unless `shaped`, rows bring their shift."""
        model = model or _NO_MODEL
        if model.dynamics or model.family.discrete:  # these are of the linear fit that it started from
            model = replace(model, uncertainty=None, calibration=None)
        dynamics, shape, d = model.dynamics or still(model), model.shape or Shape(), model.features
        correction, gate, pooled = dynamics.correction, model.gate, model.background
        curve_trees = [shape.curve.trees] if shape.curve and shape.curve.trees else []
        past = TALLIES + TALLY * model.kinds
        profile = past + (lagged or correction is not None) * lags.past_size(d)
        trees = sum(each.count for each in curve_trees)
        facts = _facts(model, dynamics, shape, shaped=shaped, curve_trees=trees, past=past, profile=profile)

        kinds = np.zeros(model.kinds, _KIND)
        kinds["weight"], kinds["log_prior"] = model.weights, np.log(model.weights)
        kinds["motion"], kinds["noise"] = dynamics.motion, model.noise
        if shape.family.discrete and not model.dynamics:
            kinds["noise"] = NO_NOISE
        if model.uncertainty:
            kinds["rest"] = model.uncertainty.rest
        features = np.zeros((GATE_LIMIT + 1 + model.kinds, d))
        features[:PRECISION] = model.centre, FARTHEST * model.scale
        np.divide(1, model.scale**2, out=features[PRECISION], where=model.scale**2 > 0)
        if len(dynamics.doubts) == d > 0:
            features[COEFFICIENT_DOUBT], kinds["rest"] = dynamics.doubts, 1
        if gate:
            features[GATE_CENTRE:] = [gate.centre, gate.rows, gate.limit, *gate.slopes]
            kinds["log_prior"] += gate.offsets
        own = [model.intercepts, model.coefficients, dynamics.seasons, dynamics.drift, np.ones(model.kinds)]
        lines = np.pad(np.column_stack(own), ((0, 1), (0, 0)))
        lines[-1, : 1 + d] = pooled.intercept, *pooled.coefficients
        inputs = np.zeros((3, 0))
        if correction:
            inputs = np.array([[*correction.low, 0], [*correction.high, 0], np.roll(correction.line, -1)])
        return cls(
            facts,
            kinds,
            np.ascontiguousarray(lines),
            *_loadings(model, dynamics),
            features,
            np.array(dynamics.clock.periods, float),
            densities.widenings(STAND_IN_LEVEL),
            *_curves(model, dynamics, shape),
            inputs,
            *linked([*curve_trees, *(correction.trees if correction else ())]),
        )

    @property
    def belief_shape(self) -> tuple[int, int, int]:
        kinds, columns, _ = self.loadings.shape
        return kinds, MOVING + self.wear.shape[1], padded(MOVING + columns + 1)

    @property
    def keeps_pasts(self) -> bool:
        return bool(self.facts["profile"][0] > self.facts["past"][0])

    @property
    def task_size(self) -> int:
        return int(self.facts["profile"][0] + self.facts["gated"][0] * self.features.shape[1])

    @property
    def state_bytes(self) -> int:
        return 8 * (int(np.prod(self.belief_shape)) + self.task_size)

    def states(self, slots: int) -> States:
        """Room for so many tasks, and for the step to work in."""
        (kinds, size, width), d = self.belief_shape, self.features.shape[1]
        longest = max(width + LANES, self.lines.shape[1], lags.width_of(d, MOST_KEYS), kinds)
        return States(
            reserved((slots, kinds, size, width), float),
            reserved((slots, self.task_size), float),
            np.zeros((size, width)),
            np.zeros((VECTORS, longest)),
            np.zeros(longest, np.float32),
            self.roots.copy(),
        )


class States(NamedTuple):
    beliefs: Floats  # (slots, kinds, state, width)
    tasks: Floats  # (slots, n)
    spare: Floats
    vectors: Floats
    singles: Floats
    reached: Ints


def still(model: Model, clock: Clock | None = None) -> Dynamics:
    """Nothing moves, but a task's level may still take a step."""
    kinds, clock = model.kinds, clock or Clock(0.0, 0.0, 1.0, np.ones(MOVING - 1), np.empty(0), False)
    return Dynamics(
        clock=replace(clock, periods=np.empty(0)),
        motion=np.zeros((kinds, MOVING)),
        wear=np.zeros((kinds, 2)),
        drift=np.zeros(kinds),
        seasons=np.zeros((kinds, 0)),
        season_spread=np.zeros((kinds, 0)),
        knots=np.array([clock.end]),
        path=np.zeros(1),
        surprises=Surprises.of(model.family, model.background.noise),
    )


def stranger_of(model: Model) -> Model:
    """A model for tasks of no known kind, which may have any line and any scale.

    If tasks move, it does as the commonest kind does. If not, it lies about the pooled regression.
    """
    pooled, discrete = model.background, model.family.discrete
    sizes = np.diag(pooled.noise / np.append(1, np.where(model.scale > 0, model.scale, np.inf)))
    model = replace(model, gate=None, uncertainty=None, calibration=None, quarantined=())
    model = replace(model, tail=None if discrete else densities.BACKGROUND_TAIL)
    if model.dynamics:
        common = model.take(np.array([model.weights.argmax()]))
        moving = common.dynamics
        assert moving
        rates = np.append(moving.clock.gap ** np.array([1, 2]), np.ones(MOVING - DISTURBANCE))
        factor = pooled.noise**2 / (common.noise**2 + moving.motion @ rates)
        moving = replace(moving, motion=moving.motion * factor, correction=None)
        return replace(
            common, noise=common.noise * np.sqrt(factor), spread=STRANGE_SPREAD * sizes[None], dynamics=moving
        )
    count, shares = len(STRANGE_SIGNALS), STRANGE_SIGNALS / (1 + STRANGE_SIGNALS)
    priors = np.exp(-0.25 * np.abs(np.log(STRANGE_SIGNALS)))  # which favour the modest ones
    sizes[1:] /= np.sqrt(max(model.features, 1))
    return replace(
        model.take(np.zeros(count, int)),
        weights=priors / priors.sum(),
        coefficients=np.tile(pooled.coefficients, (count, 1)),
        intercepts=np.full(count, pooled.intercept),
        noise=pooled.noise * np.sqrt(1 - shares),
        spread=np.sqrt(shares)[:, None, None] * sizes,
    )


def log_shares(model: Model) -> Floats:
    """(kinds + sizes,): the prior of each kind, and of each size of outlier."""
    share, sizes = model.outlier_share, np.array(model.background.sizes)
    return np.asarray(np.log(np.maximum(np.append((1 - share) * model.weights, share * sizes), 1e-300)))


def _facts(model: Model, dynamics: Dynamics, shape: Shape, **whole: int) -> Any:
    clock, family, surprises, share = dynamics.clock, shape.family, dynamics.surprises, SURPRISE_SHARE
    if not model.dynamics:  # rows are then exchangeable, so a step takes more to believe
        surprises = surprises._replace(patience=3)
    if not (model.dynamics or family.discrete):
        share = densities.BAD_ROW_SHARE if model.plain else densities.VARIED_BAD_ROW_SHARE
    has = {"moves": bool(model.dynamics), "gated": bool(model.gate), "shares": bool(dynamics.shared)}
    return record(
        {"family": FAMILIES.index(family.name), **has, **whole},
        size=family.size,
        tail=model.tail or NO_TAIL,
        peak=log(share / pi),
        **surprises._asdict(),
        start=clock.start,
        end=clock.end,
        gap=clock.gap,
        reach=clock.reach,
        earliest=clock.start - LONGEST_PAST * clock.memories[0],
        since=max(dynamics.changes, default=-np.inf),
        calendar=clock.calendar,
        memories=clock.memories,
        stretch=dynamics.stretch,
        freedom=dynamics.freedom if model.dynamics else np.inf,
        pooled_noise=model.background.noise,
        pooled_share=model.calibration.pooled_share if model.calibration else 0,
        log_shares=[np.log(max(1 - model.outlier_share, 1e-300)), *log_shares(model)[model.kinds :]],
        offset=np.nan if shape.offset is None else shape.offset,
        weight=shape.weight or np.nan,
        usual_noise=model.usual_noise if model.kinds else 1,
        ceiling=np.inf if family.ceiling is None else family.ceiling,
    )


def _loadings(model: Model, dynamics: Dynamics) -> tuple[Floats, Ints, Floats]:
    """With their spans and their wear. A kind with fewer constants than another is padded with zeros."""
    (kinds, lines, rank), waves = model.spread.shape, dynamics.seasons.shape[1]
    constants = np.zeros((kinds, rank + waves, lines + waves))
    constants[:, :rank, :lines] = model.spread.mT
    constants[:, rank:, lines:] = np.eye(waves) * dynamics.season_spread.repeat(2, axis=1)[:, None]
    wear = np.hstack([dynamics.wear[:, :1] * model.spread[:, 1:].any(axis=1), dynamics.wear[:, [1] * waves]])
    is_used = constants.any(axis=2)
    order = np.argsort(~is_used, axis=1, kind="stable")[:, : is_used.sum(axis=1).max(initial=0)]
    used_first = np.arange(kinds)[:, None], order
    doubts = model.uncertainty.factor.mT if model.uncertainty else np.zeros((kinds, 0, lines))
    loadings = np.concatenate([constants[used_first], np.pad(doubts, ((0, 0), (0, 0), (0, waves)))], axis=1)
    is_set = loadings != 0
    stops = (lines + waves - is_set[..., ::-1].argmax(axis=2)) * is_set.any(axis=2)
    spans = np.stack([is_set.argmax(axis=2), stops], axis=2)
    return plain(loadings), np.ascontiguousarray(spans), plain((wear * is_used)[used_first])


def _curves(model: Model, dynamics: Dynamics, shape: Shape) -> tuple[Floats, Ints]:
    calibration = model.calibration
    lines = [np.array([dynamics.knots, dynamics.path])]
    lines.append(np.array([np.log1p(calibration.rows), calibration.shifts] if calibration else [[0], [0]]))
    lines += [dynamics.clock.almanac.offsets, dynamics.clock.almanac.holidays]
    lines += [np.array([column.effects, column.doubts]) for column in shape.crossed]
    roles = [(-1, False)] * len(lines)
    for term in shape.curve.terms if shape.curve else ():
        lines += [np.array([bend.knots, bend.values]) for bend in term]
        roles += [(bend.feature, bend is term[-1]) for bend in term]
    starts = np.cumsum([0, *(line.shape[1] for line in lines)])
    return np.hstack(lines, dtype=float), np.column_stack([starts, [*roles, (-1, False)]])


_NONE = np.empty(0)
_NO_MODEL = Model(
    _NONE.astype(int), _NONE, np.empty((0, 0)), _NONE, _NONE, np.empty((0, 1, 0)), None, 1.0,
    Background(_NONE, 0.0, 1.0), _NONE, _NONE, np.empty((0, 0)),
)  # fmt: skip
