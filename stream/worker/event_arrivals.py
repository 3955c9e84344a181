"""Records as events, or as the reasons why they are none."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import repeat

import msgspec

from taskmix.state.errors import Unreachable
from taskmix.state.features.values import Value
from taskmix.state.model.family import LABELS
from taskmix.state.model.kinds import Model, named_family

from ..records.topics import Headers, Incoming
from ..settings import EventOptions
from ..wire.deadletters import envelope_bytes
from ..wire.event_messages import KEY, Event, Origin, event_header, origin_of, own_headers
from ..wire.events.reader import EventReader
from ..wire.interpreter import Interpreter, family_refusals
from ..wire.refusals import MAX_ENVELOPE_BYTES, Refusal, too_large
from .field_watch import FieldWatch
from .isolation import our_fault

_BARE = [event_header()]


class Arrival(msgspec.Struct, gc=False):
    """A record that has been read, and what it turned out to be."""

    record: Incoming
    origin: Origin | None  # None if this is where it is first read
    headers: Headers  # the sender's
    event: Event | Refusal


class Arrivals:
    def __init__(self, options: EventOptions, family: str | None, reader: EventReader) -> None:
        self.watch = FieldWatch(options)
        self.interpreter = Interpreter(options.roles, options.event_id, options.kept)
        self._source, self._roles, self._family, self._reader = options.source, options.roles, family, reader

    def read(self, records: Sequence[Incoming], model: Model | None) -> list[Arrival]:
        arrivals = list(map(self._read, records[:1]))
        if rest := records[1:]:
            arrivals += [
                Arrival(record, None, (), event) if event and _is_bare(record) else self._read(record)
                for record, event in zip(rest, self._like(arrivals[0], rest), strict=False)
            ]
        for place, refusal in self._impossible((arrival.event for arrival in arrivals), model).items():
            arrivals[place].event = refusal
        return arrivals

    def interpret(
        self, events: Sequence[Mapping[str, Value]], key: str | None, timestamp: int, model: Model | None
    ) -> list[Event | Refusal]:
        """The same for events that are flat already."""
        found: list[Event | Refusal] = []
        for place, fields in enumerate(events):
            try:
                found.append(self.interpreter.interpret(fields, key, timestamp))
            except Refusal as refusal:
                found.append(refusal.at(place))
        refusals = self._impossible(found, model)
        return [refusals.get(place, event) for place, event in enumerate(found)]

    def _like(self, first: Arrival, records: Sequence[Incoming]) -> Iterable[Event | None]:
        """The events of those records that are like the first."""
        value, event = first.record.value, first.event
        if isinstance(event, Event) and self.watch.has_seen_all and _is_bare(first.record):
            with suppress(Exception):  # the long way knows what to do about any fault
                template = self.interpreter.template(self._reader.fields(value), event)
                if template and template([value]) == [event]:
                    return template([record.value for record in records])
        return repeat(None)

    def _read(self, record: Incoming) -> Arrival:
        origin, headers, key = None, record.headers, record.key
        try:
            if not headers or headers == _BARE:
                headers = ()
            else:
                headers = own_headers(record)
                origin = None if record.topic == self._source else origin_of(record)
            if (key or headers) and (size := envelope_bytes(key, headers)) > MAX_ENVELOPE_BYTES:
                raise too_large("bytes of key and headers", size, MAX_ENVELOPE_BYTES, "send shorter ones")
            fields = self._reader.fields(record.value, headers)
            self.watch.see(fields)
            name = self._reader.key(key) if key and KEY in self._roles.task else None
            event = self.interpreter.interpret(fields, name, (origin or record).timestamp)
            return Arrival(record, origin, headers, event)
        except Refusal as refusal:
            return Arrival(record, origin, headers, refusal.at(0))
        except Unreachable:
            raise
        except Exception as error:  # it would recur each time the record was read again
            return Arrival(record, origin, headers, our_fault(error))

    def _impossible(self, found: Iterable[Event | Refusal], model: Model | None) -> dict[int, Refusal]:
        if (family := named_family(self._family, model)) not in LABELS:
            return {}
        events = {place: event for place, event in enumerate(found) if isinstance(event, Event)}
        places, refusals = list(events), family_refusals(list(events.values()), self._roles, family)
        return {places[at]: refusal.at(places[at]) for at, refusal in refusals.items()}


def _is_bare(record: Incoming) -> bool:
    """Whether nothing but its value says anything of its event."""
    return (not (headers := record.headers) or headers == _BARE) and (
        not (key := record.key) or len(key) <= MAX_ENVELOPE_BYTES
    )
