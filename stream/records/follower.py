"""What the trainer has published, as read from the models and control topics."""

from typing import NamedTuple

from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Model
from taskmix.state.storage.model_file import decode_model

from .control import WORKERS_KEYS, Fields, Ledger, Order, Sampling, decode_control
from .parts import Joiner
from .topics import Record, Topic

# A model's key is its version modulo this, so compaction keeps as many versions, and needs no tombstones.
VERSIONS_KEPT = 32


class Published(NamedTuple):
    data: bytes  # the model's JSON
    timestamp: int  # milliseconds since the epoch


def topic_of(record: Record) -> Topic:
    return Topic(record.topic.rpartition(".")[2])


class Follower:
    """A record that can't be read is logged, counted in `skipped`, and changes nothing else."""

    def __init__(self) -> None:
        self.model: Model | None = None  # the one of the highest version
        self.versions: dict[int, Published] = {}
        self.sampling: Sampling | None = None
        self.fields: Fields | None = None  # once a worker has served events
        self.ledger = Ledger()
        self.orders: dict[int, Order] = {}  # by offset: those that the ledger has not answered
        self.skipped = 0
        self._joiner = Joiner()

    @property
    def published_at(self) -> float | None:
        """When the model was published, in seconds since the epoch."""
        return None if self.model is None else self.versions[self.model.version].timestamp / 1000

    def follow(self, record: Record) -> Model | None:
        """Read a record of either topic. Returns the model, of whatever version, that it completes."""
        try:
            if topic_of(record) is Topic.MODELS:
                return self._follow_model(record)
            if not (record.key or b"").startswith(WORKERS_KEYS):
                self._follow_control(record)
        except InputError as error:
            self.skipped += 1
            record.log_skipped(error)
        return None

    def _follow_model(self, record: Record) -> Model | None:
        if (data := self._joiner.join(record.value or b"")) is None:
            return None
        model = decode_model(data)
        if self.model is None or model.version > self.model.version:
            self.model = model
        self.versions.setdefault(model.version, Published(data, record.timestamp))
        if len(self.versions) > VERSIONS_KEPT:
            del self.versions[min(self.versions)]
        return model

    def _follow_control(self, record: Record) -> None:
        message = decode_control(record.value or b"")
        if isinstance(message, Sampling):
            self.sampling = message
        elif isinstance(message, Fields):
            self.fields = message
        elif isinstance(message, Ledger):
            self.ledger = message
            self.orders = {at: order for at, order in self.orders.items() if at >= message.next_order}
        else:
            self.orders[record.offset] = message
