"""Brokers with more to them than `taskmix broker` has: further listeners, and fellow nodes."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from taskmix.broker.node import HOST, Broker, free_port


class ListeningBroker(Broker):
    """`listeners` maps the name of each further listener to its security protocol."""

    def __init__(self, listeners, properties):
        super().__init__(properties=properties)
        self._addresses = {name: f"{HOST}:{free_port()}" for name in listeners}
        for key in ("listeners", "advertised.listeners"):
            self.properties[key] += "".join(f",{name}://{at}" for name, at in self._addresses.items())
        self.properties["listener.security.protocol.map"] += "".join(
            f",{a}:{b}" for a, b in listeners.items()
        )

    def address(self, listener):
        return self._addresses.get(listener, self.bootstrap)


@contextmanager
def three_nodes():
    """Of one throwaway cluster. Each is a broker and a controller, so they can lose one."""
    nodes = [Broker() for _ in range(3)]
    shared = {
        "controller.quorum.voters": ",".join(f"{n}@{node.controller}" for n, node in enumerate(nodes, 1)),
        "offsets.topic.replication.factor": 3,
        "transaction.state.log.replication.factor": 3,
        "transaction.state.log.min.isr": 2,
    }
    with ExitStack() as stack:
        for number, node in enumerate(nodes, 1):
            stack.push(node)
            node.properties |= shared | {"node.id": number}
            node.format_arguments = nodes[0].format_arguments
        with ThreadPoolExecutor() as pool:  # none is ready until most of them run
            list(pool.map(Broker.start, nodes))
        yield nodes
