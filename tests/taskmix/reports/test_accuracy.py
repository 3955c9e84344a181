"""The audit against sums made by hand from the replies that events were first given."""

import msgspec
import numpy as np
import pytest

from taskmix.reports import accuracy
from taskmix.state.errors import InputError
from taskmix.stream.records.topics import Record
from taskmix.stream.wire.event_messages import EventReply
from tests.stream.sales import sales, unlabelled
from tests.stream.worker.test_event_life import change, label
from tests.stream.worker.test_events import answers, worker

EVENTS = [event | {"id": n, "at": n} for n, event in enumerate(sales(200, stores=5))]


def audit(*services, by=None, **options):
    """Each topic is read in another order than it was written in."""
    topics = []
    for replies in services:
        read = [
            (Record("p", n % 3, n, n, None, None), msgspec.convert(one, EventReply))
            for n, one in enumerate(replies)
        ]
        topics.append(sorted(read, key=lambda pair: pair[0].partition))
    return accuracy.audit(topics, by, **options)


def expected(replies, labels):
    mean, lower, upper = (
        np.array([one[name] for one in replies]) for name in ("prediction", "lower", "upper")
    )
    misses, inside = mean - labels, (lower <= labels) & (labels <= upper)
    found = len(misses), np.sqrt(np.mean(misses**2)), np.abs(misses).mean(), misses.mean(), inside.mean()
    return pytest.approx(dict(zip(("events", "rmse", "mae", "bias", "coverage"), found, strict=True)))


def ours(figures):
    return {name: value for name, value in figures.items() if name != "last_value_rmse"}


@pytest.mark.parametrize("options", [{}, {"time": "at"}, {"event_id": "id", "time": "at"}])
def test_events_that_come_with_their_labels(options):
    replies, y = answers(worker(keep="promo", **options), EVENTS), np.array([one["units"] for one in EVENTS])
    (found,) = audit(replies, by="promo")
    assert ours(found["overall"]) == expected(replies, y)
    own = [n for n, event in enumerate(EVENTS) if event["promo"]]
    assert ours(found["segments"]["true"]) == expected([replies[n] for n in own], y[own])
    last = np.append([reply["prediction"] for reply in replies[:5]], y[:-5])
    assert found["overall"]["last_value_rmse"] == pytest.approx(np.sqrt(np.mean((last - y) ** 2)))


@pytest.mark.parametrize("time", [None, "at"])
@pytest.mark.parametrize("lost", ["nothing", "the first replies", "served"])
def test_a_late_label_counts_once_against_what_was_served(lost, time):
    made = worker(event_id="id", time=time, keep="brand", deletes="retract")
    answers(made, EVENTS[:10])
    first = answers(made, list(map(unlabelled, EVENTS[10:])))
    labels = [label(event["units"], event) for event in EVENTS[10:]]
    late = answers(made, [*labels, labels[0], labels[1] | {"units": 30}, change("d", label(1, EVENTS[-1]))])
    if lost == "served":  # as an earlier release wrote them
        late = [{name: value for name, value in one.items() if not name.startswith("served")} for one in late]
    (found,) = audit(late if lost == "the first replies" else first + late, by="brand")
    y = np.array([EVENTS[10]["units"], 30, *(one["units"] for one in EVENTS[12:-1])])
    assert ours(found["overall"]) == expected(first[:-1], y)
    assert sorted(found["segments"]) == ["acme", "bolt", "core"]
    if lost != "served":
        last = np.resize([event["units"] for event in EVENTS[5:10]], len(y))
        assert found["overall"]["last_value_rmse"] == pytest.approx(np.sqrt(np.mean((last - y) ** 2)))


@pytest.mark.parametrize("options", [{}, {"event_id": "id"}, {"task": ("brand",), "time": "at"}])
def test_a_candidate_that_started_later_is_compared_on_the_events_that_both_served(options):
    live = answers(worker(**{name: value for name, value in options.items() if name != "task"}), EVENTS)
    candidate, y = answers(worker(**options), EVENTS[50:]), np.array([one["units"] for one in EVENTS[50:]])
    found, other = audit(live, candidate, by="component", same_tasks="task" not in options)
    assert (ours(found["overall"]), ours(other["overall"])) == (
        expected(live[50:], y),
        expected(candidate, y),
    )
    header, whole, *_ = accuracy.describe(found | {"against": other | {"prefix": "next"}}, "component")
    assert "RMSE of next" in header and f"{other['overall']['rmse'] / found['overall']['rmse']:.3f}" in whole


def test_no_events_and_a_field_that_was_not_kept():
    assert audit([])[0]["overall"] == dict.fromkeys(
        ("rmse", "mae", "bias", "coverage", "last_value_rmse")
    ) | {"events": 0}
    with pytest.raises(InputError, match="no reply has the field 'brand'"):
        audit(answers(worker(), EVENTS), by="brand")
