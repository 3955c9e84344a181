"""A real collector and a real trainer, joined by topics that are lists."""

from msgspec.structs import astuple

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.online.refit import refit
from taskmix.state.options import FitOptions, LearnOptions
from taskmix.stream.records.follower import Follower
from taskmix.stream.records.summaries import decode_summary
from taskmix.stream.records.topics import MAX_RECORD_BYTES, Record, Topic
from taskmix.stream.settings import Settings
from taskmix.stream.trainer.trainer import Trainer
from taskmix.stream.worker.collector import Collector

SECRET = bytes(range(32))


def small_world(seed=0, features=3):
    return World(features, 2, seed, noise=0.2)


class Topics:
    def __init__(self, learn=None, **options):
        self.settings = Settings(FitOptions(spread="none"), learn=learn or LearnOptions())
        self.records = {topic: [] for topic in Topic}
        self.follower = Follower()
        self.collector = Collector(self.settings, self.follower)
        self.sent = 0
        self.restart(**options)

    def restart(self, folder=None, **options):
        """A new trainer, which starts as the Kafka driver starts one."""
        self.trainer = Trainer(self.settings, **{"secret": SECRET, **options})
        if folder is not None:
            self.trainer.restore(folder)
        for topic in (Topic.MODELS, Topic.CONTROL, Topic.SUMMARIES, Topic.RECLUSTER):
            for record in self.records[topic]:
                self.trainer.absorb(record)
        self.write(self.trainer.drain())

    def write(self, outgoing, timestamp=0):
        for topic, key, value, headers, *_ in map(astuple, outgoing):
            assert len(key or b"") + len(value or b"") <= MAX_RECORD_BYTES
            offset = self.records[topic][-1].offset + 1 if self.records[topic] else 0
            record = Record(topic.named("my.prefix"), 0, offset, timestamp, key, value, headers)
            self.records[topic].append(record)
            self.trainer.absorb(record)
            if topic in (Topic.MODELS, Topic.CONTROL):
                self.follower.follow(record)
        return outgoing

    def collect(self, tasks, ids=None):
        model = self.follower.model
        posterior = classify(model, tasks) if model and model.features == tasks.features else None
        ids = ids or [f"task-{self.sent + number}" for number in range(len(tasks))]
        self.sent += len(tasks)
        self.collector.add(ids, tasks, posterior)

    def commit(self, tasks=None, ids=None):
        """Returns what the worker wrote."""
        if tasks is not None:
            self.collect(tasks, ids)
        written = self.write(self.collector.drain())
        self.write(self.trainer.drain())
        return written

    def learn(self, now=0.0, last=True):
        """Run the refit that is due, if one is, and return its outcome."""
        outcome = None
        if job := self.trainer.due(now, last=last):
            self.trainer.finish(outcome := refit(job))
        self.write(self.trainer.drain())
        return outcome

    def job(self):
        return self.trainer.due(0.0, last=True)


def candidate_ids(outgoing, topic=Topic.SUMMARIES):
    summaries = [decode_summary(record.value) for record in outgoing if record.topic is topic]
    return [name.decode() for summary in summaries if summary.candidates for name in summary.candidates.ids]
