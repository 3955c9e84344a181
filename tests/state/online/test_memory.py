from math import log

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from taskmix.simulation.world import World
from taskmix.state.online import memory
from taskmix.state.online.memory import Entry, Memory, Reservoir, digests_of, draws_of, sample_of
from taskmix.state.storage.formats import pack, unpack

SECRET = bytes(32)


def entries(count, age_of=lambda number: 0.0, secret=SECRET):
    digests = digests_of(secret, [b"%d" % number for number in range(count)])
    hashes = draws_of(digests)[:, 0]
    return [(digest, Entry(log(hashes[n]) - age_of(n), n, b"rows")) for n, digest in enumerate(digests)]


def filled(capacity, offers):
    result = Reservoir(capacity)
    for digest, entry in offers:
        result.offer(digest, entry)
    return result


@given(st.permutations(entries(30, lambda number: number / 10)), st.integers(1, 35), st.integers(0, 30))
def test_the_smallest_priorities_stay_whatever_the_order_and_however_it_is_merged(offers, capacity, cut):
    best = dict(sorted(offers, key=lambda offer: offer[1].priority)[:capacity])
    assert filled(capacity, offers).entries == best
    merged = filled(capacity, offers[:cut])
    merged.merge(filled(capacity, offers[cut:]))
    assert merged.entries == best


def test_a_task_sent_again_later_changes_nothing():
    held = filled(10, entries(10))
    before = dict(held.entries)
    for digest, entry in entries(10, lambda number: 5.0):
        held.offer(digest, entry)
    assert held.entries == before


def test_an_id_has_one_entry_which_holds_its_latest_rows_until_it_is_deleted():
    (digest, entry), *others = entries(5)
    held = filled(5, others)
    for revision in range(1_000):
        held.offer(digest, Entry(entry.priority - revision, revision, b"%d" % revision))
    assert (len(held), held.entries[digest].rows) == (5, b"999")
    assert len(held._worst_first) < 30
    held.delete(digest)
    assert held.entries == dict(others)


def test_a_task_one_half_life_older_is_half_as_likely_to_be_kept():
    held = filled(3_000, entries(40_000, lambda number: number * log(2) / 10_000))
    counts = np.bincount([entry.arrival // 10_000 for entry in held.entries.values()])
    assert counts == pytest.approx(3_000 * np.array([1, 2, 4, 8]) / 15, rel=0.15)


def test_old_tasks_fade_even_where_there_is_room():
    held = filled(10_000, entries(1_000))
    held.expire(3 * log(2))
    assert len(held) == 1_000
    held.expire(5 * log(2))
    assert len(held) == pytest.approx(250, rel=0.15)


def test_the_threshold_is_the_largest_hash_that_gets_in():
    held = filled(100, entries(1_000))
    threshold = held.threshold(age=1.0)
    assert threshold == pytest.approx(np.e / 10, rel=0.3)
    held.offer(b"over", Entry(log(threshold * 1.001) - 1, 0, b""))
    held.offer(b"under", Entry(log(threshold * 0.5) - 1, 0, b""))
    assert (b"over" in held.entries, b"under" in held.entries) == (False, True)


def test_the_winners_under_one_key_are_a_fair_sample_under_another():
    arrivals = [
        {entry.arrival for entry in filled(500, entries(5_000, secret=secret)).entries.values()}
        for secret in (SECRET, b"x" * 32)
    ]
    assert 25 < len(arrivals[0] & arrivals[1]) < 75


def test_favoured_entries_find_a_place_in_a_reservoir_that_would_admit_few():
    offers = entries(10_100)
    held = filled(200, offers[:10_000])
    held.merge(filled(200, offers[10_000:]), favoured=50)
    assert len(held) == 200
    assert sum(entry.arrival >= 10_000 for entry in held.entries.values()) == 50


def test_a_restored_reservoir_goes_on_as_the_original_does():
    offers = entries(400)
    restored = unpack(pack(filled(50, offers[:200])), Reservoir)
    for digest, entry in offers[200:]:
        restored.offer(digest, entry)
    assert restored.entries == filled(50, offers).entries


def test_rows_are_bounded_too_and_long_tasks_are_thinned_rather_than_others_pushed_out(monkeypatch):
    monkeypatch.setattr(memory, "MAX_BYTES", 100_000)
    held, digests = Memory.empty(5_000, 10), [digest for digest, _ in entries(2_000)]
    held.offer(digests[:10], World(3, 2).draw([10_000] * 5 + [30] * 5).tasks, True, 0, 0.0)
    assert sample_of(held, None, 3).tasks.sizes.tolist() == [312] * 5 + [30] * 5
    held.offer(digests[10:], World(3, 2).draw([10] * 1_990).tasks, False, 0, 0.0)
    assert len(held.light) == 100_000 // (10 * 4 * 8)


@pytest.mark.parametrize("order", [(False, True), (True, False)])
def test_a_task_that_grew_heavy_has_one_vote_whichever_topic_is_read_first(order):
    held, tasks = Memory.empty(10, 10), World(3, 2).draw([5, 25]).tasks
    for heavy in order:
        held.offer([bytes(16)], tasks.take(np.array([int(heavy)])), heavy, 0, 0.0)
    assert np.array_equal(sample_of(held, None, 3).tasks.y, tasks.y[5:])
