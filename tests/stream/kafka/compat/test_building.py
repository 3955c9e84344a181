from hypothesis import example, given, settings
from hypothesis import strategies as st
from kafka.record.memory_records import MemoryRecordsBuilder

from taskmix.stream.kafka.compat.building import build_batches
from taskmix.stream.records.topics import Outgoing, Topic

fields = st.none() | st.binary(max_size=4).flatmap(lambda part: st.sampled_from([part, part * 5_000]))
headers = st.lists(st.tuples(st.text(max_size=2), fields), max_size=2)


def closed(builder):
    builder.close()
    return builder.next_offset(), bytes(builder.buffer())


@given(st.lists(st.tuples(fields, fields, headers)), st.sampled_from([0, 3]), st.integers(70, 50_000))
@settings(deadline=None)
@example([(b"k", b"v", [("a", b"b")])] * 20_000, 0, 200_000)
def test_batches_are_byte_for_byte_those_of_the_original(records, codec, room):
    builders = []
    for record in records:
        if not builders or builders[-1].append(7, *record) is None:
            builders.append(MemoryRecordsBuilder(2, codec, room))
            builders[-1].append(7, *record)
    ours = build_batches([Outgoing(Topic.TASKS, *record) for record in records], 7, codec, room)
    assert list(map(closed, ours)) == list(map(closed, builders))
