"""The model as JSON: the same bytes in a file and on the models topic."""

from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import UNSET, Meta, Struct, UnsetType, ValidationError

from ..errors import InputError
from ..features.dates import NUMBERED
from ..features.encoding import Encoding
from ..model.gate import Gate
from ..model.kinds import Background, Calibration, Model, Quarantined, Training, Uncertainty
from .formats import PARSE_ERRORS, Count, Format, Positive, Share, Size, copied, unchanged
from .stored_parts import StoredDynamics, StoredShape, array_of, arrays_of

FORMAT = Format("the model", (unchanged, unchanged))  # version 3 may hold shared levels
ENCODING_FORMAT = Format("the model's encoding", (unchanged,))
_FIRST_ENCODING = ("task", "target", "columns", "target_unit", "decimal", "missing")


class _Background(Struct):
    coefficients: list[float]
    intercept: float
    noise: Positive
    sizes: tuple[Share, Share, Share, Share]


class _Component(Struct, omit_defaults=True):
    id: Count
    weight: Positive
    coefficients: list[float]
    intercept: float
    noise: Positive
    spread: list[list[float]] = []  # one list for each direction: its intercept, then its coefficients
    unexplained: bool = False


class _Quarantined(Struct, omit_defaults=True):
    model: msgspec.Raw  # of that kind alone
    share: Annotated[float, Meta(gt=0, lt=1)]
    released: bool = False

    def opened(self, ids: tuple[int, ...]) -> Quarantined:
        kind = _model_of(FORMAT.read(self.model, _Document))
        if kind.kinds != 1 or kind.quarantined or kind.ids[0] in ids:
            raise ValidationError("a quarantined model should hold one component, with an id of its own")
        return Quarantined(kind, self.share, self.released)


class _Uncertainty(Struct):
    errors: list[list[float]]  # for each component: of its intercept, then of its coefficients
    factor: list[list[list[float]]]  # for each component, one list for each direction, as in `spread`
    rest: list[float]

    def opened(self, kinds: int, features: int) -> Uncertainty:
        shape = [kinds, len(self.factor[0]) if self.factor else 0, 1 + features]
        found = arrays_of(self, "uncertainty.", errors=[kinds, 1 + features], factor=shape, rest=[kinds])
        return Uncertainty(found["errors"], found["factor"].mT, found["rest"])


class _Gate(Struct):
    centre: list[float]
    rows: list[Size]
    limit: list[Size]
    slopes: list[list[float]]
    offsets: list[float]

    def opened(self, kinds: int, features: int) -> Gate:
        by_feature = {name: [features] for name in ("centre", "rows", "limit")}
        return Gate(**arrays_of(self, "gate.", **by_feature, slopes=[kinds, features], offsets=[kinds]))


class _Calibration(Struct):
    pooled_share: Share
    rows: Annotated[tuple[Size, ...], Meta(min_length=1)]
    shifts: tuple[float, ...]


class _Document(Struct):
    format: int
    version: Count
    features: Count
    components: Annotated[list[_Component], Meta(min_length=1)]
    outlier_share: Annotated[float, Meta(ge=0, lt=1)]
    tail: Positive | None
    background: _Background
    centre: list[float]
    scale: list[Size]
    subspace: list[list[float]]
    training: Training = Training()
    encoding: dict[str, Any] | None = None
    # From format 2. A model that has none of these is written as format 1, which every release reads.
    quarantined: list[_Quarantined] | UnsetType = UNSET
    shape: StoredShape | UnsetType = UNSET
    dynamics: StoredDynamics | UnsetType = UNSET
    # These refine the answers. A release that does not know them ignores them, and answers as it always did.
    uncertainty: _Uncertainty | UnsetType = UNSET
    gate: _Gate | UnsetType = UNSET
    calibration: _Calibration | UnsetType = UNSET


def _format_of(model: Model) -> int:
    """The earliest that can say it all."""
    encoding, dynamics = model.encoding, model.dynamics
    orders = [getattr(column, "order", None) for column in encoding.columns] if encoding else []
    orders.append(encoding and encoding.time_order)
    if model.shared or (dynamics and any(dynamics.clock.almanac)) or set(orders) & set(NUMBERED):
        return 3
    return 2 if model.quarantined or model.shape or dynamics or not model.features else 1


