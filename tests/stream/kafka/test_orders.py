from contextlib import nullcontext
from types import SimpleNamespace

from taskmix.stream.kafka.client import orders
from taskmix.stream.kafka.connection import Connection


def test_progress_does_not_go_back_while_forwarded_records_are_read(monkeypatch):
    unread, shares = iter([100, 86, 0, 40, 10, 0]), []
    cluster = SimpleNamespace(
        partitions=lambda topic: [0],
        source_partitions=lambda source: [],
        ends=lambda partitions: {},
        unread=lambda ends: {0: next(unread)},
    )
    monkeypatch.setattr(orders, "asking", lambda connection: nullcontext(cluster))
    monkeypatch.setattr(orders, "LOOK_SECONDS", 0)
    assert orders.await_workers(Connection(), 60, lambda done, total: shares.append(done / total))
    assert len(shares) == 4 and shares == sorted(shares) and shares[-1] < 1
