import json
from pathlib import Path

from jsonschema import Draft202012Validator

from taskmix.stream.wire.event_messages import EventReply
from tests.stream.sales import feed, sales, service, unlabelled

SCHEMA = json.loads((Path(__file__).parents[3] / "docs/schemas/event-reply.json").read_text())


def test_replies_to_events_fit_their_schema_which_names_all_their_fields():
    Draft202012Validator.check_schema(SCHEMA)
    events = [one | {"id": n, "day": n, "note": {"a": None}} for n, one in enumerate(sales(40, stores=4))]
    echoing = service(time="day", event_id="id", keep="brand,note")
    replies = feed(echoing, [*events[:-1], unlabelled(events[-1])]) + feed(service(), [{"store": 1}])
    assert replies[0]["prediction"] is None
    assert replies[-2]["model_version"] > 0
    for reply in replies:
        Draft202012Validator(SCHEMA).validate(reply)
    assert list(SCHEMA["properties"]) == list(EventReply.__struct_fields__)
    assert set(SCHEMA["required"]) == set(replies[-1])
