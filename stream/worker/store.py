"""What one worker holds by partition, and keeps on the changelog."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from ..records.changelog import changelog_records, last_used, parts_of
from ..records.topics import Outgoing
from .context import Context

# Each eviction is a tombstone to write. So many at a commit keep its transaction short; the rest wait.
EVICTIONS_PER_FLUSH = 10_000

Place = tuple[int, bytes]  # a partition and a key


class ByteStore:
    """Values as the changelog has them. A change writes other bytes, so the old can be brought back."""

    entry_bytes = 170  # what Python takes for one, beside its key and its value

    def __init__(self, context: Context) -> None:
        self._context = context
        # By partition and key, from the least to the most recently written.
        self._held: defaultdict[int, OrderedDict[bytes, bytes]] = defaultdict(OrderedDict)
        # What has changed since the last flush, in order, with what it was then; and the same before it.
        self._changed: dict[Place, bytes | None] = {}
        self._flushed: dict[Place, bytes | None] = {}
        self._undo: list[tuple[Place, bytes | None]] | None = None
        self._count = self.size = 0

    def __len__(self) -> int:
        return self._count

    def change(self, place: Place, data: bytes | None) -> None:
        before = self._set(place, data)
        self._changed[place] = self._changed.pop(place, before)
        if self._undo is not None:
            self._undo.append((place, before))

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """If the block raises, all is again what it was before."""
        evictions, self._undo = self._context.tally.growing_evictions.copy(), []
        try:
            yield
        except Exception:
            for place, data in self._undo[::-1]:
                self.change(place, data)
            self._context.tally.growing_evictions = evictions
            raise
        finally:
            self._undo = None

    def flush(self, changelog: bool = True) -> list[Outgoing]:
        """The changelog's new records."""
        self._flushed, self._changed = self._changed, {}
        return [
            record
            for (partition, key), before in (self._flushed.items() if changelog else ())
            for record in changelog_records(partition, key, self._held[partition].get(key), parts_of(before))
        ]

    def salvage(self, last_flush_failed: bool) -> Iterator[Outgoing]:
        """The changelog records of all that it held at the last commit. It is then of no more use."""
        for place, data in (self._changed | (self._flushed if last_flush_failed else {})).items():
            self._set(place, data)
        self._changed, self._flushed = {}, {}
        for partition, held in self._held.items():
            for key, data in held.items():
                yield from changelog_records(partition, key, data, 0)

    def release(self, partition: int) -> None:
        """Drop a partition's values, and any changes to them that were not flushed."""
        for key in list(self._held[partition]):
            self._set((partition, key), None)
        self._changed = {place: data for place, data in self._changed.items() if place[0] != partition}
        self._flushed = {place: data for place, data in self._flushed.items() if place[0] != partition}

    def _oldest(self) -> tuple[float, Place]:
        """When it was written, and where it is. Something must be held."""
        heads = ((partition, *next(iter(held.items()))) for partition, held in self._held.items() if held)
        return min((last_used(data), (partition, key)) for partition, key, data in heads)

    def restore(self, partition: int, key: bytes, data: bytes | None) -> None:
        self._set((partition, key), data)

    def _set(self, place: Place, data: bytes | None) -> bytes | None:
        """Returns what was held before."""
        held, key = self._held[place[0]], place[1]
        before = held.pop(key, None)
        if data is not None:
            held[key] = data
        added = (data is not None) - (before is not None)
        self._count += added
        self.size += len(data or b"") - len(before or b"") + added * (len(key) + self.entry_bytes)
        return before
