"""Join a consumer group once, share out its partitions, tell where it stands, and leave it on close."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.coordinator.assignors.sticky.sticky_assignor import (
    ConsumerProtocolAssignment,
    StickyAssignmentExecutor,
    StickyPartitionAssignor,
)
from kafka.errors import KafkaError
from kafka.structs import MemberState

JOIN_MS = 60_000  # a join waits for silent members to time out; one that takes longer has gone wrong


def join_and_leave_cleanly(consumer: KafkaConsumer) -> None:
    coordinator = consumer._coordinator
    join = coordinator.ensure_active_group

    # A join that outlasts one poll is thrown away if it ends before the next, and begins another rebalance.
    def join_to_the_end(timeout_ms: float | None = None) -> bool:
        coordinator.request_rejoin()
        # It has not yet noted the partitions that it knew before it subscribed, and would join twice.
        coordinator._handle_metadata_update(coordinator._cluster)
        if not join(JOIN_MS):
            # Not a KafkaTimeoutError, which `poll` would swallow.
            raise KafkaError(f"could not join the group {coordinator.group_id} in {JOIN_MS / 1000:g} s")
        return True

    coordinator.ensure_active_group = join_to_the_end
    # A member with a stable name would not leave on close, and its partitions would wait out its session.
    coordinator.is_dynamic_member = lambda: True


def in_contact(consumer: KafkaConsumer) -> bool:
    """Whether it is a member of its group, and can reach it. `poll` only returns nothing when it can't."""
    coordinator = consumer._coordinator
    return coordinator.state is MemberState.STABLE and not coordinator.coordinator_unknown()


def committed(
    consumer: KafkaConsumer, partitions: Iterable[TopicPartition], timeout_ms: float
) -> dict[TopicPartition, OffsetAndMetadata]:
    """The group's offsets, in one request, once no open transaction is about to change them."""
    return dict(consumer._coordinator.fetch_committed_offsets(list(partitions), timeout_ms))


class StickyByTopic(StickyPartitionAssignor):  # type: ignore[misc]
    """Shares out each topic's partitions evenly, and moves as few as possible.

    The original evens out only the totals, so one worker may get all the answering and another none.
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
