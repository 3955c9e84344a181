"""Tasks as a sender would write them, in any form."""

from taskmix.stream.wire import batching
from taskmix.stream.wire.codec import Form
from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.packed import encode_packed


def encode_task(task, form=Form.JSON):
    return encode_batch([task], form) if form == Form.PACKED else batching.encode_task(task, form)


def encode_batch(tasks, form=Form.JSON):
    """Only usable tasks with one number of features can be packed."""
    if form != Form.PACKED:
        return batching.encode_task({"tasks": [dict(task) for task in tasks]}, form)
    decoded = decode([encode_batch(tasks, Form.MSGPACK)])
    requests = decoded.merged(max((group.features for group in decoded.groups), default=0), "others have")
    if decoded.refusals:
        raise decoded.refusals[0]
    return encode_packed(requests.ids, requests.tasks, requests.queries)
