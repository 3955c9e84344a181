import shutil

from taskmix.stream.kafka.service.process import identity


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
