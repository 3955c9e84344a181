"""What a checkpoint holds, and with it a saved `Learner`: frozen apart from the classes that do the work.

Each class here is copied to and from its live one by the names of its attributes. To rename a live field,
rename it here too, and keep the stored spelling with `field(name=...)`. Any other change needs a new version
of the checkpoint's format.
"""

from typing import Any

from msgspec import Struct, field

from taskmix.state.features.discovery import Roles
from taskmix.state.online.drift_alarm import Monitor, Scores
from taskmix.state.online.jobs import Fitness, Pace
from taskmix.state.online.learner import Learning, Probation
from taskmix.state.online.memory import Entry, Memory, Reservoir
from taskmix.state.online.statistics import Statistics
from taskmix.state.tasks import Floats, Ints

from ..records.parts import Part
from ..records.topics import Topic


class _Reservoir(Struct):
    capacity: int
    entries: dict[bytes, Entry]  # stored by position, without names
    cutoff: float
    names: dict[bytes, bytes] = {}


class _Statistics(Struct):
    ids: Ints
    tasks: Floats
    rows: Floats
    origin: Floats
    moments: Floats
    outliers: float


class _Memory(Struct):
    light: _Reservoir
    heavy: _Reservoir
    statistics: _Statistics | None


class _Probation(Struct):
    memory: _Memory
    alarm: int
    since: int
    over: bool


class _Scores(Struct):
    tasks: float
    sums: Floats
    squares: Floats


class _Monitor(Struct):
    usual: _Scores | None
    block: _Scores | None
    evidence: Floats
    unsettled: int
    upset: _Scores | None
    relief: float


class _Roles(Struct):
    task: tuple[str, ...]
    target: str
    time: str | None = None
    features: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    date_order: str | None = None
    weight: str | None = None
    offset: str | None = None


class _Fitness(Struct):
    score: float
    variance: float
    outliers: float
    tasks: int


class _Pace(Struct):
    updates: int = 31
    pause: int = 0
    checks: int = 0
    reached: float = 0.0
    usual: _Fitness | None = None


class _Learning(Struct):
    features: int
    settled: _Memory
    probation: _Probation | None = field(name="quarantine")
    monitor: _Monitor
    clock: int
    age: float
    unlearned: int
    refit_at: int
    changed_at: int
    valid_from: int
    absent_since: dict[int, int]
    roles: _Roles | None = None
    openings: int = 0
    pace: _Pace = field(default_factory=_Pace)
    new_options: int = 0


class Checkpoint(Struct):
    secret: bytes
    offsets: list[tuple[Topic, int, int]]  # topic, partition, next offset
    parts: list[Part]  # read, but not yet joined
    tasks: int
    learners: list[_Learning]
    version: int
    next_id: int
    model: bytes | None  # its JSON
    topic_ids: dict[Topic, str] = {}  # of the topics that the offsets are in
    options: str = ""  # those of fitting, in JSON
    erasures: int = 0  # as the ledger counts them


STORED_AS: dict[type, type[Struct]] = {
    Reservoir: _Reservoir,
    Statistics: _Statistics,
    Memory: _Memory,
    Probation: _Probation,
    Scores: _Scores,
    Monitor: _Monitor,
    Roles: _Roles,
    Fitness: _Fitness,
    Pace: _Pace,
    Learning: _Learning,
}
_OPENED_AS = {kind: live for live, kind in STORED_AS.items()}


def stored(live: Any) -> Any:
    """It shares its arrays and its dicts with the live one."""
    if (kind := STORED_AS.get(type(live))) is None:
        return live
    return kind(**{name: stored(getattr(live, name)) for name in kind.__struct_fields__})


def opened(value: Any) -> Any:
    if (kind := _OPENED_AS.get(type(value))) is None:
        return value
    return kind(**{name: opened(getattr(value, name)) for name in value.__struct_fields__})
