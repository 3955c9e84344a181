"""This checkout takes over from the release, whose own code writes the topics and the state folder."""

import json

import pytest

from tests.integration.service.ledger import QUESTION, Audit, Ledger
from tests.integration.service.released import unpack_release
from tests.integration.service.serving import await_shares, until

SMALL = ("--k", 3, "--reservoir-tasks", 300, "--window-rows", 8, "--heavy-rows", 8)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))


def test_it_goes_on_from_the_topics_and_the_folder_that_the_release_wrote(fleet, connection, release):
    serve = fleet.start("all", *SMALL, "--refit-seconds", 0.5, fault=release).await_ready()
    with Ledger(connection.bootstrap, connection.prefix) as ledger:

        def ask_each():
            ids = {json.loads(r.value())["task_id"] for r in ledger.read("predictions")}
            asked = {"query": [[1.0, -1.0, 0.5]], "append": True}
            growing = sorted(name for name in ids if name.startswith("growing"))
            numbers = [ledger.send(asked | {"task_id": name}, headers=[QUESTION]) for name in growing]
            ledger.await_answers(numbers)
            return [ledger.reply(number) for number in numbers]

        ledger.send_traffic(1500)
        serve.await_metric("taskmix_trainer_tasks", ledger.labelled)
        serve.await_metric("taskmix_model_version", 1)
        assert serve.stop() == 0
        version = ledger.versions()[-1]
        old_worker = fleet.start("worker", *SMALL, fault=release)
        before = ask_each()
        assert old_worker.stop() == 0
        assert len(before) == 40 and max(reply["rows"] for reply in before) > 8  # some rows are folded

        new_worker = fleet.start("worker", *SMALL)
        for old, new in zip(before, ask_each(), strict=True):
            assert new.keys() >= old.keys()
            assert (new["rows"], new["component"]) == (old["rows"], old["component"])
            assert new["model_version"] == old["model_version"] == version
            assert new["prediction"] == pytest.approx(old["prediction"], abs=1e-6)
        assert new_worker.stop() == 0

        serve.start().await_log("Restored the checkpoint")
        with ledger.load(100):
            until(lambda: ledger.versions()[-1] > version, "a newer model")
        assert ledger.audit() == Audit()
        assert serve.await_metric("taskmix_trainer_tasks", ledger.labelled) == ledger.labelled
        versions = ledger.versions()
    assert versions == list(range(1, len(versions) + 1))
    assert "Skipped" not in serve.log and "Traceback" not in serve.log


def test_old_and_new_workers_share_a_group_and_hand_their_tasks_both_ways(fleet, ledger, release):
    trainer = fleet.start("trainer", *SMALL, "--refit-seconds", 2)
    with ledger.load(100):
        old = fleet.start("worker", *SMALL, fault=release)
        await_shares((old, 4))
        new = fleet.start("worker", *SMALL)
        await_shares((old, 2), (new, 2))
        old.await_metric("taskmix_model_version", 1)  # which the new trainer wrote
        assert new.stop() == 0
        await_shares((old, 4))
        new.start()
        await_shares((old, 2), (new, 2))
        assert old.stop() == 0
        await_shares((new, 4))
    assert ledger.audit() == Audit()
    assert trainer.await_metric("taskmix_trainer_tasks", ledger.labelled) == ledger.labelled
    assert not any(word in serve.log for serve in fleet.members for word in ("Skipped", "Traceback"))
