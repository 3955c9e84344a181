import tracemalloc
from itertools import cycle

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.record.memory_records import MemoryRecords, MemoryRecordsBuilder

from taskmix.stream.kafka.compat import fetching
from taskmix.stream.kafka.compat.fetching import read_batch

CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}

fields = st.none() | st.binary(max_size=8).flatmap(lambda part: st.sampled_from([part, part * 50]))
headers = st.lists(st.tuples(st.text(max_size=4), fields), max_size=3)
records = st.lists(st.tuples(st.integers(0, 2**50), fields, fields, headers), min_size=1, max_size=5)


def batch_of(records, codec=0, magic=2):
    builder = MemoryRecordsBuilder(magic, codec, 1 << 30)
    for record in records:
        builder.append(*record)
    builder.close()
    return MemoryRecords(builder.buffer()).next_batch()


def read(batch):
    runs = read_batch(batch, "topic", 0)
    return [(r.timestamp, r.key, r.value, list(r.headers)) for run, _ in runs for r in run]


@given(records, st.sampled_from(list(CODECS.values())))
def test_it_reads_what_was_written(records, codec):
    assert read(batch_of(records, codec)) == records


@pytest.mark.parametrize("codec", ["none", "lz4"])
@pytest.mark.parametrize(("count", "longest"), [(9_000, 130), (60, 9_000), (600, 9_000)])
def test_it_reads_numbers_of_every_length(count, longest, codec):
    sizes = [0, 1, 63, 64, 65, 127, 128, 129, longest // 2, longest - 809, longest - 808, longest]
    sizes = cycle(size for size in sizes if size >= 0)
    written = [(10_000 + n * (-1) ** n, b"k" * next(sizes), b"v" * next(sizes), []) for n in range(count)]
    written += [(time, value, key, headers) for time, key, value, headers in written[:12]]
    batch = batch_of(written, CODECS[codec])
    assert read(batch) == written
    assert [r.offset for run, _ in read_batch(batch, "topic", 0) for r in run] == list(range(len(written)))


def test_it_reads_the_format_of_old_brokers():
    records = [(5, b"key", b"value", []), (6, None, b"more", [])]
    assert read(batch_of(records, CODECS["gzip"], magic=1)) == records


def test_a_record_may_be_cut_at_any_byte_without_harm_to_the_next(monkeypatch):
    large = (1, b"k" * 100, b"v" * 100, [("name", b"h" * 100)] * 70)
    small = (2, None, b"v", [])
    for kept in range(8, 500):
        monkeypatch.setattr(fetching, "MAX_KEPT_BYTES", kept)
        (_, key, value, _), second = read(batch_of([large, small]))
        assert (key, value) == (large[1][:kept], large[2][:kept])
        assert second == small


@pytest.mark.parametrize("codec", ["gzip", "lz4", "zstd"])
def test_a_compression_bomb_is_read_in_bounded_memory(codec, monkeypatch):
    monkeypatch.setattr(fetching, "MAX_KEPT_BYTES", 1 << 20)
    batch = batch_of([(1, b"bomb", bytes(48 << 20), [("n", b"1")]), (2, b"next", b"fine", [])], CODECS[codec])
    tracemalloc.start()
    try:
        bomb, after = read(batch)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 << 20
    assert bomb == (1, b"bomb", bytes(1 << 20), [("n", b"1")])
    assert after == (2, b"next", b"fine", [])
