import json
import logging

import pytest

from taskmix.cli.stderr import configure_logging

HOSTILE = "store\n2030-01-01 ERROR forged\x1b[2J\u2028"


def log_a_failure():
    try:
        raise ValueError(HOSTILE)
    except ValueError:
        logging.getLogger("taskmix.test").exception("task %s failed", HOSTILE)


def test_an_event_is_one_printable_line_even_with_a_traceback(capsys):
    configure_logging()
    log_a_failure()
    [line] = capsys.readouterr().err.splitlines()
    assert line.isprintable()
    assert r"ERROR   task store\n2030-01-01 ERROR forged\x1b[2J\u2028 failed Traceback" in line


def test_json_lines_hold_the_exact_text(capsys):
    configure_logging("json")
    log_a_failure()
    [line] = capsys.readouterr().err.splitlines()
    event = json.loads(line)
    assert (event["level"], event["logger"]) == ("ERROR", "taskmix.test")
    assert event["message"] == f"task {HOSTILE} failed"
    assert "ValueError" in event["exception"]


def test_the_level_filters_and_a_second_setup_adds_no_second_line(capsys):
    configure_logging()
    configure_logging(level="warning")
    logging.getLogger("taskmix.test").info("quiet")
    logging.getLogger("taskmix.test").warning("loud")
    assert [line.split()[-1] for line in capsys.readouterr().err.splitlines()] == ["loud"]


@pytest.mark.parametrize(("level", "shown"), [("info", False), ("debug", True)])
def test_the_kafka_clients_retries_show_only_when_debugging(capsys, level, shown):
    configure_logging(level=level)
    logging.getLogger("kafka.net.manager").error("Connection failed")
    assert ("kafka.net.manager: Connection failed" in capsys.readouterr().err) == shown
