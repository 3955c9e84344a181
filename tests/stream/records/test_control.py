from pathlib import Path

from msgspec.structs import replace as amend

from taskmix.stream.records.control import VALID_SECONDS, stall_note, stalls_in
from taskmix.stream.records.follower import Follower
from taskmix.stream.records.topics import Record


def written(process, causes, seconds=0):
    note = stall_note(process, causes)
    return Record("taskmix.control", 0, 0, seconds * 1000, note.key, note.value)


def test_a_note_holds_until_it_is_withdrawn_or_no_longer_renewed():
    notes = [written("a", ["first"]), written("b", ["second"], 30), written("c", ["third"]), written("c", [])]
    assert stalls_in(notes, 1) == ["first", "second"]
    assert stalls_in(notes, VALID_SECONDS + 1) == ["second"]


def test_a_note_of_format_1_is_read_and_leaves_a_follower_alone():
    stored = (Path(__file__).parents[2] / "fixtures" / "stall-1.json").read_bytes()
    record, follower = amend(written("a", []), value=stored), Follower()
    assert stalls_in([record], 0) == ["the worker has made no progress for 61 s"]
    follower.follow(record)
    assert follower.skipped == 0
