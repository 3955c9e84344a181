"""What all parts of one worker share, and what it did between two commits."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Floats, Mask

from ..records.follower import Follower
from ..settings import Settings
from ..wire.refusals import Room
from .placement import Homes, Progress

ROUTES = ("light", "heavy")
EVENT_OUTCOMES = ("forwarded", "answered", "learned")
EVICTION_CAUSES = ("idle", "capacity")
LIVE_MODELS = ("taskmix", "pooled", "last_value")  # for a task with no last label, the pooled regression


@dataclass
class Tally:
    """Counts for the metrics of the same names, once the work that they describe is committed."""

    tasks: Counter[str] = field(default_factory=Counter)  # answered, by one of ROUTES
    dead_letters: Counter[str] = field(default_factory=Counter)  # by `Reason`
    outlier_tasks: int = 0  # more likely than not of no known kind
    unexplained_tasks: int = 0  # more likely than not of an unexplained kind
    unlearned_tasks: int = 0  # answered, but learning from them failed

    growing_evictions: Counter[str] = field(default_factory=Counter)  # by one of EVICTION_CAUSES
    forwarded_appends: int = 0  # passed on to the partition that holds their task
    replayed_records: int = 0  # appends and events that were read again, and passed over
    skipped_records: Counter[str] = field(default_factory=Counter)  # malformed, by topic

    events: Counter[str] = field(default_factory=Counter)  # by one of EVENT_OUTCOMES
    anomalies: int = 0
    absent_fields: int = 0  # as things stand, not since the last commit
    broken_fields: list[tuple[str, str]] = field(default_factory=list)  # likewise, each with its problem
    early_labels: int = 0  # likewise: those that wait for their event
    field_warnings: Counter[tuple[str, str]] = field(default_factory=Counter)
    abandoned_events: int = 0  # that waited for a label, and had to make room
    # A sample of rows, each predicted from its task's earlier rows before it was learned from.
    live_rows: int = 0
    live_covered_rows: int = 0  # labels inside their interval
    # By one of LIVE_MODELS.
    live_squared_error: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    def count_routes(self, heavy: Mask) -> None:
        self.tasks.update(light=int((~heavy).sum()), heavy=int(heavy.sum()))

    def count_kinds(self, model: Model, probabilities: Floats, outlier: Floats) -> None:
        self.outlier_tasks += int((outlier > 0.5).sum())
        if (kinds := model.unexplained) is not None and kinds.any():
            self.unexplained_tasks += int((probabilities @ kinds * (1 - outlier) > 0.5).sum())


@dataclass
class Context:
    settings: Settings
    room: Room = field(default_factory=Room)
    follower: Follower = field(default_factory=Follower)
    homes: Homes = field(default_factory=Homes)
    progress: Progress = field(default_factory=Progress)
    tally: Tally = field(default_factory=Tally)  # each flush replaces it
