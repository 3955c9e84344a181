import json

import numpy as np
import pytest

from taskmix.state.errors import InputError
from taskmix.stream.records import parts
from taskmix.stream.records.parts import WHOLE_BYTES, Joiner, split
from taskmix.stream.records.topics import MAX_RECORD_BYTES


@pytest.mark.parametrize("size", [WHOLE_BYTES, WHOLE_BYTES + 1, 3 * WHOLE_BYTES])
def test_values_are_joined_from_parts_that_fit_in_any_order_among_others(size):
    rng = np.random.default_rng(0)
    values = [rng.bytes(size), rng.bytes(size), b"small"]
    records, joiner = [part for value in values for part in split(value)], Joiner()
    assert max(map(len, records)) < MAX_RECORD_BYTES - 500
    joined = [joiner.join(records[place]) for place in rng.permutation(len(records))]
    assert sorted(filter(None, joined)) == sorted(values)
    assert not joiner.waiting


@pytest.mark.parametrize(("change", "message"), [({"data": "AAAA"}, "add up"), ({"format": 2}, "upgrade")])
def test_an_altered_or_newer_part_is_refused(change, message):
    (first, second), joiner = split(bytes(WHOLE_BYTES + 1)), Joiner()
    joiner.join(first)
    with pytest.raises(InputError, match=message):
        joiner.join(json.dumps(json.loads(second) | change, separators=(",", ":")).encode())


def test_parts_whose_fellows_never_come_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(parts, "MAX_WAITING_BYTES", 2 * WHOLE_BYTES)
    joiner = Joiner()
    for byte in range(5):
        assert joiner.join(split(bytes([byte]) * (WHOLE_BYTES + 1))[0]) is None
    assert len(joiner.waiting) == 2