def encode_model(model: Model) -> bytes:
    """A value that is not finite is written as null, which `decode_model` refuses."""
    by_kind = model.ids, model.weights, model.coefficients, model.intercepts, model.noise, model.spread.mT
    unexplained, doubt = np.isin(model.ids, model.unexplained_ids), model.uncertainty
    quarantined = [
        copied(entry, _Quarantined, model=msgspec.Raw(encode_model(entry.kind)))
        for entry in model.quarantined
    ]
    empty = [name for name in ("usual", "added_slopes") if not getattr(model.training, name)]
    document = copied(
        model,
        _Document,
        format=_format_of(model),
        components=list(map(_Component, *(values.tolist() for values in (*by_kind, unexplained)))),
        background=copied(model.background, _Background),
        training={name: value for name, value in vars(model.training).items() if name not in empty},
        encoding=model.encoding and stored_encoding(model.encoding),
        quarantined=quarantined or UNSET,
        shape=StoredShape.of(model.shape) if model.shape else UNSET,
        dynamics=StoredDynamics.of(model.dynamics) if model.dynamics else UNSET,
        uncertainty=copied(doubt, _Uncertainty, factor=doubt.factor.mT) if doubt else UNSET,
        gate=copied(model.gate, _Gate) if model.gate else UNSET,
        calibration=copied(model.calibration, _Calibration) if model.calibration else UNSET,
    )
    return msgspec.json.encode(document, enc_hook=lambda numbers: numbers.tolist())


def decode_model(data: bytes) -> Model:
    try:
        return _model_of(FORMAT.read(data, _Document))
    except PARSE_ERRORS as error:
        remedy = "Use a model written by `taskmix fit`, `replay` or `serve`"
        raise InputError(f"not a taskmix model: {error}. {remedy}") from None


def stored_encoding(encoding: Encoding) -> dict[str, Any]:
    """In format 1, if that can say it all."""
    stored: dict[str, Any] = msgspec.to_builtins(encoding)
    first = {name: stored[name] for name in _FIRST_ENCODING}
    is_plain = all(column["type"] in ("number", "date", "text") for column in stored["columns"])
    if is_plain and isinstance(encoding.task, str) and not any(map(stored.get, stored.keys() - first.keys())):
        return {"format": 1, **first}
    return {"format": ENCODING_FORMAT.version, **stored}


def read_encoding(stored: dict[str, Any]) -> Encoding:
    try:
        encoding: Encoding = ENCODING_FORMAT.read({"format": 1} | stored, Encoding, msgspec.convert)
    except ValidationError as error:
        raise InputError(f"the model's table encoding is damaged ({error}): fit it again") from None
    return encoding


def _model_of(document: _Document) -> Model:
    features, kinds, pooled = document.features, len(document.components), document.background
    by_kind = zip(*map(msgspec.structs.astuple, document.components), strict=True)
    ids, weights, coefficients, intercepts, noise, spread, unexplained = by_kind
    if (shifts := document.calibration) and len(shifts.rows) != len(shifts.shifts):
        raise ValidationError("`calibration` needs one shift for each number of rows")
    if len(set(ids)) < kinds:
        raise ValidationError("two components have the same id")
    if abs(sum(weights) - 1) > 1e-3:
        raise ValidationError(f"the weights sum to {sum(weights):g}, not 1")
    encoding = None if document.encoding is None else read_encoding(document.encoding)
    if encoding and (named := len(encoding.feature_names)) != features:
        raise InputError(f"the model has {features} features but names {named}: fit it again")
    subspace = [len(document.subspace), features]
    return copied(
        document,
        Model,
        ids=np.array(ids),
        weights=np.array(weights),
        coefficients=array_of("coefficients", coefficients, kinds, features),
        intercepts=np.array(intercepts),
        noise=np.array(noise),
        spread=array_of("spread", spread, kinds, len(spread[0]), 1 + features).mT,
        unexplained=np.array(unexplained),
        background=copied(pooled, Background, **arrays_of(pooled, "background.", coefficients=[features])),
        **arrays_of(document, "", centre=[features], scale=[features], subspace=subspace),
        quarantined=tuple(stored.opened(ids) for stored in document.quarantined or ()),
        encoding=encoding,
        shape=document.shape.opened(features) if document.shape else None,
        dynamics=document.dynamics.opened(kinds, features) if document.dynamics else None,
        uncertainty=document.uncertainty.opened(kinds, features) if document.uncertainty else None,
        gate=document.gate.opened(kinds, features) if document.gate else None,
        calibration=copied(shifts, Calibration) if shifts else None,
    )
