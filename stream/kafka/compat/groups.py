"""Join a consumer group once, leave it on close, and tell where it stands."""

from __future__ import annotations

from collections.abc import Iterable

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition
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
