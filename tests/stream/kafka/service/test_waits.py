from dataclasses import replace

from taskmix.simulation.world import World
from taskmix.state.model.kinds import Training
from taskmix.stream.kafka.service import waits
from taskmix.stream.kafka.service.waits import Pacing
from taskmix.stream.records.control import Ledger
from taskmix.stream.records.follower import Follower


def paced(learned, rows=0, has_trainer=True, held=None):
    follower = Follower()
    follower.model = replace(World(2, 1).model(), training=Training(rows=rows)) if rows else None
    follower.ledger = Ledger(held=held)
    found = Pacing(follower, has_trainer)
    return lambda lag: found.waits(learned, lambda: lag)


def test_it_waits_only_in_a_backlog_that_it_is_well_into_and_for_a_model_that_can_come():
    assert paced(300)(50_000) and paced(2_000, rows=300)(50_000)
    assert not paced(300)(100)
    for other in (paced(100), paced(900, rows=300), paced(10**6, rows=9_000)):
        assert not other(50_000)
    assert not paced(300, has_trainer=False)(50_000)
    assert not paced(2_000, rows=300, held=1)(50_000)


def test_it_gives_up_waiting(monkeypatch):
    waiting = paced(300)
    assert waiting(50_000)
    monkeypatch.setattr(waits, "FIRST_SECONDS", 0)
    assert not waiting(50_000)
