"""The HTTP API's description of itself. The replies' schemas come from the types that write them."""

from typing import Any

import msgspec

from ..wire.event_messages import EventReply
from ..wire.replies import OF_QUERIES, Prediction
from .options import MAX_BODY_BYTES, MAX_EVENTS
from .replica import ForecastReply

Json = dict[str, Any]

_REFERENCE = "#/components/schemas/{name}"
_TEXT, _NUMBERS = {"type": "string"}, {"type": "array", "items": {"type": "number"}}
_REFUSALS = {
    400: "The body is neither JSON nor msgpack.",
    401: "The bearer token is missing or wrong.",
    404: "There is none.",
    408: "The body came too slowly.",
    413: f"The body is over {MAX_BODY_BYTES:,} bytes, or past another limit.",
    415: "The body is compressed, or framed for a schema registry.",
    422: "An event or a task can't be used.",
    503: "The process is starting, or busy.",
}


def openapi(*, guarded: bool) -> Json:
    events, tasks = _list("Event") | {"maxItems": MAX_EVENTS}, _batch("tasks", "Task")
    asked = {"anyOf": [_named("Event"), events, _named("Task"), tasks]}
    predictions = _batch("predictions", "Prediction")
    replies = {"anyOf": [_named("EventReply"), _list("EventReply"), _named("Prediction"), predictions]}
    predict = _operation("predict", "Answer, and learn nothing.", replies, 400, 408, 413, 415, 422)
    predict["parameters"] = [
        _query("key", "string", description="The task, if the key names it."),
        _query("explain", "boolean", description="Add the parts."),
    ]
    predict["requestBody"] = {"required": True, "content": _json(asked)}
    task = _operation("task", "A task's kind, coefficients and rows.", _named("HeldTask"), 404)
    task["parameters"] = [{"name": "id", "in": "path", "required": True, "schema": _TEXT}]
    ahead = _operation("forecast", "The steps after a task's last label.", _named("ForecastReply"), 404, 422)
    optional = {"every": "string", "quantiles": "string", "cumulative": "boolean", "interval": "number"}
    ahead["parameters"] = [*task["parameters"], _query("horizon", "integer", required=True)]
    ahead["parameters"] += [_query(name, kind, required=False) for name, kind in optional.items()]
    model = _operation("model", "The model in use, as a model file holds it.", {"type": "object"}, 404)
    return {
        "openapi": "3.1.0",
        "info": {"title": "taskmix", "version": "1", "description": "Later releases may add fields."},
        "paths": {
            "/v1/predict": {"post": predict},
            "/v1/tasks/{id}": {"get": task},
            "/v1/tasks/{id}/forecast": {"get": ahead},
            "/v1/model": {"get": model},
        },
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{"token": []}] if guarded else [],
    }


def _schemas() -> Json:
    replies = [EventReply, Prediction, ForecastReply]
    _, schemas = msgspec.json.schema_components(replies, ref_template=_REFERENCE)
    held = dict(schemas["Prediction"]["properties"], features={"type": "array", "items": _TEXT})
    matrix, flag = {"type": "array", "items": _NUMBERS}, {"type": "boolean"}
    task = {"task_id": {"type": ["string", "integer"]}, "x": matrix, "y": _NUMBERS, "query": matrix}
    return schemas | {
        "Event": {"type": "object", "description": "Named fields, as on the source topic."},
        "Task": _object(task | {"append": flag, "forget": flag}, "task_id"),
        "HeldTask": _object(
            {name: held[name] for name in held if name not in OF_QUERIES},
            *("task_id", "model_version", "component", "coefficients", "intercept", "rows"),
        ),
        "Error": _object({"error": _TEXT, "reason": _TEXT}, "error", "reason"),
    }


def _operation(name: str, summary: str, reply: Json, *refusals: int) -> Json:
    responses = {"200": {"description": "The answer.", "content": _json(reply)}} | {
        str(status): {"description": _REFUSALS[status], "content": _json(_named("Error"))}
        for status in sorted([*refusals, 401, 503])
    }
    return {"operationId": name, "summary": summary, "responses": responses}


def _query(name: str, kind: str, **more: Any) -> Json:
    return {"name": name, "in": "query", "schema": {"type": kind}, **more}


def _named(name: str) -> Json:
    return {"$ref": _REFERENCE.format(name=name)}


def _list(name: str) -> Json:
    return {"type": "array", "items": _named(name)}


def _object(properties: Json, *required: str) -> Json:
    return {"type": "object", "properties": properties, "required": required}


def _batch(field: str, name: str) -> Json:
    return _object({field: _list(name)}, field)


def _json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}
