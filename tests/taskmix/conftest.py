"""Runs a command in this process, through the real entry point."""

import logging
import sys
from typing import NamedTuple

import pytest

from taskmix.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capfd, monkeypatch, tmp_path):
    """A function from a command's arguments to its outcome. It runs in `tmp_path`."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["taskmix", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            main()
        return Outcome(exit.value.code, *capfd.readouterr())

    monkeypatch.chdir(tmp_path)
    loggers = [logging.getLogger(name) for name in (None, "taskmix")]
    before = [(logger.level, list(logger.handlers)) for logger in loggers]
    yield run
    logging.captureWarnings(False)
    for logger, (level, handlers) in zip(loggers, before, strict=True):
        logger.setLevel(level)
        logger.handlers = handlers
