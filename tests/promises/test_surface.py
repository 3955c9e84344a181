"""A program written against a release keeps working: additions are free, and nothing may go or change."""

from pathlib import Path

from tests.promises.surface import facts


def test_everything_that_a_release_offered_is_still_there():
    records = sorted(Path(__file__).parent.glob("surface-*.txt"))
    promised = [fact for record in records for fact in record.read_text("utf-8").splitlines()]
    present = set(facts())
    assert promised
    assert [fact for fact in promised if fact not in present] == []
