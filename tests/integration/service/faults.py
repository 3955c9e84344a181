"""Ways to break the service. Most are programs, to be given to `Serve.start` as its `fault`."""

import os

from kafka import OffsetAndMetadata, TopicPartition
from kafka.admin import ConfigResource
from kafka.errors import NoError

from taskmix.stream.kafka.cluster import asking
from tests.integration.service.serving import until

_AROUND = """
import os, signal, time
import {module} as module
original, calls = module.{name}, 0
def replacement(*args, **options):
    global calls
    calls += 1
    if calls >= {call} and ({when}):
        {before}
    result = original(*args, **options)
    if calls >= {call} and ({when}):
        {after}
    return result
module.{name} = replacement
"""

KILL = "os.kill(os.getpid(), signal.SIGKILL)"
FREEZE = "calls = -10**9; os.write(2, b'freezing\\n'); os.kill(os.getpid(), signal.SIGSTOP)"  # once


def around(module, name, *, before="pass", after="pass", call=1, when="True"):
    """Run a statement before or after a function, from its `call`th call on."""
    return _AROUND.format(module=module, name=name, before=before, after=after, call=call, when=when)


def in_transaction(step, action, call=3):
    """Once the records are "written", the "offsets" are sent too, or all is "committed"."""
    producing = "taskmix.stream.kafka.compat.producing"
    if step == "offsets":
        return around(
            "kafka.producer.transaction_manager", "TransactionManager.begin_commit", before=action, call=call
        )
    return around(producing, {"written": "confirm", "committed": "commit"}[step], after=action, call=call)


def in_checkpoint(action, call=2):
    """When its bytes are written, and before it takes the place of the last."""
    return around("os", "fsync", before=action, call=call)


def full_disk(switch):
    """While the file `switch` exists."""
    return around(
        "os", "fsync", before="raise OSError(28, os.strerror(28))", when=f"os.path.exists({str(switch)!r})"
    )


def in_refit(orders):
    """Each estimate ends by running the Python in the file `orders`, which may change its `result`."""
    folder = orders.parent / "site"
    folder.mkdir()
    orders.write_text("")
    obey = f"exec(open({str(orders)!r}).read())"
    (folder / "sitecustomize.py").write_text(
        around("taskmix.state.estimation.pipeline", "estimate", after=obey)
    )
    return first_on_path(folder)


def first_on_path(folder):
    """Also in the child process that refits."""
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    return f"import os, sys; sys.path.insert(0, {str(folder)!r}); os.environ['PYTHONPATH'] = {path!r}"


def expire(connection, topic):
    """Delete all of a topic's records, as retention would."""
    with connection.admin() as admin:
        [described] = admin.describe_topics([connection.topic(topic)])
        admin.delete_records(
            {TopicPartition(described["name"], p): -1 for p in range(len(described["partitions"]))}
        )


def configure(connection, topic, settings):
    name = connection.topic(topic)
    with asking(connection) as cluster:
        cluster.admin.alter_configs([ConfigResource("topic", name, settings)])
        until(lambda: settings.items() <= cluster.configs([name])[name].items(), "the new settings")


def empty(connection, topic):
    """A compacted topic. Kafka deletes records only under the policy `delete`."""
    configure(connection, topic, {"cleanup.policy": "compact,delete"})
    expire(connection, topic)
    configure(connection, topic, {"cleanup.policy": "compact"})


def create(connection, topic, partitions):
    with connection.admin() as admin:
        admin.create_topics({connection.topic(topic): {"num_partitions": partitions}}, wait_for_metadata=True)


def delete(connection, topic):
    with connection.admin() as admin:
        admin.delete_topics([connection.topic(topic)])


def make_again(connection, topic, partitions):
    delete(connection, topic)
    create(connection, topic, partitions)


def rewind(connection, only=None):
    """Reset the stopped workers' offsets to the start, of all their topics or of one."""
    with connection.admin() as admin:
        committed = admin.list_group_offsets(connection.prefix)[connection.prefix]
        starts = {tp: OffsetAndMetadata(0, "", -1) for tp in committed if only in (None, tp.topic)}
        errors = admin.alter_group_offsets(connection.prefix, starts)
    assert starts and set(errors.values()) == {NoError}
