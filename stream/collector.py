"""The worker's side of learning: what it sends the trainer at each commit, in a size that is bounded."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np

from taskmix.state.model import Model
from taskmix.state.monitor import Scores
from taskmix.state.posterior import Posterior
from taskmix.state.reservoir import digests_of, draws_of
from taskmix.state.statistics import Statistics, gather
from taskmix.state.tasks import Floats, Ints, Rows, Tasks, offsets_of
from taskmix.stream.control import Admission, Sampling, opening_admission
from taskmix.stream.follower import Follower
from taskmix.stream.records import Outgoing, Topic
from taskmix.stream.settings import Settings
from taskmix.stream.summaries import FORMAT, Candidates, Classified, Summary, encode_summary

# Once its allowance is spent, a worker sends this many candidates a commit at most, whatever the traffic.
LIGHT_QUOTA = 64
HEAVY_QUOTA = 8
# A candidate uses up one more place of a quota or an allowance for each so many rows.
ROWS_A_PLACE = 256
# Of the numbers of features in one commit, only the commonest few can be the stream's true one.
WIDTHS_REPORTED = 3
# Partitioning by key keeps summaries in order, should the topic have several partitions.
SUMMARY_KEY = b"summary"
MAX_KEY_BYTES = 256


@dataclass
class _Counted:
    """The tasks of a commit that one model classified, or that none did."""

    model: Model | None = None
    tasks: int = 0
    batches: list[tuple[Tasks, Posterior, Floats]] = field(default_factory=list)


@dataclass
class _Offered:
    ids: list[str] = field(default_factory=list)
    batches: list[Tasks] = field(default_factory=list)
    void_before: dict[str, int] = field(default_factory=dict)  # forgotten ids, and how many came before


class Collector:
    """Holds on to the arrays that it is given until the next `drain`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._sampling: Sampling | None = None
        self._spent: Counter[bool] = Counter()  # of this epoch's allowance, by whether heavy
        self._counted: dict[tuple[int, int], _Counted] = defaultdict(_Counted)  # by features and version
        self._offered: dict[int, _Offered] = defaultdict(_Offered)  # by features
        self._forgotten: dict[str, None] = {}

    def add(self, follower: Follower, ids: Sequence[str], tasks: Tasks, posterior: Posterior | None) -> None:
        """Learn from whole tasks. `posterior` is by the follower's model, if that can classify them."""
        self.count(follower, tasks, posterior, np.ones(len(tasks)))
        self.offer(follower, ids, tasks)

    def count(self, follower: Follower, new_rows: Tasks, posterior: Posterior | None, shares: Floats) -> None:
        """Add rows to the statistics. `shares` says how much of a task each counts as."""
        if not (tasks := int(np.count_nonzero(new_rows.sizes))):
            return
        model = None if posterior is None else follower.model
        counted = self._counted[new_rows.features, 0 if model is None else model.version]
        counted.model = model
        counted.tasks += tasks
        if model is not None and posterior is not None:
            counted.batches.append((new_rows, posterior, shares))

    def offer(self, follower: Follower, ids: Sequence[str], windows: Tasks) -> None:
        """Put tasks forward for the reservoirs. A later offer of an id replaces an earlier one."""
        if (sampling := follower.sampling) is not None:
            if self._sampling is not None and sampling.epoch != self._sampling.epoch:
                self._spent.clear()
            self._sampling = sampling
        if len(windows.y):
            self._offered[windows.features].ids.extend(ids)
            self._offered[windows.features].batches.append(windows)

    def forget(self, task_id: str) -> None:
        self._forgotten[task_id] = None
        for offered in self._offered.values():
            offered.void_before[task_id] = len(offered.ids)

    def drain(self) -> list[Outgoing]:
        """The records for all that was collected since the last call."""
        records = self._forgettings()
        widths = Counter(dict.fromkeys(self._offered, 0))
        for (features, _), counted in self._counted.items():
            widths[features] += counted.tasks
        # Tasks that a model classified are always reported, however many strays come with them.
        reported = {features for features, version in self._counted if version}
        for features in sorted(reported | dict(widths.most_common(WIDTHS_REPORTED)).keys()):
            records += self._report(features)
        self._counted.clear()
        self._offered.clear()
        self._forgotten.clear()
        return records

    def _forgettings(self) -> list[Outgoing]:
        """Each topic feeds one reservoir, and carries that reservoir's deletions in order."""
        if not (ids := [_utf8(task_id) for task_id in self._forgotten]):
            return []
        records = encode_summary(Topic.SUMMARIES, SUMMARY_KEY, Summary(FORMAT, forgotten=ids))
        for task_id in ids:
            records += encode_summary(Topic.RECLUSTER, _key(task_id), Summary(FORMAT, forgotten=[task_id]))
        return records

    def _report(self, features: int) -> list[Outgoing]:
        light, heavy = self._candidates(features)
        groups = [counted for (width, _), counted in self._counted.items() if width == features]
        *earlier, last = groups or [_Counted()]
        summaries = [_summarise(features, counted, None) for counted in earlier]
        summaries.append(_summarise(features, last, light))
        records = [part for one in summaries for part in encode_summary(Topic.SUMMARIES, SUMMARY_KEY, one)]
        for place, task_id in enumerate(heavy.ids if heavy else ()):
            assert heavy is not None
            one = Candidates([task_id], heavy.tasks.take(np.array([place])))
            records += encode_summary(
                Topic.RECLUSTER, _key(task_id), Summary(FORMAT, features, candidates=one)
            )
        return records

    def _candidates(self, features: int) -> tuple[Candidates | None, Candidates | None]:
        """The light and the heavy tasks that are worth sending."""
        if (offered := self._offered.get(features)) is None:
            return None, None
        sizes = np.concatenate([batch.sizes for batch in offered.batches])
        latest = {offered.ids[place]: place for place in np.flatnonzero(sizes).tolist()}
        for task_id, before in offered.void_before.items():
            if latest.get(task_id, before) < before:
                del latest[task_id]
        places, ids = np.array(list(latest.values()), np.int64), list(map(_utf8, latest))
        if self._sampling is None:
            hashes = np.zeros(len(ids))
        else:
            hashes = draws_of(digests_of(self._sampling.secret, ids))[:, 0]
        found: list[Candidates | None] = []
        for heavy in (False, True):
            members = np.flatnonzero((sizes[places] >= self._settings.fit.heavy_rows) == heavy)
            chosen = members[self._admit(features, heavy, hashes[members], sizes[places[members]])]
            chosen = chosen[np.argsort(places[chosen])]
            names = [ids[index] for index in chosen]
            found.append(Candidates(names, _take(offered.batches, places[chosen])) if names else None)
        return found[0], found[1]

    def _admit(self, features: int, heavy: bool, hashes: Floats, sizes: Ints) -> Ints:
        """Those under the threshold; of too many, the ones that would stay longest in the reservoir."""
        admission, quota = self._admission(features, heavy), HEAVY_QUOTA if heavy else LIGHT_QUOTA
        passing = np.flatnonzero(hashes <= admission.threshold)
        passing = passing[np.argsort(hashes[passing], kind="stable")]
        used = offsets_of(1 + sizes[passing] // ROWS_A_PLACE)
        count = np.count_nonzero(used[:-1] < quota + max(admission.allowance - self._spent[heavy], 0))
        self._spent[heavy] += int(used[count])
        return passing[:count]

    def _admission(self, features: int, heavy: bool) -> Admission:
        learn = self._settings.learn
        if self._sampling is None:
            return opening_admission(learn.heavy_reservoir_tasks if heavy else learn.reservoir_tasks)
        admission = self._sampling.heavy if heavy else self._sampling.light
        return admission if features == self._sampling.features else Admission(1.0, admission.allowance)


def _summarise(features: int, counted: _Counted, candidates: Candidates | None) -> Summary:
    if (model := counted.model) is None:
        return Summary(FORMAT, features, counted.tasks, candidates=candidates)
    tasks, posterior, shares = _joined(counted.batches)
    filled = tasks.sizes > 0
    statistics: Statistics | None = None
    classified: Classified | None = None
    as_rows = len(tasks.y) * (features + 1) + counted.tasks * (model.kinds + 3)
    if tasks.weights is None and as_rows < model.kinds * (features + 2) ** 2:
        classified = Classified(
            tasks.take(filled),
            shares[filled],
            model.ids,
            posterior.probabilities[filled],
            posterior.outlier[filled],
        )
    else:
        statistics = gather(model, tasks, posterior, shares)
    scores = Scores.of(model, posterior.outlier[filled])
    return Summary(
        FORMAT, features, counted.tasks, model.version, scores, statistics, classified, [], candidates
    )


def _joined(batches: list[tuple[Tasks, Posterior, Floats]]) -> tuple[Tasks, Posterior, Floats]:
    if len(batches) == 1:
        return batches[0]
    tasks, parts = Tasks.concatenate([batch[0] for batch in batches]), [batch[1] for batch in batches]
    posterior = Posterior(
        np.concatenate([part.probabilities for part in parts]),
        np.concatenate([part.outlier for part in parts]),
        np.concatenate([part.log_likelihood for part in parts]),
        np.concatenate([part.deviations for part in parts]),
        Rows(np.concatenate([part.row_weights.x for part in parts]), tasks.offsets),
    )
    return tasks, posterior, np.concatenate([batch[2] for batch in batches])


def _take(batches: list[Tasks], places: Ints) -> Tasks:
    """The tasks at these ascending places among all the batches, without joining the batches first."""
    starts = offsets_of([len(batch) for batch in batches])
    groups = np.split(places, np.searchsorted(places, starts[1:-1]))
    return Tasks.concatenate(
        [
            batch.take(group - start)
            for batch, group, start in zip(batches, groups, starts, strict=False)
            if len(group)
        ]
    )


def _utf8(task_id: str) -> bytes:
    return task_id.encode(errors="surrogatepass")


def _key(task_id: bytes) -> bytes:
    return task_id if len(task_id) <= MAX_KEY_BYTES else blake2b(task_id).hexdigest().encode()
