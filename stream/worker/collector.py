"""The worker's side of learning: what it sends the trainer at each commit, in a size that is bounded."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from random import Random
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace as amend

from taskmix.state.engine.lists import ROWS
from taskmix.state.engine.table import TaskTable
from taskmix.state.features.discovery import Roles
from taskmix.state.inference.posterior import Posterior
from taskmix.state.model.kinds import Model
from taskmix.state.online.drift_alarm import Scores
from taskmix.state.online.memory import Amendment, digests_of, draws_of
from taskmix.state.online.statistics import Statistics, gather
from taskmix.state.storage.windows import windows_of
from taskmix.state.tasks import Floats, Ints, Mask, Tasks, offsets_of

from ..records.control import Sampling, opening_admission
from ..records.follower import Follower
from ..records.summaries import (
    FORMAT,
    Candidates,
    Classified,
    EventSummary,
    Summary,
    encode_event_summary,
    encode_summary,
)
from ..records.topics import Outgoing, Topic
from ..settings import Settings

# Once its allowance is spent, a worker sends this many candidates a commit at most, whatever the traffic.
# Among many workers, it does so only in the share of its commits that the trainer announces, and its
# statistics wait for those too.
LIGHT_QUOTA = 64
HEAVY_QUOTA = 8
# A candidate takes up one more place of a quota or an allowance for each so many rows.
ROWS_A_PLACE = 256
# Of the numbers of features in one commit, only the commonest few can be the stream's true one.
WIDTHS_REPORTED = 3
# A key keeps summaries in order, should the topic have several partitions.
SUMMARY_KEY = b"summary"
MAX_KEY_BYTES = 256
# Rows are folded into moments once there are this many: enough to spread the cost of numpy's calls, and
# few enough to be still in the processor's cache.
FOLDED_ROWS = 1_000
# A worker may send this many bytes of windows: to begin with, for each labelled event, and for each commit.
OPENING_BYTES, BYTES_AN_EVENT, BYTES_A_COMMIT = 64 << 20, 100, 16_000
MOST_BYTES_A_COMMIT = 1 << 20
TURNS_A_COMMIT = 2**16
WINDOW_BYTES = 128  # about what one takes beside its rows


class _Offer(NamedTuple):
    hash: float
    x: Floats
    y: Floats


@dataclass
class Increment:
    """What the tasks of one model, or of none, add to the statistics, in the smaller of two forms."""

    features: int
    model: Model | None
    tasks: int = 0
    _statistics: Statistics | None = None
    _scores: Scores | None = None
    _batches: list[tuple[Tasks, Posterior, Floats]] = field(default_factory=list)  # not yet folded
    _rows = 0  # in those

    def add(self, tasks: Tasks, posterior: Posterior | None, shares: Floats) -> None:
        self.tasks += int(np.count_nonzero(tasks.sizes))
        if self.model is not None and posterior is not None:
            self._batches.append((tasks, posterior, shares))
            self._rows += len(tasks.y)
            if self._rows >= FOLDED_ROWS and not self._smaller_as_rows(self.model):
                self._fold(self.model)

    def summary(self, folded: bool = False) -> Summary:
        """`folded` spares the trainer the work of classifying rows, though moments may be more bytes."""
        head = FORMAT.version, self.features, self.tasks
        if (model := self.model) is None:
            return Summary(*head)
        if folded or not self._smaller_as_rows(model):
            self._fold(model)
            return Summary(*head, model.version, self._scores, self._statistics)
        tasks, posterior, shares = self._joined()
        filled = tasks.sizes > 0
        probabilities, outlier = posterior.probabilities[filled], posterior.outlier[filled]
        rows = Classified(tasks.take(filled), shares[filled], model.ids, probabilities, outlier)
        return Summary(*head, model.version, Scores.of(model, outlier), classified=rows)

    def counts_alone(self) -> Summary:
        """The statistics stay, and go with a later summary."""
        summary = amend(self.summary(folded=True), statistics=None)
        self.tasks, self._scores = 0, None
        return summary

    def _smaller_as_rows(self, model: Model) -> bool:
        numbers = self._rows * (self.features + 1) + self.tasks * (model.kinds + 3)
        return self._statistics is None and numbers < model.kinds * (self.features + 2) ** 2

    def _fold(self, model: Model) -> None:
        if not self._batches:
            return
        tasks, posterior, shares = self._joined()
        added = gather(model, tasks, posterior, shares)
        self._statistics = added if self._statistics is None else self._statistics.merge(added)
        self._scores = Scores.of(model, posterior.outlier[tasks.sizes > 0]).plus(self._scores)
        self._batches, self._rows = [], 0

    def _joined(self) -> tuple[Tasks, Posterior, Floats]:
        if len(self._batches) == 1:
            return self._batches[0]
        batches, posteriors, shares = zip(*self._batches, strict=True)
        return Tasks.concatenate(batches), Posterior.concatenate(posteriors), np.concatenate(shares)


class Collector:
    """Holds on to some of the arrays that it is given until the next `drain`."""

    def __init__(self, settings: Settings, follower: Follower) -> None:
        self._settings, self._follower = settings, follower
        self._sampling: Sampling | None = None
        self._spent: Counter[bool] = Counter()  # of this epoch's allowances, by whether heavy
        self._increments: defaultdict[int, dict[int, Increment]] = defaultdict(dict)  # by features, version
        self._offers: defaultdict[int, dict[bytes, _Offer]] = defaultdict(dict)  # by features, id
        self._forgotten: list[bytes] = []
        self._share, self._chance = 1.0, Random()

    def add(self, ids: Sequence[str], tasks: Tasks, posterior: Posterior | None) -> None:
        """Learn from whole tasks. `posterior` is by the follower's model, if that can classify them."""
        self.count(tasks, posterior, np.ones(len(tasks)))
        self.offer(ids, tasks)

    def count(self, new_rows: Tasks, posterior: Posterior | None, shares: Floats) -> None:
        """Add rows to the statistics. `shares` says how much of a task each counts as."""
        follower = self._follower
        self._share = follower.sampling.share if follower.sampling else 1.0
        if len(new_rows.y):
            model, features = None if posterior is None else follower.model, new_rows.features
            version = 0 if model is None else model.version
            increment = self._increments[features].setdefault(version, Increment(features, model))
            increment.add(new_rows, posterior, shares)

    def offer(self, ids: Sequence[str], windows: Tasks) -> None:
        """Put tasks forward for the reservoirs. A later offer of an id replaces an earlier one."""
        if not len(windows.y):
            return
        sampling = self._follower.sampling
        if self._sampling and sampling and sampling.epoch != self._sampling.epoch:
            self._spent.clear()
        self._sampling = sampling
        names = [task_id.encode("utf-8", "surrogatepass") for task_id in ids]
        hashes = draws_of(digests_of(sampling.secret, names))[:, 0] if sampling else np.zeros(len(names))
        wanted = windows.sizes > 0
        if sampling and sampling.features == windows.features:
            wanted &= sampling.admits(hashes, windows.sizes >= self._settings.fit.heavy_rows)
        offers, kept = self._offers[windows.features], windows.take(wanted)
        bounds = kept.offsets.tolist()
        for task, start, stop in zip(np.flatnonzero(wanted).tolist(), bounds, bounds[1:], strict=False):
            offers[names[task]] = _Offer(hashes[task], kept.x[start:stop], kept.y[start:stop])

    def forget(self, task_id: str) -> None:
        self._forgotten.append(name := task_id.encode("utf-8", "surrogatepass"))
        for offers in self._offers.values():
            offers.pop(name, None)

    def drain(self) -> list[Outgoing]:
        """The records for all that was collected since the last call."""
        records, crowded = _forgettings(self._forgotten) if self._forgotten else [], self._share < 1
        has_quota = self._chance.random() < self._share
        kept: defaultdict[int, dict[int, Increment]] = defaultdict(dict)
        for features in self._widths():
            increments = self._increments[features]
            if has_quota:
                summaries = [increment.summary(crowded) for increment in increments.values()]
            else:
                summaries = [increment.counts_alone() for increment in increments.values() if increment.tasks]
                kept[features] = {version: each for version, each in increments.items() if each.model}
            if light := self._admitted(features, False, has_quota * LIGHT_QUOTA):
                last = summaries.pop() if summaries else Summary(FORMAT.version, features)
                summaries.append(amend(last, candidates=_candidates(light)))
            for summary in summaries:
                records += encode_summary(Topic.SUMMARIES, SUMMARY_KEY, summary, crowded)
            for name, offer in self._admitted(features, True, has_quota * HEAVY_QUOTA).items():
                summary = Summary(FORMAT.version, features, candidates=_candidates({name: offer}))
                records += encode_summary(Topic.RECLUSTER, _key(name), summary)
        self._increments = kept
        self._offers.clear()
        self._forgotten = []
        return records

    def _widths(self) -> list[int]:
        """The numbers of features to report: the commonest, and a model's own however many strays came."""
        counts = Counter(dict.fromkeys(self._offers, 0))
        for features, increments in self._increments.items():
            counts[features] = sum(increment.tasks for increment in increments.values())
        classified = {features for features, increments in self._increments.items() if any(increments)}
        return sorted(classified | {features for features, _ in counts.most_common(WIDTHS_REPORTED)})

    def _admitted(self, features: int, heavy: bool, quota: int) -> dict[bytes, _Offer]:
        """The offers of one class; of too many, those that would stay longest in the reservoir."""
        least = self._settings.fit.heavy_rows
        offers = [item for item in self._offers[features].items() if (len(item[1].y) >= least) == heavy]
        order = np.argsort([offer.hash for _, offer in offers], kind="stable")
        used = offsets_of(np.array([1 + len(offer.y) // ROWS_A_PLACE for _, offer in offers], int)[order])
        admission = opening_admission(self._settings.learn.capacities[heavy])
        if self._sampling is not None:
            admission = self._sampling.heavy if heavy else self._sampling.light
        room = quota + max(admission.allowance - self._spent[heavy], 0)
        count = np.count_nonzero(used[:-1] < room)
        self._spent[heavy] += int(used[count])
        return dict(offers[place] for place in np.sort(order[:count]).tolist())


def _forgettings(names: list[bytes]) -> list[Outgoing]:
    """Each topic feeds one reservoir, and carries that reservoir's deletions in order."""
    records = encode_summary(Topic.SUMMARIES, SUMMARY_KEY, Summary(FORMAT.version, forgotten=names))
    for name in names:
        records += encode_summary(Topic.RECLUSTER, _key(name), Summary(FORMAT.version, forgotten=[name]))
    return records


def _candidates(offers: dict[bytes, _Offer]) -> Candidates:
    _, x, y = zip(*offers.values(), strict=True)
    tasks = Tasks(x=np.concatenate(x), y=np.concatenate(y), offsets=offsets_of([len(rows) for rows in y]))
    return Candidates(list(offers), tasks)


def _key(task_id: bytes) -> bytes:
    return task_id if len(task_id) <= MAX_KEY_BYTES else blake2b(task_id).hexdigest().encode()


class Offers:
    """Which tasks' windows of events go. A window is long, so what is sent is tied to what was learned.

    Tasks that have grown take turns. One that the trainer has no room for is passed over.
    """

    def __init__(self, table: TaskTable, roles: Roles, heavy_rows: int) -> None:
        self._table, self._roles, self._heavy_rows = table, roles, heavy_rows
        self._grown: list[Ints] = []  # the longest waiting first
        self._p_values: list[Floats] = []
        self._events, self._credit, self._secret = 0, OPENING_BYTES, b""
        self._erased, self._amended = list[bytes](), dict[bytes, list[Amendment]]()
        self._has_spoken = False

    def add(self, numbers: Ints, p_values: Floats) -> None:
        """The task of each event that was learned, and the p-values that a model gave."""
        offered, self._events = self._table.heap.tasks["offered"], self._events + len(numbers)
        self._p_values.append(p_values)
        if len(new := numbers[~offered[numbers]]):
            self._grown.append(new[np.sort(np.unique(new, return_index=True)[1])])
            offered[new] = True

    def amend(self, task_id: str, amendment: Amendment) -> None:
        self._amended.setdefault(task_id.encode(), []).append(amendment)

    def erase(self, task_id: str) -> None:
        self._amended.pop(name := task_id.encode(), None)
        self._erased.append(name)

    def drain(self, sampling: Sampling | None, version: int) -> list[Outgoing]:
        table, events, p_values = self._table, self._events, np.concatenate([[], *self._p_values])
        self._events, self._p_values = 0, []
        self._credit = min(self._credit + BYTES_A_COMMIT + BYTES_AN_EVENT * events, OPENING_BYTES)
        numbers, later = np.split(np.concatenate([np.empty(0, np.int64), *self._grown]), [TURNS_A_COMMIT])
        table.tasks["offered"][numbers] = False
        numbers = numbers[table.tasks["counts"][numbers, ROWS] > 0]
        numbers = numbers[self._wanted(numbers, sampling)]
        sizes = table.tasks["sizes"][numbers, ROWS] + WINDOW_BYTES
        fitting = np.searchsorted(np.cumsum(sizes) - sizes, min(self._credit, MOST_BYTES_A_COMMIT))
        sent, left = numbers[:fitting], numbers[fitting:]
        self._grown, table.tasks["offered"][left] = [left, later], True
        self._credit -= int(sizes[: len(sent)].sum())
        # The first summary under a model tells the trainer the options, which may have changed.
        if not (events or len(sent) or self._erased or self._amended or (version and not self._has_spoken)):
            return []
        ids = [table.ids[number].encode() for number in sent.tolist()]
        windows = dict(zip(ids, map(msgspec.msgpack.encode, windows_of(*table.rows_of(sent))), strict=True))
        summary = EventSummary(self._roles, events, windows, version=version, erased=self._erased)
        summary.amended, summary.scores = self._amended, Scores.of_labels(p_values).as_tuple()
        self._erased, self._amended, self._has_spoken = [], {}, True
        return encode_event_summary(summary)

    def _wanted(self, numbers: Ints, sampling: Sampling | None) -> Mask:
        if not sampling or sampling.features:
            return np.ones(len(numbers), bool)
        draws = self._table.tasks["draw"]
        if self._secret != sampling.secret:
            draws[:], self._secret = 0, sampling.secret
        new = numbers[draws[numbers] == 0]
        ids = (self._table.ids[number].encode() for number in new.tolist())
        draws[new] = draws_of(digests_of(sampling.secret, ids))[:, 0]
        is_heavy = self._table.tasks["seen"][numbers] >= self._heavy_rows
        return sampling.admits(draws[numbers], is_heavy)
