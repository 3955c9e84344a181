from types import SimpleNamespace

from taskmix.stream.kafka.compat.groups import StickyByTopic

WIDTHS = {"tasks": 4, "sales": 4}
CLUSTER = SimpleNamespace(partitions_for_topic=lambda topic: set(range(WIDTHS.get(topic, 0))) or None)


def rebalance(members, generation):
    joined = [
        SimpleNamespace(member_id=name, metadata=a.metadata(topics)) for name, (a, topics) in members.items()
    ]
    shares = StickyByTopic().assign(CLUSTER, joined)
    for name, (assignor, _) in members.items():
        assignor.on_assignment(shares[name], generation)
    return {name: set(share.partitions()) for name, share in shares.items()}


def counts(shares, topic):
    return [sum(tp.topic == topic for tp in share) for share in shares.values()]


def test_each_topic_is_shared_evenly_among_those_who_read_it_and_none_moves_without_need():
    members = {"a": (StickyByTopic(), ["tasks", "sales"])}
    rebalance(members, 1)
    members["b"] = (StickyByTopic(), ["tasks", "sales"])
    two = rebalance(members, 2)
    assert counts(two, "tasks") == counts(two, "sales") == [2, 2]
    assert [len({tp.partition for tp in share}) for share in two.values()] == [2, 2]  # the same of both
    members |= {"c": (StickyByTopic(), ["tasks"]), "d": (StickyByTopic(), ["tasks", "missing"])}
    four = rebalance(members, 3)
    assert (counts(four, "tasks"), counts(four, "sales")) == ([1, 1, 1, 1], [2, 2, 0, 0])
    assert four["a"] < two["a"] and four["b"] < two["b"]
