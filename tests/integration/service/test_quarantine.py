"""An operator meets corrupted tasks that became a kind, with the commands alone."""

import json
import re
import uuid

import pytest

from taskmix.simulation.world import World
from taskmix.state.errors import InputError
from taskmix.stream.kafka.client.client import Client
from taskmix.stream.kafka.connection import Connection
from tests.integration.commands import place, run
from tests.integration.service.serving import Fleet, until
from tests.stream.working import messages_of


def test_a_kind_is_announced_quarantined_across_a_lost_folder_and_released(broker, tmp_path):
    connection, world = Connection(broker.bootstrap, f"test-{uuid.uuid4().hex[:12]}"), World(6, 2, noise=0.3)
    environment, flags = place(connection), ["--partitions", 1, "--spread", "none", "--refit-seconds", 1]

    def send(count, name):
        """The replies to the corrupted tasks, by id."""
        sample = world.draw([14] * count, attack="shuffle", alpha=0.15)
        tasks = messages_of(sample, name)
        replies = {reply["task_id"]: reply for reply in client.predictions(client.send(tasks), timeout=120)}
        return {
            task["task_id"]: replies[task["task_id"]]
            for task, bad in zip(tasks, sample.corrupted, strict=True)
            if bad
        }

    def latest():
        return json.loads(run(environment, "models", "--json").stdout.splitlines()[-1])

    def outlier_share(name):
        worker.await_metric("taskmix_model_version", latest()["version"])
        replies = send(200, name).values()
        return sum(reply["outlier"] > 0.5 for reply in replies) / len(replies)

    with Fleet(connection.bootstrap, connection.prefix, tmp_path) as fleet:
        worker, trainer = fleet.start("worker", *flags), fleet.start("trainer", *flags)
        worker.await_ready()
        with Client(connection.bootstrap, prefix=connection.prefix) as client:
            corrupted = send(500, "a")
            until(
                lambda: trainer.metric("taskmix_model_version") and latest()["tasks"] == 500, "a full refit"
            )
            [kind] = latest()["unexplained"]
            named = re.findall("'(.+?)'", trainer.await_log(f"Kind {kind} is unexplained.*")[0])
            assert len(named) == 5 and set(named) <= set(corrupted)
            assert trainer.metric("taskmix_new_components_total") >= 3
            assert outlier_share("b") < 0.1
            assert worker.await_metric("taskmix_unexplained_tasks_total", 20)
            assert worker.metric("taskmix_model_component_unexplained", component=str(kind)) == 1
            screen = run(environment, "status", "--seconds", 0.01).stdout
            assert "more are unexplained" in screen and f"taskmix quarantine {kind}" in screen

            with pytest.raises(InputError, match="no kind 99"):
                run(environment, "quarantine", 99)
            assert "is in quarantine" in run(environment, "quarantine", kind).stdout
            assert outlier_share("c") > 0.9
            assert worker.metric("taskmix_model_quarantined_components") == 1

            trainer.stop()
            trainer = fleet.start("trainer", *flags)  # with an empty folder
            trainer.await_metric("taskmix_refits_total", 1, outcome="published")
            assert (latest()["kinds"], latest()["quarantined"]) == (2, [kind])
            assert f"quarantined: {kind}" in run(environment, "models").stdout
            assert "in quarantine" in run(environment, "status", "--seconds", 0.01).stdout

            assert "out of quarantine" in run(environment, "quarantine", kind, "--release").stdout
            assert outlier_share("d") < 0.1
            assert (latest()["unexplained"], trainer.metric("taskmix_new_components_total")) == ([kind], 0)
