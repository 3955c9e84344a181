import logging
import shutil

from taskmix.state.errors import Unreachable
from taskmix.stream.kafka.service.process import Outage, identity


def name_in(folder):
    with identity(folder, "worker") as name:
        return name


def test_a_successor_has_the_same_name_and_a_neighbour_another(tmp_path):
    with identity(tmp_path, "worker") as first:
        second = name_in(tmp_path)
        assert second != first
        assert name_in(tmp_path) == second
    assert name_in(tmp_path) == first


def test_a_copy_of_the_folder_makes_no_twin(tmp_path):
    original = name_in(tmp_path / "original")
    assert name_in(shutil.copytree(tmp_path / "original", tmp_path / "copy")) != original


def test_a_folder_that_cannot_be_written_costs_a_warning_and_no_more(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert name_in(tmp_path / "file") != name_in(tmp_path / "file")
    assert "Give a writable --state-dir" in caplog.text


def test_an_outage_is_told_once_though_one_loop_fails_after_the_other_is_back(caplog):
    caplog.set_level(logging.INFO)
    outage, error = Outage(), Unreachable("away")
    outage.end("worker", "kafka:1")
    for _ in range(2):
        outage.begin("worker", error)
        outage.begin("trainer", error)
        outage.end("worker", "kafka:1")
        outage.begin("trainer", error)
        outage.end("trainer", "kafka:1")
    assert caplog.messages == ["away. Retrying until it answers", "Connected to Kafka at kafka:1"] * 2
