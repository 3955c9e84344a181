import errno
import os

import pytest

from taskmix.state.errors import InputError
from taskmix.state.storage.checkpoint import read_checkpoint, write_checkpoint


def newest(folder):
    return max(folder.glob("*.checkpoint"))


def test_the_newest_is_read_and_two_are_kept_for_their_owner_alone(tmp_path):
    for number in range(12):
        write_checkpoint(tmp_path / "new", [number])
    assert read_checkpoint(tmp_path / "new", list[int]) == [11]
    assert [path.stat().st_mode & 0o777 for path in (tmp_path / "new").iterdir()] == [0o600, 0o600]


def test_a_file_cut_or_altered_anywhere_falls_back_to_the_one_before_and_says_so(tmp_path, caplog):
    write_checkpoint(tmp_path, [1])
    write_checkpoint(tmp_path, [2])
    path = newest(tmp_path)
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 3]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert read_checkpoint(tmp_path, list[int]) == [1]
    assert "damaged" in caplog.text


def test_a_damaged_file_does_not_push_out_the_good_one(tmp_path):
    write_checkpoint(tmp_path, [1])
    write_checkpoint(tmp_path, [2])
    newest(tmp_path).write_bytes(b"")
    read_checkpoint(tmp_path, list[int])
    write_checkpoint(tmp_path, [3])
    newest(tmp_path).write_bytes(b"")
    assert read_checkpoint(tmp_path, list[int]) == [1]


def test_without_a_good_file_there_is_no_state(tmp_path, caplog):
    assert read_checkpoint(tmp_path / "missing", list[int]) is None
    write_checkpoint(tmp_path, "of another type")
    assert read_checkpoint(tmp_path, list[int]) is None
    assert "rebuilding" in caplog.text


def test_a_full_disk_leaves_the_earlier_checkpoints_and_no_litter(tmp_path, monkeypatch):
    write_checkpoint(tmp_path, [1])

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_checkpoint(tmp_path, [2])
    assert read_checkpoint(tmp_path, list[int]) == [1]
    assert len(list(tmp_path.iterdir())) == 1


def test_a_newer_format_is_refused_and_left_alone(tmp_path, monkeypatch):
    write_checkpoint(tmp_path, [1], 99)
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        read_checkpoint(tmp_path, list[int])
    assert newest(tmp_path).exists()
