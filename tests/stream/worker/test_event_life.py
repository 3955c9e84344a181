"""An event has one label and the features that it was first answered from, whatever comes after it."""

import json

import numpy as np
import pytest

from taskmix.state.errors import InputError
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.event_messages import Origin, event_header
from taskmix.stream.worker.early_labels import EarlyLabels
from tests.stream.sales import assert_alike, at_home, replies_in, sales, settings
from tests.stream.worker.test_events import answers, worker
from tests.stream.working import consumed, keyed, letters_in, on, record

HISTORY = [event | {"id": n, "at": n} for n, event in enumerate(sales(12, stores=1, seed=3))]
ORDER = {"store": 0, "id": "order-77", "at": 20, "price": 2.0, "brand": "acme", "promo": False}
QUERY = {"store": 0, "at": 10_000, "price": 3.0, "brand": "bolt", "promo": True}
timed_or_not = pytest.mark.parametrize("time", [None, "at"])


def label(units, event=ORDER, **more):
    return {"store": event["store"], "id": event["id"], "units": units, **more}


def change(operation, row):
    return {"op": operation, "source": {"connector": "x"}, "before" if operation == "d" else "after": row}


def erasure(task, event):
    return record(b"{}", headers=[event_header(Origin(1, quiet=True, erases=(task, event)))])


class Served:
    """A worker that is replaced, after each poll, by one that has only the compacted changelog."""

    def __init__(self, **options):
        self._options, self.changelog, self.outgoing, self.now = {"event_id": "id"} | options, {}, [], 0
        self.worker = worker(**self._options)

    def send(self, *events):
        records = [at_home(one) if isinstance(one, dict) else one for one in events]
        outgoing = self.worker.process(records, self.now)
        closing, self.tally = self.worker.flush(self.now)
        for one in on(Topic.CHANGELOG, closing):
            self.changelog.pop(one.key, None)
            self.changelog |= {one.key: one} if one.value else {}
        self.worker, self.outgoing = worker(**self._options), outgoing + closing
        for one in self.changelog.values():
            self.worker.restore(consumed(one))
        return replies_in(outgoing)

    def holds(self, text):
        return any(text in key + one.value for key, one in self.changelog.items())


def assert_as_if(sent, meant, **options):
    """Whether they come in one poll or each after a restore."""
    expected = answers(worker(event_id="id", **options), [*HISTORY, *meant, QUERY])[-1:]
    together, apart = Served(**options), Served(**options)
    assert_alike(together.send(*HISTORY, *sent) and together.send(QUERY), expected)
    for event in (*HISTORY, *sent):
        apart.send(event)
    assert_alike(apart.send(QUERY), expected)


@timed_or_not
@pytest.mark.parametrize(
    "sent",
    [
        [ORDER, label(17), label(17)],
        [ORDER, label(0), label(17)],
        [ORDER, ORDER | {"price": 3.5}, label(17)],
        [ORDER, label(17, at=25), label(17, at=25)],
        [ORDER, label(3, at=25), ORDER | {"units": 17, "at": 25}],
        [ORDER | {"units": 17}, ORDER, label(17, at=25), label(17, at=25)],
        [label(17), ORDER],
        [label(3), ORDER, label(17)],
        [label(3), label(17), ORDER],
        [
            change("c", ORDER),
            *(change("u", ORDER | {"at": at, "price": 9, "units": 17}) for at in (25, 25, 30)),
        ],
        [change("c", ORDER), change("u", ORDER | {"at": 22, "price": 9}), change("u", ORDER | {"units": 17})],
        [ORDER | {"units": 3}, change("u", ORDER | {"at": 22}), ORDER | {"at": 23, "units": 17, "__op": "u"}],
    ],
)
def test_an_event_counts_once_with_its_first_features_and_its_last_label(sent, time):
    sent = [one if time or one.keys() - {"at"} != label(0).keys() else label(one["units"]) for one in sent]
    assert_as_if(sent, [ORDER | {"units": 17}], time=time)


