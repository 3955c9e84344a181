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

    It keeps the original's name, under which it can share a group with workers of an earlier release.
    """

    def assign(self, cluster: Any, members: Any) -> dict[str, Any]:
        known = {member.member_id: self.parse_member_metadata(member.metadata) for member in members}
        shares: defaultdict[str, list[Any]] = defaultdict(list)
        for topic in sorted({topic for member in known.values() for topic in member.subscription}):
            readers = {
                name: member._replace(
                    subscription=[topic], partitions=[tp for tp in member.partitions if tp.topic == topic]
                )
                for name, member in known.items()
                if topic in member.subscription
            }
            view = SimpleNamespace(topics={topic}.copy, partitions_for_topic=cluster.partitions_for_topic)
            executor = StickyAssignmentExecutor(view, readers)
            executor.perform_initial_assignment()
            executor.balance()
            for name in readers:
                shares[name] += executor.get_final_assignment(name)
        return {name: ConsumerProtocolAssignment(self.version, shares[name], b"") for name in known}
