from collections import Counter
from dataclasses import replace

import pytest

from taskmix.reports.status import rows, summarise
from taskmix.simulation.world import World
from taskmix.state.online.quarantine import set_quarantine
from taskmix.stream.records.control import Ledger
from taskmix.stream.records.follower import Follower, Published


def history(held=None):
    follower = Follower()
    follower.model, follower.ledger = World(3, 2).model(), Ledger(held=held)
    follower.versions[follower.model.version] = Published(b"", 0)
    return follower


def live(error, pooled):
    name = "taskmix_live_squared_error_total"
    counts = {"taskmix_live_rows_total": 400, "taskmix_live_covered_rows_total": 360}
    return Counter(counts | {f"{name} taskmix": 400 * error**2, f"{name} pooled": 400 * pooled**2})


HEALTHY = {
    "workers": 2,
    "trainers": 1,
    "lag": 1_200,
    "lag_by_partition": [300, 900],
    "source_lag": {},
    "arriving_per_second": 5_000,
    "answered_per_second": 5_000,
    "missing_topics": [],
    "missing_source": None,
    "field_problems": [],
    "blockages": [],
    "stalls": [],
    "recent_predictions": 1_000,
    "recent_outliers": 50,
    "recent_unexplained": 0,
    "recent_dead_letters": {},
    "last_error": None,
}


def surveyed(known=None, **changes):
    return HEALTHY | changes, known or history()


def test_a_busy_service_with_a_short_backlog_has_no_problem():
    status = summarise(surveyed(), live(0.5, 2))
    assert status["problems"] == []
    screen = dict(rows(status))
    assert screen["Lag"] == "1,200 messages, at most 900 in one of 2 partitions"
    assert screen["Live error"] == "RMSE 0.5 (pooled: 2), 90% in their interval, on 400 rows"


@pytest.mark.parametrize(
    ("change", "counters", "words"),
    [
        ({"workers": 0}, Counter(), "No worker"),
        ({"trainers": 0}, Counter(), "No trainer"),
        ({"lag": 60_000, "arriving_per_second": 9_000}, Counter(), "behind"),
        ({"known": history(held=1)}, Counter(), "--release"),
        ({"recent_outliers": 300}, Counter(), "no known kind"),
        ({"recent_dead_letters": {"empty": 1}}, Counter(), "redrive"),
        ({}, Counter({"taskmix_refits_total failed": 2}), "2 refits failed"),
        ({}, live(2.5, 2), "worse than one pooled"),
    ],
)
def test_each_fault_is_one_problem(change, counters, words):
    [problem] = summarise(surveyed(**change), counters)["problems"]
    assert words in problem


def test_an_unexplained_kind_is_a_problem_until_it_is_quarantined():
    known = history()
    known.model = replace(known.model, unexplained=known.model.ids == 1)
    status = summarise(surveyed(known, recent_unexplained=70), Counter())
    assert ["`taskmix quarantine 1`" in problem for problem in status["problems"]] == [True]
    assert dict(rows(status))["Outliers"].endswith("and 7.0% more are unexplained")
    known.model = set_quarantine(known.model, 1, release=False)
    status = summarise(surveyed(known, recent_outliers=520), Counter())
    assert status["problems"] == []
    assert summarise(surveyed(known, recent_outliers=800), Counter())["problems"]
    assert ("", "kind 1    50.0% of all tasks, in quarantine") in rows(status)


def test_text_from_a_dead_letter_can_not_steer_the_terminal():
    hostile = surveyed(recent_dead_letters={"\x1b[2J": 1}, last_error="a\nHealth good\x1b[0m")
    assert all(text.isprintable() for _, text in rows(summarise(hostile, Counter())))
