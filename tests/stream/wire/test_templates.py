import json

import numpy as np
import pytest

from taskmix.state.storage.windows import fields_of
from taskmix.stream.wire.event_messages import Event
from taskmix.stream.wire.events.reader import EventReader
from taskmix.stream.worker.event_arrivals import Arrivals
from tests.stream.sales import at_home, settings

USUAL = {"store": "a", "region": 3, "day": "2026-03-02", "id": 7, "price": 2.5, "promo": True}
USUAL |= {"brand": "acme", "w": 2, "note": None, "units": 11}
ODD = [None, True, 0, -1, 17.0, 2**70, 1e300, "", " ", "NA", "12.5", " b ", "17.0", "e\u0301", "x" * 2000]
ODD += ["2026-03-04T10:00:00Z", "01/02/2026", 1772000000000, [], [1], {}, {"a": 1}, float("nan")]
ROLES = [
    {},
    {"time": "day", "event_id": "id", "weight": "w"},
    {"task": ("store", "region"), "time": "day", "features": ("price", "brand"), "offset": "w"},
    {"family": "count"},
]


def arrivals_for(**roles):
    chosen = settings(**roles)
    return Arrivals(chosen.events, chosen.fit.family, EventReader())


def meaning(found):
    if not isinstance(found, Event):
        return found.reason, str(found)
    stamps = found.row[1][:16]
    echoed = found.task_id, found.time, found.label, found.event_id, found.stated_time, found.kept
    return repr(echoed), stamps, fields_of(found.row)


def variations():
    yield from (USUAL | {name: value} for name in [*USUAL, "new", "payload"] for value in ODD)
    yield from ({own: value for own, value in USUAL.items() if own != name} for name in USUAL)
    yield dict(reversed(USUAL.items()))
    yield from (b"", b"{", b"[]", json.dumps(USUAL).encode() * 2, b'{"store":"\xff"}', None)
    yield json.dumps(USUAL).encode() + b" " * 1_000_000


@pytest.mark.parametrize("roles", ROLES)
def test_an_event_means_the_same_whichever_came_before_it(roles):
    records = [at_home(each) for each in variations()]
    records += [at_home(USUAL, key=b"k" * 100_000), at_home(USUAL, headers=[("ce_id", b"4")])]
    alone = [arrivals_for(**roles).read([record], None)[0] for record in records]
    for first in [at_home(USUAL), *np.random.default_rng(0).choice(np.array(records, object), 25)]:
        together = arrivals_for(**roles).read([first, *records], None)[1:]
        assert [meaning(one.event) for one in together] == [meaning(one.event) for one in alone]
        assert [list(one.headers) for one in together] == [list(one.headers) for one in alone]


@pytest.mark.parametrize("roles", ROLES)
def test_events_like_the_first_are_not_read_the_long_way(roles, monkeypatch):
    arrivals, read = arrivals_for(**roles), []
    fields = EventReader.fields
    monkeypatch.setattr(EventReader, "fields", lambda *given: read.append(given) or fields(*given))
    events = [USUAL | {"store": n, "price": n / 3, "units": n if n % 2 else None} for n in range(50)]
    found = arrivals.read(list(map(at_home, events)), None)
    assert [one.event.label for one in found] == [event["units"] for event in events]
    assert len(read) == 2


def test_a_name_that_json_escapes_is_read_all_the_same():
    events = [{"store": n, 'the "price"': n, "units": 1} for n in range(3)]
    found = arrivals_for().read(list(map(at_home, events)), None)
    assert [one.event.fields for one in found] == [{'the "price"': n} for n in range(3)]
