"""Values too large for one record, as JSON parts that a reader joins again."""

from hashlib import blake2b
from typing import Annotated

import msgspec

from taskmix.state.errors import InputError
from taskmix.state.storage.formats import Format

from .topics import MAX_RECORD_BYTES

FORMAT = Format("the part")
# Room for a record's key, and for a part's other fields.
WHOLE_BYTES = MAX_RECORD_BYTES - 1_000
PART_BYTES = WHOLE_BYTES // 4 * 3  # base64 writes 3 bytes as 4
# Parts whose fellows never come (retention took them) are dropped, oldest first, beyond these.
MAX_WAITING_BYTES = 256 * 2**20
MAX_WAITING_PARTS = 1_024


class Part(msgspec.Struct, frozen=True, tag="part"):
    format: int
    whole: str  # the digest of the whole value
    index: Annotated[int, msgspec.Meta(ge=0)]
    count: Annotated[int, msgspec.Meta(ge=2, le=MAX_WAITING_PARTS)]
    data: bytes


_PREFIX = b'{"type":"part"'


def split(value: bytes) -> list[bytes]:
    """The value itself if it fits a record, else its parts."""
    if len(value) <= WHOLE_BYTES:
        return [value]
    whole = _digest(value)
    pieces = [value[start : start + PART_BYTES] for start in range(0, len(value), PART_BYTES)]
    parts = (Part(FORMAT.version, whole, index, len(pieces), data) for index, data in enumerate(pieces))
    return list(map(msgspec.json.encode, parts))


class Joiner(msgspec.Struct):
    """Joins parts, in whatever order they come and whatever comes between them."""

    waiting: list[Part] = []

    def join(self, value: bytes) -> bytes | None:
        """The whole value that this record's value is or completes, or None while parts are missing."""
        if not value.startswith(_PREFIX):
            return value
        part = FORMAT.open(value, Part)
        self.waiting.append(part)
        fellows = {other.index: other.data for other in self.waiting if other.whole == part.whole}
        if len(fellows) < part.count:
            del self.waiting[:-MAX_WAITING_PARTS]
            while sum(len(other.data) for other in self.waiting) > MAX_WAITING_BYTES:
                del self.waiting[0]
            return None
        self.waiting = [other for other in self.waiting if other.whole != part.whole]
        whole = b"".join(fellows[index] for index in sorted(fellows))
        if _digest(whole) != part.whole:
            raise InputError("its parts do not add up to the value that was split")
        return whole


def _digest(value: bytes) -> str:
    return blake2b(value, digest_size=16).hexdigest()
