import json
from contextlib import suppress

import msgpack
import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st

from taskmix.stream.wire.events.reader import flatten
from taskmix.stream.wire.refusals import Refusal
from tests.stream.wire.events.producers import CLOUD, CLOUD_EVENTS, WRITTEN, as_json, change

SEEDS = [*WRITTEN.values(), *CLOUD_EVENTS.values()]

splices = st.lists(st.tuples(st.integers(0, 2_000), st.integers(0, 2), st.binary(max_size=2)), max_size=3)
leaves = st.none() | st.booleans() | st.integers(-(2**63) + 1, 2**63 - 1) | st.floats() | st.text(max_size=4)
names = st.text("abc", min_size=1, max_size=2)
trees = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=8,
)


def read_or_refuse(reader, value):
    """No other error, and nothing that can't be stored or logged."""
    with suppress(Refusal):
        fields = reader.fields(value)
        assert {type(one) for one in fields.values()} <= {type(None), bool, int, float, str}
        msgspec.msgpack.encode(fields)
    with suppress(Refusal):
        assert (key := reader.key(value)) is None or key.encode()


def places(tree):
    for key, inner in list(tree.items() if isinstance(tree, dict) else enumerate(tree)):
        yield tree, key
        if isinstance(inner, dict | list):
            yield from places(inner)


def slowly_flattened(tree, name=""):
    if isinstance(tree, list):
        tree = {"length": len(tree)} | dict(enumerate(tree))
    if not isinstance(tree, dict) or not tree:
        return [(name[1:], None if tree == {} else tree)]
    return [pair for key, inner in tree.items() for pair in slowly_flattened(inner, f"{name}.{key}")]


@settings(max_examples=400)
@given(st.sampled_from(SEEDS), splices)
def test_damaged_bytes_are_read_or_refused(reader, value, changes):
    for place, removed, inserted in changes:
        place %= len(value)
        value = value[:place] + inserted + value[place + removed :]
    read_or_refuse(reader, value)


def test_an_envelope_with_any_part_replaced_or_removed_is_read_or_refused(reader):
    for seed in (seed for seed in SEEDS if seed.startswith(b"{")):
        tree = json.loads(seed)
        for holder, key in places(tree):
            kept = holder[key]
            for other in (None, True, -(10**30), 1e308, "", "{", "struct", [], [[]], {}, {"type": []}):
                holder[key] = other
                read_or_refuse(reader, as_json(tree))
            if isinstance(holder, dict):
                del holder[key]
                read_or_refuse(reader, as_json(tree))
            holder[key] = kept


@given(st.dictionaries(names, trees, min_size=1, max_size=3))
def test_any_event_comes_out_as_a_slow_flattening_gives_it(reader, event):
    expected = repr(slowly_flattened(event))
    for value in (as_json(event), msgpack.packb(event), as_json(change(event))):
        assert repr(list(reader.fields(value).items())) == expected
    assert repr(list(flatten(CLOUD | {"data": event}).items())[1:]) == expected
