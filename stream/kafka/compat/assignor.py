"""Share out each topic's partitions evenly, and move as few as possible."""

from __future__ import annotations

from collections import defaultdict
from types import SimpleNamespace
from typing import Any

from kafka.coordinator.assignors.sticky.sticky_assignor import (
    ConsumerProtocolAssignment,
    StickyAssignmentExecutor,
    StickyPartitionAssignor,
)


class StickyByTopic(StickyPartitionAssignor):  # type: ignore[misc]
    """The original evens out only the totals, so one worker may get all the answering and another none.

    Topics that are equally wide, and have the same readers, are shared out alike. So an event that is keyed
    by its task is read by the worker that holds the task.

    It keeps the original's name, under which it can share a group with workers of an earlier release.
    """

    def assign(self, cluster: Any, members: Any) -> dict[str, Any]:
        known = {member.member_id: self.parse_member_metadata(member.metadata) for member in members}
        shares: defaultdict[str, list[Any]] = defaultdict(list)
        alike: dict[tuple[int, frozenset[str]], dict[str, list[int]]] = {}
        for topic in sorted({topic for member in known.values() for topic in member.subscription}):
            readers = {
                name: member._replace(
                    subscription=[topic], partitions=[tp for tp in member.partitions if tp.topic == topic]
                )
                for name, member in known.items()
                if topic in member.subscription
            }
            shape = len(cluster.partitions_for_topic(topic) or ()), frozenset(readers)
            if shape not in alike:
                alike[shape] = _shared_out(cluster, topic, readers)
            for name, partitions in alike[shape].items():
                shares[name] += [(topic, partitions)] if partitions else []
        return {name: ConsumerProtocolAssignment(self.version, shares[name], b"") for name in known}


def _shared_out(cluster: Any, topic: str, readers: dict[str, Any]) -> dict[str, list[int]]:
    view = SimpleNamespace(topics={topic}.copy, partitions_for_topic=cluster.partitions_for_topic)
    executor = StickyAssignmentExecutor(view, readers)
    executor.perform_initial_assignment()
    executor.balance()
    return {name: [p for _, own in executor.get_final_assignment(name) for p in own] for name in readers}
