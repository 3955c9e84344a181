"""Dead letters: what could not be used, as it came, with headers that say why and from where."""

from dataclasses import dataclass

from ..records.topics import MAX_RECORD_BYTES, Headers, Outgoing, Record, Topic
from .refusals import ALONE, MAX_ENVELOPE_BYTES, Refusal

_OURS = ("error", "reason", "topic", "partition", "offset", "index", "cut")
_ESCAPE = "original-"  # put before the name of a sender's header that could be taken for one of ours
_HEADER_FRAMING = 10  # two lengths, of at most five bytes each
_MAX_ERROR_CHARACTERS = 1_000  # a parser's message may quote the sender's text


@dataclass(frozen=True)
class DeadLetter:
    """Key, value and headers are the sender's. Unless it is cut, they can be sent again as they are."""

    key: bytes | None
    value: bytes | None
    headers: Headers
    error: str
    reason: str
    topic: str
    partition: int | None
    offset: int | None
    index: int | None  # the task's position, if it came in a batch
    cut: bool


def envelope_bytes(key: bytes | None, headers: Headers) -> int:
    """The room that a key and headers take in a record."""
    size = len(key) if key else 0
    for name, value in headers:
        size += len(name.encode()) + len(value or b"") + _HEADER_FRAMING
    return size


def dead_letter(
    record: Record, value: bytes | None, refusal: Refusal, limit: int = MAX_RECORD_BYTES
) -> Outgoing:
    """The dead letter for `value`, which is the record's or that of one task in it."""
    place = record.topic, record.partition, record.offset, *[refusal.index] * (refusal.index != ALONE)
    ours = zip(_OURS, (str(refusal)[:_MAX_ERROR_CHARACTERS], refusal.reason, *place), strict=False)
    headers: list[tuple[str, bytes | None]] = [(name, str(text).encode()) for name, text in ours]
    mark = ("cut", str(len(value or b"")).encode())
    most = min(MAX_ENVELOPE_BYTES, limit // 4)
    key, cut = record.key, envelope_bytes(record.key, record.headers) > most
    if cut:
        key = key and key[:most]
    else:
        for name, content in record.headers:
            headers.append((_ESCAPE + name if name in _OURS or name.startswith(_ESCAPE) else name, content))
    room = limit - envelope_bytes(key, [*headers, mark])
    if cut or len(value or b"") > room:
        return Outgoing(Topic.DEAD_LETTER, key, value and value[:room], [*headers, mark])
    return Outgoing(Topic.DEAD_LETTER, key, value, headers)


def read_dead_letter(record: Record | Outgoing) -> DeadLetter:
    """A record of the dead-letter topic. Headers that it lacks are empty or None."""
    ours = {name: (value or b"").decode(errors="replace") for name, value in record.headers if name in _OURS}
    own = [(name.removeprefix(_ESCAPE), value) for name, value in record.headers if name not in _OURS]
    error, reason, topic, *place = (ours.get(name, "") for name in _OURS[:-1])
    partition, offset, index = map(_number, place)
    return DeadLetter(
        record.key, record.value, own, error, reason, topic, partition, offset, index, "cut" in ours
    )


def _number(text: str) -> int | None:
    try:
        return int(text)
    except ValueError:
        return None
