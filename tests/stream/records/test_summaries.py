from taskmix.state.features.discovery import Roles
from taskmix.stream.records.parts import WHOLE_BYTES, Joiner
from taskmix.stream.records.summaries import EventSummary, decode_event_summary, encode_event_summary


def test_many_windows_go_in_whole_summaries_that_fit_and_only_a_huge_one_goes_in_parts():
    windows = {b"%d" % n: bytes(300) for n in range(8_000)} | {b"huge": bytes(WHOLE_BYTES), b"last": b"."}
    records = encode_event_summary(EventSummary(Roles(("store",), "units"), 7, windows))
    assert max(len(record.value) for record in records) <= WHOLE_BYTES + 500
    joiner = Joiner()
    found = [decode_event_summary(value) for record in records if (value := joiner.join(record.value))]
    assert [summary.events for summary in found] == [0, 0, 0, 0, 7] and len(records) == 6
    assert [item for summary in found for item in summary.windows.items()] == list(windows.items())
