"""The worker's side of learning: what it sends the trainer at each commit, in a size that is bounded."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from hashlib import blake2b
from random import Random
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as amend

from taskmix.state.inference.posterior import Posterior
from taskmix.state.online.reservoir import digests_of, draws_of
from taskmix.state.tasks import Floats, Tasks, offsets_of

from ..records.control import Admission, Sampling, opening_admission
from ..records.follower import Follower
from ..records.summaries import FORMAT, Candidates, Summary, encode_summary
from ..records.topics import Outgoing, Topic
from ..settings import Settings
from .increments import Increment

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


class _Offer(NamedTuple):
    hash: float
    x: Floats
    y: Floats


class Collector:
    """Holds on to some of the arrays that it is given until the next `drain`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._sampling: Sampling | None = None
        self._spent: Counter[bool] = Counter()  # of this epoch's allowances, by whether heavy
        self._increments: defaultdict[int, dict[int, Increment]] = defaultdict(dict)  # by features, version
        self._offers: defaultdict[int, dict[bytes, _Offer]] = defaultdict(dict)  # by features, id
        self._forgotten: list[bytes] = []
        self._share, self._chance = 1.0, Random()

    def add(self, follower: Follower, ids: Sequence[str], tasks: Tasks, posterior: Posterior | None) -> None:
        """Learn from whole tasks. `posterior` is by the follower's model, if that can classify them."""
        self.count(follower, tasks, posterior, np.ones(len(tasks)))
        self.offer(follower, ids, tasks)

    def count(self, follower: Follower, new_rows: Tasks, posterior: Posterior | None, shares: Floats) -> None:
        """Add rows to the statistics. `shares` says how much of a task each counts as."""
        self._share = follower.sampling.share if follower.sampling else 1.0
        if len(new_rows.y):
            model, features = None if posterior is None else follower.model, new_rows.features
            version = 0 if model is None else model.version
            increment = self._increments[features].setdefault(version, Increment(features, model))
            increment.add(new_rows, posterior, shares)

    def offer(self, follower: Follower, ids: Sequence[str], windows: Tasks) -> None:
        """Put tasks forward for the reservoirs. A later offer of an id replaces an earlier one."""
        if not len(windows.y):
            return
        if self._sampling and follower.sampling and follower.sampling.epoch != self._sampling.epoch:
            self._spent.clear()
        sampling = self._sampling = follower.sampling
        names = [task_id.encode("utf-8", "surrogatepass") for task_id in ids]
        hashes = draws_of(digests_of(sampling.secret, names))[:, 0] if sampling else np.zeros(len(names))
        wanted = windows.sizes > 0
        if sampling and sampling.features == windows.features:
            heavy = windows.sizes >= self._settings.fit.heavy_rows
            wanted &= hashes <= np.where(heavy, sampling.heavy.threshold, sampling.light.threshold)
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
        records, crowded = self._forgettings(), self._share < 1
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

    def _forgettings(self) -> list[Outgoing]:
        """Each topic feeds one reservoir, and carries that reservoir's deletions in order."""
        if not self._forgotten:
            return []
        records = encode_summary(
            Topic.SUMMARIES, SUMMARY_KEY, Summary(FORMAT.version, forgotten=self._forgotten)
        )
        for name in self._forgotten:
            records += encode_summary(Topic.RECLUSTER, _key(name), Summary(FORMAT.version, forgotten=[name]))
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
        room = quota + max(self._admission(heavy).allowance - self._spent[heavy], 0)
        count = np.count_nonzero(used[:-1] < room)
        self._spent[heavy] += int(used[count])
        return dict(offers[place] for place in np.sort(order[:count]).tolist())

    def _admission(self, heavy: bool) -> Admission:
        if self._sampling is not None:
            return self._sampling.heavy if heavy else self._sampling.light
        learn = self._settings.learn
        return opening_admission(learn.heavy_reservoir_tasks if heavy else learn.reservoir_tasks)


def _candidates(offers: dict[bytes, _Offer]) -> Candidates:
    _, x, y = zip(*offers.values(), strict=True)
    tasks = Tasks(x=np.concatenate(x), y=np.concatenate(y), offsets=offsets_of([len(rows) for rows in y]))
    return Candidates(list(offers), tasks)


def _key(task_id: bytes) -> bytes:
    return task_id if len(task_id) <= MAX_KEY_BYTES else blake2b(task_id).hexdigest().encode()
