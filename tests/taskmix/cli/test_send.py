from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from taskmix.cli.commands import send
from taskmix.state.errors import Unreachable


@pytest.mark.parametrize(("is_learned", "waits"), [(True, [500, 1000, 1500]), (False, [500])])
def test_a_backfill_waits_for_each_part_unless_the_workers_are_stuck(monkeypatch, is_learned, waits):
    sent, flushed, waited = [], [], []
    monkeypatch.setattr(send, "running", lambda connection: (1, 1))
    monkeypatch.setattr(send, "await_workers", lambda *_: waited.append(flushed[-1]) or is_learned)
    sender = SimpleNamespace(flush=lambda: flushed.append(len(sent)))
    for message in send._paced(iter(range(1700)), sender, None, 60):
        sent.append(message)
    assert (sent, waited) == (list(range(1700)), waits)


def test_a_backfill_waits_for_a_new_cluster_to_know_its_groups(monkeypatch):
    monkeypatch.setattr(send, "running", Mock(side_effect=[Unreachable("no coordinator"), (1, 1)]))
    assert send._has_workers(None, 60)
