"""The model as JSON: the same bytes in a file and on the models topic."""

from __future__ import annotations

from typing import Annotated, Any

import msgspec
import numpy as np

from ..errors import InputError
from ..features.encoding import Encoding
from ..model.kinds import Background, Model, Quarantined, Training
from ..tasks import Floats, Ints
from .formats import PARSE_ERRORS, Format, unchanged
from .stored_dynamics import StoredDynamics
from .stored_shape import StoredShape

FORMAT = Format("the model", (unchanged,))
ENCODING_FORMAT = Format("the model's encoding", (unchanged,))
_FIRST_ENCODING = ("task", "target", "columns", "target_unit", "decimal", "missing")

Positive = Annotated[float, msgspec.Meta(gt=0)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]


class _Background(msgspec.Struct):
    coefficients: list[float]
    intercept: float
    noise: Positive
    sizes: tuple[Share, Share, Share, Share]


class _Component(msgspec.Struct, omit_defaults=True):
    id: Count
    weight: Positive
    coefficients: list[float]
    intercept: float
    noise: Positive
    spread: list[list[float]] = []  # one list for each direction: its intercept, then its coefficients
    unexplained: bool = False


class _Quarantined(msgspec.Struct, omit_defaults=True):
    model: msgspec.Raw  # of that kind alone
    share: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    released: bool = False


class _Document(msgspec.Struct):
    format: int
    version: Count
    features: Count
    components: Annotated[list[_Component], msgspec.Meta(min_length=1)]
    outlier_share: Annotated[float, msgspec.Meta(ge=0, lt=1)]
    tail: Positive | None
    background: _Background
    centre: list[float]
    scale: list[Annotated[float, msgspec.Meta(ge=0)]]
    subspace: list[list[float]]
    training: Training = Training()
    encoding: dict[str, Any] | None = None
    # From format 2. A model that has none of these is written as format 1, which every release reads.
    quarantined: list[_Quarantined] | msgspec.UnsetType = msgspec.UNSET
    shape: StoredShape | msgspec.UnsetType = msgspec.UNSET
    dynamics: StoredDynamics | msgspec.UnsetType = msgspec.UNSET


def encode_model(model: Model) -> bytes:
    """A value that is not finite is written as null, which `decode_model` refuses."""
    components = [
        _Component(
            int(model.ids[kind]),
            float(model.weights[kind]),
            model.coefficients[kind].tolist(),
            float(model.intercepts[kind]),
            float(model.noise[kind]),
            model.spread[kind].T.tolist(),
            model.ids[kind] in model.unexplained_ids,
        )
        for kind in range(model.kinds)
    ]
    pooled = model.background
    near, far, farther, farthest = pooled.sizes
    later: dict[str, Any] = {}
    if model.quarantined:
        later["quarantined"] = [
            _Quarantined(msgspec.Raw(encode_model(entry.kind)), entry.share, entry.released)
            for entry in model.quarantined
        ]
    if model.shape is not None:
        later["shape"] = StoredShape.of(model.shape)
    if model.dynamics is not None:
        later["dynamics"] = StoredDynamics.of(model.dynamics)
    document = _Document(
        FORMAT.version if later else 1,
        int(model.version),
        model.features,
        components,
        float(model.outlier_share),
        model.tail,
        _Background(
            pooled.coefficients.tolist(),
            float(pooled.intercept),
            float(pooled.noise),
            (near, far, farther, farthest),
        ),
        model.centre.tolist(),
        model.scale.tolist(),
        model.subspace.tolist(),
        model.training,
        None if model.encoding is None else stored_encoding(model.encoding),
        **later,
    )
    return msgspec.json.encode(document, enc_hook=lambda scalar: scalar.item())


def decode_model(data: bytes) -> Model:
    try:
        return _model_of(FORMAT.read(data, _Document))
    except PARSE_ERRORS as error:
        raise _malformed(str(error)) from None


def stored_encoding(encoding: Encoding) -> dict[str, Any]:
    """In format 1, if that can say it all."""
    stored: dict[str, Any] = msgspec.to_builtins(encoding)
    first = {name: stored[name] for name in _FIRST_ENCODING}
    if (
        isinstance(encoding.task, str)
        and all(column["type"] in ("number", "date", "text") for column in stored["columns"])
        and not any(value for name, value in stored.items() if name not in first)
    ):
        return {"format": 1, **first}
    return {"format": ENCODING_FORMAT.version, **stored}


def read_encoding(stored: dict[str, Any]) -> Encoding:
    try:
        encoding: Encoding = ENCODING_FORMAT.read({"format": 1} | stored, Encoding, msgspec.convert)
    except msgspec.ValidationError as error:
        raise InputError(f"the model's table encoding is damaged ({error}): fit it again") from None
    return encoding


def _model_of(document: _Document) -> Model:
    features, components, pooled = document.features, document.components, document.background
    ids = np.array([component.id for component in components])
    if len(np.unique(ids)) < len(ids):
        raise _malformed("two components have the same id")
    if len({len(component.spread) for component in components}) > 1:
        raise _malformed("the components' spreads differ in rank")
    weights = np.array([component.weight for component in components])
    if abs(weights.sum() - 1) > 1e-3:
        raise _malformed(f"the weights sum to {weights.sum():g}, not 1")
    encoding = None if document.encoding is None else read_encoding(document.encoding)
    if encoding and (named := len(encoding.feature_names)) != features:
        raise InputError(f"the model has {features} features but names {named}: fit it again")
    return Model(
        ids=ids,
        weights=weights,
        coefficients=_matrix([component.coefficients for component in components], features, "coefficients"),
        intercepts=np.array([component.intercept for component in components]),
        noise=np.array([component.noise for component in components]),
        spread=np.stack([_matrix(component.spread, features + 1, "spread").T for component in components]),
        tail=document.tail,
        outlier_share=document.outlier_share,
        background=Background(
            _matrix([pooled.coefficients], features, "background")[0],
            pooled.intercept,
            pooled.noise,
            pooled.sizes,
        ),
        centre=_matrix([document.centre], features, "centre")[0],
        scale=_matrix([document.scale], features, "scale")[0],
        subspace=_matrix(document.subspace, features, "subspace"),
        version=document.version,
        unexplained=np.array([component.unexplained for component in components]),
        quarantined=tuple(_quarantined_of(stored, ids) for stored in document.quarantined or ()),
        training=document.training,
        encoding=encoding,
        shape=None if document.shape is msgspec.UNSET else document.shape.opened(features),
        dynamics=None if document.dynamics is msgspec.UNSET else document.dynamics.opened(len(ids), features),
    )


def _quarantined_of(stored: _Quarantined, ids: Ints) -> Quarantined:
    kind = _model_of(FORMAT.read(stored.model, _Document))
    if kind.kinds != 1 or kind.quarantined or kind.ids[0] in ids:
        raise _malformed("a quarantined model should hold one component, with an id of its own")
    return Quarantined(kind, stored.share, stored.released)


def _matrix(rows: list[list[float]], width: int, name: str) -> Floats:
    for row in rows:
        if len(row) != width:
            raise _malformed(f"`{name}` has {len(row)} numbers where {width} belong")
    return np.array(rows, float).reshape(len(rows), width)


def _malformed(cause: str) -> InputError:
    return InputError(
        f"not a taskmix model: {cause}. Use a model written by `taskmix fit`, `replay` or `serve`"
    )
