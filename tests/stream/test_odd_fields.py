"""A field unlike what the model has seen brings a warning, a wider interval, metrics and a problem."""

import numpy as np
import pytest
from prometheus_client import generate_latest

from taskmix.stream.http.metrics import MOST_FIELDS, Metrics
from taskmix.stream.records.control import decode_control
from taskmix.stream.records.topics import Topic
from taskmix.stream.worker.context import Tally
from tests.stream.sales import feed, sales, service, unlabelled
from tests.stream.worker.test_events import EVENTS, answers, worker
from tests.stream.working import on

BREAKS = {
    "missing": lambda event: {"cost" if name == "price" else name: value for name, value in event.items()},
    "type": lambda event: event | {"price": "dear"},
    "range": lambda event: event | {"price": 1609 * event["price"]},
}


@pytest.mark.parametrize("problem", BREAKS)
def test_a_broken_field_is_named_and_the_interval_still_covers_the_label(problem):
    made, events = worker(), sales(200, seed=8)
    answers(made, EVENTS)
    made.flush(0)
    usual = answers(made, list(map(unlabelled, events)))
    odd = answers(made, [BREAKS[problem](unlabelled(event)) for event in events])
    assert not any("warnings" in reply for reply in usual)
    assert all(len(reply["warnings"]) == 1 and "'price'" in reply["warnings"][0] for reply in odd)
    assert all(
        a["upper"] - a["lower"] > 1.2 * (b["upper"] - b["lower"]) for a, b in zip(odd, usual, strict=True)
    )
    assert np.mean([a["lower"] <= b["units"] <= a["upper"] for a, b in zip(odd, events, strict=True)]) > 0.88

    outgoing, tally = made.flush(0)
    assert (tally.field_warnings, tally.broken_fields) == ({("price", problem): 200}, [("price", problem)])
    (told,) = decode_control(on(Topic.CONTROL, outgoing)[-1].value).problems()
    assert "'price'" in told
    answers(made, sales(2000))
    assert made.flush(0)[1].broken_fields == []


def test_a_number_in_a_text_is_judged_as_that_number_unless_it_brings_a_unit():
    near, far, unit = answers(worker(), [EVENTS[0] | {"price": text} for text in ("2,5", "2000,5", "2 km")])
    assert "warnings" not in near and "far outside" in far["warnings"][0] and "is text" in unit["warnings"][0]


def test_a_missing_text_widens_the_interval_by_the_spread_of_its_levels():
    rng = np.random.default_rng(0)
    effects = dict(zip("abcdefgh", rng.normal(0, 10, 8), strict=True))
    events = [
        {"store": n % 40, "brand": brand, "units": effects[brand] + rng.normal()}
        for n, brand in enumerate(rng.choice(list(effects), 2000).tolist())
    ]
    feed(driver := service(), events)
    driver.finish()
    (reply,) = feed(driver, [{"store": 1}])
    assert reply["upper"] - reply["lower"] == pytest.approx(3.3 * np.std(list(effects.values())), rel=0.2)


@pytest.mark.parametrize("time", [None, "at"])
def test_a_refit_does_not_make_a_new_break_usual(time):
    events = [event | {"at": n} for n, event in enumerate(sales(2300))]
    feed(driver := service(time=time), events[:2000] + list(map(BREAKS["range"], events[2000:-1])))
    assert driver.finish().training.rows > 2200
    assert "warnings" in feed(driver, [BREAKS["range"](events[-1])])[0]


def test_long_tails_gaps_new_levels_and_a_field_that_only_rises_seldom_warn():
    rng, events = np.random.default_rng(0), sales(30_000)
    for n, event in enumerate(events):
        event |= {"at": n, "age": round(n**1.5 / 7, 1), "item": f"i{rng.zipf(1.5)}"}
        event |= {f"size{j}": round(rng.lognormal(0, 2), 3) for j in range(4) if rng.random() > 0.004 * j * j}
    replies = feed(service(time="at"), events)
    assert np.mean(["warnings" in reply for reply in replies]) < 0.01


def test_metrics_by_field_are_bounded_and_keep_names_as_text():
    metrics, names = Metrics(), ['a"}\nb', *map(str, range(500))]
    metrics.count(Tally(field_warnings={(name, "type"): 1 for name in names}))
    lines = [
        line for line in generate_latest(metrics.registry).splitlines() if line.startswith(b"taskmix_field_w")
    ]
    assert len(lines) == MOST_FIELDS + 1
    assert sum(float(line.split()[-1]) for line in lines) == len(names)
