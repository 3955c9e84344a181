"""From a static model and a timeline to a moving model, in the user's units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...inference.moving.judging import POISSON_SIZE
from ...inference.moving.plan import NO_NOISE, still
from ...inference.moving.timeline import Timeline
from ...inference.posterior import Posterior, reciprocal
from ...model.densities import trust
from ...model.dynamics import NO_TAIL, Dynamics
from ...model.kinds import Model
from ...model.shape import Shape
from ...tasks import Floats, Rows
from ..gating import fit_gate
from .design import Design
from .em import MOTION, NOISE, SPREAD, TAILS, WEAR, Fitted
from .search import moves, search
from .shared import shared_path

# The gate goes by features whose variance within tasks is at most this share of that between them. One that
# moves more tells of the moment, and what a fit sees of it would not be known in time.
STEADY = 0.25


def with_dynamics(
    static: Model, posterior: Posterior, line: Timeline, fixed_kinds: bool, has_path: bool, drifts: bool
) -> Model:
    """`posterior` is of the same tasks under the static model, which stays as it is where nothing moves."""
    design = Design.of(static, line, drifts)
    fitted = search(design, static, posterior.probabilities.T * (1 - posterior.outlier), fixed_kinds)
    if design.clock.end > design.clock.start and (design.smallest or moves(design, fitted)):
        model = moving_model(static, design, fitted, has_path and not design.smallest)
    else:
        model = replace(static, dynamics=replace(still(static, design.clock), surprises=design.surprises))
        if design.surprises.is_sparse:  # a task that has sold little is quiet, and no outlier
            noise = np.full(model.kinds, np.sqrt(np.median(line.sums(line.y**2) / line.sizes)) or design.unit)
            model = replace(model, noise=noise, tail=TAILS[0], outlier_share=min(model.outlier_share, 1e-6))
        if line.discrete:
            excess = np.sqrt(np.log1p(1 / static.family.size)) if line.discrete == "count" else 0
            model = replace(model, noise=np.full(model.kinds, max(excess, NO_NOISE)))
    return with_family(model, size=POISSON_SIZE) if line.discrete == "count" else model


def with_family(model: Model, **changes: Any) -> Model:
    return replace(model, shape=replace(model.shape or Shape(), family=replace(model.family, **changes)))


def moving_model(static: Model, design: Design, fitted: Fitted, has_path: bool) -> Model:
    """The commonest kind first, and without the directions and waves that no kind uses."""
    knots, path = shared_path(design, fitted) if has_path else (np.array([design.clock.end]), np.zeros(1))
    mix, count, features = fitted.mix, len(fitted.mix.kinds), static.features
    order = np.argsort(-mix.shares[:count], kind="stable")
    fixed = np.stack([kind.coefficients for kind in mix.kinds])[order]
    variances = np.stack([kind.variances for kind in mix.kinds])[order]
    spread, seasonal = np.split(np.sqrt(variances[:, SPREAD]), [design.rank], axis=1)
    coefficients, seasons = fixed[:, 1 : 1 + features] * reciprocal(static.scale), fixed[:, 2 + features :]
    waves = seasonal.any(axis=0) | seasons[:, ::2].any(axis=0) | seasons[:, 1::2].any(axis=0)
    outliers, weights, line = mix.shares[count:], mix.shares[order] / mix.shares[order].sum(), design.line
    distances = line.sums(np.sum(design.fixed[:, 1 : 1 + features] ** 2, axis=1)) / line.sizes
    trusted, members = trust(distances / max(features, 1)), fitted.membership[order]
    dynamics = Dynamics(
        clock=replace(design.clock, periods=design.clock.periods[waves]),
        motion=variances[:, MOTION],
        wear=variances[:, WEAR] * np.column_stack([spread[:, 1:].any(axis=1), seasonal.any(axis=1)]),
        drift=fixed[:, 1 + features] * design.fixed[:, 1 + features].any() / design.clock.span,
        seasons=seasons[:, np.repeat(waves, 2)],
        season_spread=seasonal[:, waves],
        knots=knots,
        path=path,
        surprises=mix.surprises,
    )
    return Model(
        ids=np.arange(count),
        weights=weights,
        coefficients=coefficients,
        intercepts=fixed[:, 0] - coefficients @ static.centre,
        noise=np.sqrt(variances[:, NOISE]),
        spread=_narrowed(design.directions * spread[:, None], static.scale),
        tail=None if mix.tail == NO_TAIL else mix.tail,
        outlier_share=float(outliers.sum()),
        background=replace(static.background, sizes=tuple((outliers / outliers.sum()).tolist())),
        centre=static.centre,
        scale=static.scale,
        subspace=static.subspace,
        training=static.training,
        shape=static.shape,
        dynamics=dynamics,
        gate=fit_gate(Rows(line.x, line.offsets), members, weights, trusted, static, STEADY),
    )


def _narrowed(spread: Floats, scale: Floats) -> Floats:
    """The same covariances from fewer columns. The first stays as it is, since only the others wear."""
    units = np.append(1, np.where(scale > 0, scale, 1))[:, None]
    axes, sizes, _ = np.linalg.svd(spread[..., 1:] * units, full_matrices=False)
    sizes *= sizes > 1e-9 * sizes[:, :1]
    spread = np.concatenate([spread[..., :1], axes * sizes[:, None] / units], axis=2)
    return spread[..., spread.any(axis=(0, 1))]
