"""Messages decoded as one batch."""

from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.refusals import Refusal


def decode_all(values, features=None):
    """The tasks in order, or the first refusal. By default all need the features of the first with a row."""
    decoded = decode(values)
    groups = sorted(decoded.groups, key=lambda group: (group.messages[0], group.indices[0]))
    features = features or next((group.features for group in groups if group.features), 0)
    requests = decoded.merged(features, "the expected number is")
    if decoded.refusals:
        raise min(decoded.refusals, key=Refusal.place)
    return requests