@timed_or_not
def test_a_label_brings_no_field_that_its_event_lacked(time):
    bare = {name: value for name, value in ORDER.items() if name != "price"}
    assert_as_if([bare, label(17, price=4.0), label(17, price=4.0)], [bare | {"units": 17}], time=time)


@timed_or_not
def test_corrections_find_their_own_events_among_equal_labels(time):
    other = ORDER | {"id": "b", "price": 4.0}
    sent = [ORDER | {"units": 0}, other | {"units": 0}, label(17), label(13, other)]
    assert_as_if(sent, [ORDER | {"units": 17}, other | {"units": 13}], time=time)


def test_an_id_with_a_time_that_it_never_came_with_is_a_new_event():
    replies = Served(time="at").send(ORDER | {"units": 17}, ORDER | {"units": 17, "at": 21}, QUERY)
    assert [reply["rows"] for reply in replies] == [0, 1, 2]


@timed_or_not
def test_a_label_for_a_row_that_is_long_gone_is_not_counted_and_says_so(time):
    served, events = Served(time=time), [event | {"id": n, "at": n} for n, event in enumerate(sales(2000, 1))]
    served.send(*events)
    *again, after = served.send(events[0] | {"units": 9}, label(9, events[1]), QUERY)
    assert [reply["counted"] for reply in again] == [False, False]
    assert after["rows"] == 2000


def test_a_late_label_repeats_what_its_event_was_served():
    served = Served(time="at", keep="brand")
    first = served.send(*HISTORY[:3], ORDER)[-1]
    served.send(*HISTORY[3:])
    for units in (17, 18):
        (late,) = served.send(label(units))
        assert late["served"] == first["prediction"] != late["prediction"]
        then = {name: first[name] for name in ("lower", "upper", "component")}
        assert late["served_with"] == then | {"last_value": HISTORY[2]["units"]}
        assert late["event"] == {"brand": "acme"}
        error = (17 - first["prediction"]) ** 2 * (units == 17)
        assert (served.tally.live_rows, served.tally.live_squared_error["taskmix"]) == (
            units == 17,
            pytest.approx(error),
        )


def test_a_large_miss_is_scored_in_full_and_a_wild_label_is_not():
    served = Served()
    served.send(*HISTORY)
    (reply,) = served.send(ORDER | {"units": 100})
    assert served.tally.live_squared_error["taskmix"] == pytest.approx((100 - reply["prediction"]) ** 2)
    served.send(ORDER | {"id": "b", "units": 1e9})
    assert 0 < served.tally.live_squared_error["taskmix"] < 1000


def test_an_early_label_waits_through_restores_and_is_then_a_dead_letter_with_its_record():
    served, sent = Served(label_wait_seconds=30), at_home(label(17), b"key", [("trace", b"1")], offset=41)
    served.send(*HISTORY, sent)
    served.now = 29
    assert (served.send(), letters_in(served.outgoing), served.tally.early_labels) == ([], [], 1)
    served.now = 30
    served.send()
    (letter,) = letters_in(served.outgoing)
    assert (letter.reason, letter.offset, letter.key, letter.value) == (
        "unknown_event",
        41,
        b"key",
        sent.value,
    )
    assert letter.headers[0] == ("trace", b"1")
    assert not served.holds(b"order-77")


def test_early_labels_are_bounded_in_bytes():
    served = Served(max_held_mib=1)
    served.send(*HISTORY, *(label(1) | {"id": f"e{n}"} for n in range(1000)))
    letters = letters_in(served.outgoing)
    assert 0 < served.tally.early_labels == 1000 - len(letters) < 2**18 / EarlyLabels.entry_bytes
    assert json.loads(letters[0].value)["id"] == "e0"


