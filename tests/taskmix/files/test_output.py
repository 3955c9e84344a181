import codecs
import gzip
import io
import os

import pytest

from taskmix.files.output import check_output, inert, write_atomically, write_rows
from taskmix.state.errors import InputError


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), write_atomically(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_rewritten_file_keeps_its_permissions_and_its_links(tmp_path):
    (path := tmp_path / "out").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    with write_atomically(link) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o600, True)


@pytest.mark.parametrize(
    ("out", "message"), [("link", "also an input"), (".", "is a folder"), ("no/out", "does not exist")]
)
def test_an_output_that_would_fail_or_do_harm_is_refused(out, message, tmp_path):
    (tmp_path / "in").touch()
    (tmp_path / "link").symlink_to(tmp_path / "in")
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / out, tmp_path / "in")


@pytest.mark.parametrize(
    ("cell", "written"),
    [
        ("=1+1", "'=1+1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("-2+cmd|x", "'-2+cmd|x"),
        (" +A1", "' +A1"),
        ("a;=1+1", "a;'=1+1"),
        ("a\n=1", "a\n'=1"),
        ("-1,5", "-1,5"),
        ("-1e-3", "-1e-3"),
        (-2.5, -2.5),
        ("a-b = c", "a-b = c"),
    ],
)
def test_formulas_are_disarmed_and_numbers_are_not(cell, written):
    assert inert(cell) == written


@pytest.mark.parametrize(("text", "mark"), [("plain", b""), ("Zürich", codecs.BOM_UTF8)])
def test_only_a_table_that_needs_one_gets_a_byte_order_mark(text, mark):
    write_rows(file := io.BytesIO(), [["a", "b"], [text, 1.5]])
    assert file.getvalue() == mark + f"a,b\r\n{text},1.5\r\n".encode()


def test_a_file_named_gz_is_gzipped_with_no_time_or_name_inside(tmp_path):
    with write_atomically(path := tmp_path / "out.jsonl.gz") as file:
        file.write(b"text")
    assert gzip.decompress(path.read_bytes()) == b"text"
    assert path.read_bytes()[3:8] == bytes(5)  # the header's flags and time


def test_a_folder_that_cannot_be_written_to_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # a mode would not stop root
    with pytest.raises(InputError, match="its folder can't be written to"):
        check_output(tmp_path / "model.json")
    check_output(os.devnull)
