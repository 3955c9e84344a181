"""A backfill, late labels, an audit and an erasure, on Kafka and through the commands."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas as pd
import pytest

from taskmix.state.errors import InputError
from taskmix.stream.kafka.client.orders import await_workers
from taskmix.stream.records.topics import Topic
from tests.integration.commands import DEADLINE_SECONDS, place, run
from tests.integration.service.faults import KILL, create, in_checkpoint, in_transaction
from tests.integration.service.ledger import ROLES, Audit, Ledger
from tests.integration.service.serving import until
from tests.integration.test_tutorial import in_another_terminal
from tests.stream.sales import NOISE, sales, unlabelled

PAGE = (Path(__file__).parents[3] / "docs/how-to/first-month.md").read_text("utf-8")


@pytest.fixture
def ledger(connection):
    create(connection, source := f"orders-{connection.prefix}", 3)
    with Ledger(connection.bootstrap, connection.prefix, source=source) as ledger:
        yield ledger


@pytest.fixture
def flags(ledger):
    return "--source", ledger.source, *ROLES, "--event-id", "order"


def orders(count):
    return [event | {"order": f"a{n}"} for n, event in enumerate(sales(count))]


def label_of(event):
    return {name: event[name] for name in ("store", "order", "units")}


def write(path, events):
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    return path


def test_the_guide_works_as_written(connection, ledger, tmp_path):
    events = [
        {("region" if name == "brand" else name): value for name, value in event.items() if name != "promo"}
        | {"sold_at": str(pd.Timestamp("2026-03-02") + pd.Timedelta(hours=n)), "order": f"a{n - 1476}"}
        for n, event in enumerate(sales(1700))
    ]
    write(tmp_path / "history.jsonl", events[:1500])
    for event in events[1400:1500]:
        ledger.send_event(event, timestamp=int(1000 * (time.time() - 2 * 86_400)))
    ledger.flush()
    paths = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | place(connection) | {"PATH": paths, "TASKMIX_METRICS_PORT": "0"}
    where, printed = {"cwd": tmp_path, "env": environment, "text": True}, []

    def shell(line):
        printed.append(subprocess.check_output(["sh", "-ec", line], timeout=2 * DEADLINE_SECONDS, **where))

    def trade(some):
        numbers = [ledger.send_event(unlabelled(one)) for one in some]
        ledger.await_answers([*numbers, *(ledger.send_event(label_of(one)) for one in some)])
        return numbers

    def has_worker(prefix):
        command = ["taskmix", "status", "--json", "--seconds", "0.01", "--prefix", prefix]
        return re.search(
            '"workers": 1, "trainers": 1', subprocess.run(command, capture_output=True, **where).stdout
        )

    with ExitStack() as terminals:
        page = PAGE.replace("--source sales", f"--source {ledger.source}")
        for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
            if line.startswith("taskmix serve"):
                terminals.enter_context(in_another_terminal(line, **where))
                until(
                    lambda line=line: has_worker("candidate" if "candidate" in line else connection.prefix),
                    "serve",
                )
                continue
            shell(line)
            if line.endswith("--learn-only"):
                assert ledger.read("predictions") == []
                numbers = trade(events[1490:1600])
            elif "--learn-only" in line:
                numbers += trade(events[1600:])
                assert await_workers(replace(connection, prefix="candidate"), 60, print, ledger.source)
            elif line.startswith("taskmix forget"):
                number = ledger.send_event({"store": 17, "sold_at": "2026-06-01"})
                ledger.await_answers([number])
                printed.append(ledger.reply(number)["rows"])
        shell("taskmix accuracy --json")

    backfill, _, watched, audit, _, compared, one, fewer, whole, none, figures = printed
    assert "The workers have learned the backfill, and model version" in backfill
    assert set(json.loads(watched)["explanation"]["parts"]) >= {"base", "task", "price", "region"}
    assert all(name in audit for name in ("acme", "bolt", "core", "last value"))
    assert float(compared.splitlines()[1].split()[-1]) > 1.05
    assert ("1 event of 1 task" in one, "Erased 1 task" in whole, fewer, none) == (True, True, 84, 0)
    served, labels = (
        [ledger.reply(number)["prediction"] for number in numbers],
        [one["units"] for one in events[1490:]],
    )
    labels[27] = 36
    overall = json.loads(figures)["overall"]
    assert (overall["events"], overall["rmse"]) == (
        210,
        pytest.approx(np.sqrt(np.mean(np.subtract(served, labels) ** 2))),
    )
    assert np.median(np.abs(np.subtract(served, labels))) < 2 * NOISE


def test_labels_wait_for_their_events_in_a_backlog_and_through_a_kill(fleet, ledger, connection, flags):
    events = orders(1500)
    for event in events:
        ledger.send_event(label_of(event) | {"sent": 1}, partition=0)
    lonely = ledger.send(
        json.dumps(label_of(events[0]) | {"order": "never"}), good=False, topic=ledger.source
    )
    ledger.flush()
    flags = *flags, "--time", "at", "--label-wait-seconds", 3
    other = ledger.producer(**{"transactional.id": connection.prefix + "-slow"})
    other.init_transactions()
    other.begin_transaction()
    for at, event in enumerate(events):  # which no worker can read yet
        ledger.send_event(unlabelled(event) | {"at": at}, partition=1, producer=other)
    other.flush()
    worker = fleet.start("worker", *flags)
    worker.await_metric("taskmix_early_labels", 1501)
    worker.kill()
    worker.start().await_metric("taskmix_early_labels", 1501)
    time.sleep(6)
    assert worker.metric("taskmix_dead_letters_total") == 0
    other.commit_transaction()
    ledger.await_answers([lonely])
    assert dict(ledger.outputs[lonely][0].headers())["reason"] == b"unknown_event"
    assert ledger.audit() == Audit()
    assert worker.metric("taskmix_events_total", outcome="learned") == 1500


def test_an_erasure_survives_kills_and_leaves_no_trace_in_any_folder(fleet, ledger, connection, flags):
    events = [event | {"store": f"patient-{event['store']}-x"} for event in orders(400)]
    worker, spare = (
        fleet.start("worker", *flags),
        fleet.start("trainer", *flags[2:], "--checkpoint-seconds", 0.1),
    )
    api = fleet.start("api", *flags[2:], "--http-port", 0).await_ready()
    ledger.await_answers(list(map(ledger.send_event, events)))
    until(lambda: len(ledger.traces("patient-7-x", spare.state_dir)) > 2, "checkpoints")
    spare.await_metric("taskmix_model_version", 1)
    assert spare.stop() == 0
    trainer = fleet.start("trainer", *flags[2:], "--checkpoint-seconds", 0.1)
    trainer.await_metric("taskmix_trainer_tasks", 400)
    spare.start().await_log("stands by")
    assert (worker.stop(), trainer.metric("taskmix_trainer_active")) == (0, 1)
    worker.start(in_transaction("written", KILL, call=1))
    command = [sys.executable, "-m", "taskmix", "forget", "patient-7-x"]
    with subprocess.Popen(
        command, env=os.environ | place(connection), stdout=subprocess.PIPE, text=True
    ) as process:
        assert worker.wait() == -signal.SIGKILL
        worker.start()
        assert "Erased 1 task" in process.communicate(timeout=DEADLINE_SECONDS)[0]
    assert ledger.traces("patient-7-x", trainer.state_dir) == []
    assert ledger.traces("patient-8-x", trainer.state_dir)
    until(lambda: not ledger.traces("patient-7-x", spare.state_dir), "the spare trainer")
    url = api.await_log(r"(http://\S+)/v1/predict")[1]
    until(lambda: status_of(f"{url}/v1/tasks/patient-7-x") == 404, "the replica")
    assert status_of(f"{url}/v1/tasks/patient-8-x") == 200

    assert (spare.stop(), trainer.stop()) == (0, 0)
    trainer.start(in_checkpoint(KILL, call=2))
    with subprocess.Popen([*command[:-1], "patient-8-x"], env=os.environ | place(connection)) as process:
        assert trainer.wait() == -signal.SIGKILL
        trainer.start()
        assert process.wait(DEADLINE_SECONDS) == 0
    assert ledger.traces("patient-8-x", trainer.state_dir) == []
    worker.kill()
    worker.start()
    numbers = [ledger.send_event({"store": f"patient-{n}-x"}) for n in (7, 8, 9)]
    ledger.await_answers(numbers)
    assert [ledger.reply(number)["rows"] for number in numbers] == [0, 0, 20]
    told = run(place(connection), "forget", "patient-9-x", "patient-9x")
    assert "No worker held 'patient-9x':" in told.stderr and "Erased 1 task " in told.stdout


def status_of(url):
    try:
        return build_opener(ProxyHandler({})).open(url, timeout=DEADLINE_SECONDS).status
    except HTTPError as error:
        return error.code


def test_latest_is_fixed_at_the_first_start_and_a_backfill_counts_once(
    fleet, ledger, connection, flags, tmp_path
):
    events = sales(300)
    for event in events:
        ledger.send_event(event)
    ledger.flush()
    worker = fleet.start("worker", *flags, "--start-at", "latest")
    worker.await_log("This first start reads")
    worker.kill()
    later = [ledger.send_event(event) for event in sales(20, seed=1)]
    ledger.flush()
    worker.start()
    ledger.await_answers(later)
    for _ in range(2):
        sent = run(
            place(connection), "send", write(tmp_path / "history.jsonl", events), "--events", "--learn-only"
        )
        assert "The workers have learned the backfill, and no trainer" in sent.stdout
    ledger.await_answers([asked := ledger.send_event({"store": 3})])
    assert (ledger.reply(asked)["rows"], len(ledger.read(Topic.PREDICTIONS))) == (16, 21)

    backfill = partial(run, place(connection), "send", "--events", "--learn-only")
    assert "target" not in sent.stderr
    told = backfill(write(tmp_path / "other.jsonl", [{"store": 3, "sold": 5}, {"shop": 3}]))
    assert "No event has the service's target 'units'" in told.stderr and "but for 1 dead" in told.stdout
    with pytest.raises(InputError, match="every event of the backfill became a dead letter"):
        backfill(write(tmp_path / "bad.jsonl", [{"store": 3, "units": "many"}]))


def test_other_features_are_honoured_at_once_and_another_task_or_target_is_refused(fleet, ledger, flags):
    serve = fleet.start("all", *flags).await_ready()
    ledger.await_answers(list(map(ledger.send_event, orders(300))))
    serve.await_log("The features are.*'price'")
    assert serve.stop() == 0
    for role, old, new in (
        ("worker", "store", "brand"),
        ("trainer", "units", "price"),
        ("all", "order", "promo"),
    ):
        other = fleet.start(role, *(new if word == old else word for word in flags))
        assert other.wait() == 2
        assert f"was learned with {old!r}" in other.log and "--prefix" in other.log
    serve.flags += ["--features", "brand"]
    serve.start().await_log(r"The features are 'brand' \(text\)\n")