@timed_or_not
@pytest.mark.parametrize("sent", [[ORDER | {"units": 5}], [ORDER, label(5)], [ORDER], []])
def test_a_delete_or_an_erasure_takes_an_event_back(sent, time):
    assert_as_if([*sent, change("d", {"store": 0, "id": "order-77"})], [], time=time, deletes="retract")
    assert_as_if([*sent, ORDER | {"units": 5, "__deleted": "true"}], [], time=time, deletes="retract")
    assert_as_if([*sent, erasure("0", "order-77")], [], time=time)


def test_a_delete_is_refused_unless_it_is_asked_for_and_names_its_event():
    served = Served()
    served.send(ORDER | {"units": 5}, change("d", ORDER))
    assert [letter.reason for letter in letters_in(served.outgoing)] == ["no_event"]
    served = Served(deletes="retract")
    (reply,) = served.send(change("d", ORDER | {"units": 5}), change("d", {"store": 0}))
    assert reply["retracted"] and "actual" not in reply
    assert "REPLICA IDENTITY" in letters_in(served.outgoing)[0].error
    with pytest.raises(InputError, match="event_id"):
        _ = settings(deletes="retract").events.roles


def test_an_erased_event_leaves_the_changelog_and_gets_no_reply():
    served = Served(keep="id")
    for event in (*HISTORY[:2], ORDER, label(17), label(1) | {"id": "early-5"}, HISTORY[2]):
        served.send(event)
    assert served.holds(b"order-77") and served.holds(b"early-5")
    assert served.send(erasure("0", "order-77"), erasure("0", "early-5")) == []
    assert not served.holds(b"order-77") and not served.holds(b"early-5")


def test_forget_erases_what_came_before_it_and_nothing_after():
    served, theirs = (
        Served(keep="id"),
        [event | {"store": "patient-9"} for event in (*HISTORY, ORDER, label(1) | {"id": "x"})],
    )
    forget = keyed({"task_id": "patient-9", "forget": True})
    for event in (HISTORY[0], *theirs):
        served.send(event)
    served.worker.process([at_home(theirs[0] | {"id": "a"}), forget], 0)
    served.send()
    assert not served.holds(b"patient-9")
    for event in theirs:
        served.send(event)
    served.worker.process([forget, at_home(theirs[0])], 0)
    served.send()
    assert [reply["rows"] for reply in served.send(QUERY | {"store": "patient-9"}, QUERY)] == [1, 1]
    assert not served.holds(b"order-77")


def test_a_backfill_is_learned_once_and_gets_no_reply():
    served, odd = Served(event_id=None, time="at"), HISTORY[0] | {"units": "many"}
    backfill = [
        record(event, headers=[event_header(Origin(1, quiet=True, backfill=("digest", line)))])
        for line, event in enumerate([*HISTORY, odd])
    ]
    assert served.send(*backfill[:5]) == served.send(*backfill) == []
    assert (served.tally.events["learned"], served.tally.live_rows) == (7, 0)
    (letter,) = letters_in(served.outgoing)
    assert_alike(served.send(QUERY), answers(worker(time="at"), [*HISTORY, QUERY])[-1:])
    assert served.send(record(HISTORY[0], headers=letter.headers)) == []
    assert served.tally.events["learned"] == 1


def test_a_failed_commit_takes_back_erasures_and_early_labels():
    made = worker(event_id="id")
    answers(made, [*HISTORY, label(17)])
    made.flush(0)
    made.process([at_home(ORDER), keyed({"task_id": "0", "forget": True})], 0)
    made.flush(0)
    heir = worker(event_id="id")
    for one in made.salvage(last_flush_failed=True):
        heir.restore(consumed(one))
    assert np.array_equal([reply["rows"] for reply in answers(heir, [ORDER])], [12, 12])


def test_a_damaged_record_of_an_early_label_is_skipped_and_counted():
    served = Served()
    served.send(label(5.0))
    (key,) = served.changelog
    served.worker.restore(record(b"damaged", key, topic=Topic.CHANGELOG))
    _, tally = served.worker.flush(0)
    assert (tally.skipped_records["changelog"], tally.early_labels) == (1, 1)
