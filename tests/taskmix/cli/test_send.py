from unittest.mock import Mock

from taskmix.cli.commands import send
from taskmix.state.errors import Unreachable


def test_a_backfill_waits_for_a_new_cluster_to_know_its_groups(monkeypatch):
    monkeypatch.setattr(send, "running", Mock(side_effect=[Unreachable("no coordinator"), (1, 1)]))
    assert send._has_workers(None, 60)
