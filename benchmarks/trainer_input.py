"""What one worker sends the trainer each second as its traffic grows a hundredfold, at ten commits a second.

python -m benchmarks.trainer_input
"""

from __future__ import annotations

import time
from collections import Counter

from benchmarks.streams import batches, sizes
from taskmix.simulation.world import World
from taskmix.stream.records.topics import Outgoing, Record, Topic
from taskmix.stream.settings import Settings
from taskmix.stream.trainer.trainer import Trainer
from taskmix.stream.worker.worker import Worker

COMMITS_A_SECOND = 10
RATES = (1_000, 10_000, 100_000)
# The share of tasks of each size, and enough tasks to spend the opening allowances, which are sent only once.
MIXES = {"light": ({8: 1.0}, 70_000), "all heavy": ({24: 1.0}, 10_000)}


class Pair:
    """A worker and a trainer with default options, which never refits."""

    def __init__(self, mix: dict[int, float]) -> None:
        self._world, self._mix = World(32, 8), mix
        self._worker = Worker(Settings())
        self._trainer = Trainer(Settings(), initial=self._world.model(), secret=bytes(32))
        self._offset = self._sent = 0
        self.totals: Counter[str] = Counter()
        self._publish()

    def commit(self, count: int) -> None:
        tasks = self._world.draw(sizes(self._world, count, self._mix)).tasks
        ids = [f"task-{self._sent + number}" for number in range(len(tasks))]
        self._sent += len(tasks)
        records = [self._record(Outgoing(Topic.TASKS, None, value)) for value in batches(tasks, ids, 50)]
        self._worker.process(records, 0.0)
        reports = [self._record(outgoing) for outgoing in self._worker.flush(0.0)[0]]
        start = time.process_time()
        for record in reports:
            self._trainer.absorb(record)
        self.totals.update(
            seconds=time.process_time() - start,
            traffic=sum(len(record.value) for record in records),
            input=sum(len(record.value) for record in reports),
        )
        self._publish()

    def _publish(self) -> None:
        for outgoing in self._trainer.drain():
            self._worker.follow(self._record(outgoing))

    def _record(self, outgoing: Outgoing) -> Record:
        self._offset += 1
        return Record(outgoing.topic.named("bench"), 0, self._offset, 0, outgoing.key, outgoing.value)


def main() -> None:
    print("| tasks | tasks/s | into the worker, MB/s | into the trainer, MB/s | trainer's CPU, ms/s |")
    print("| --- " * 5 + "|")
    for name, (mix, opening) in MIXES.items():
        pair = Pair(mix)
        for _ in range(opening // 5_000):
            pair.commit(5_000)
        for rate in RATES:
            pair.totals.clear()
            for _ in range(COMMITS_A_SECOND):
                pair.commit(rate // COMMITS_A_SECOND)
            traffic, taken, seconds = (pair.totals[key] for key in ("traffic", "input", "seconds"))
            print(
                f"| {name} | {rate:,} | {traffic / 1e6:,.1f} | {taken / 1e6:.2f} | {1000 * seconds:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
