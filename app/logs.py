"""Logs on stderr: one line an event, as text or JSON."""

from __future__ import annotations

import json
import logging
import re
import sys
from datetime import UTC, datetime

# kafka-python logs every retry of every connection as an error, and we report the outcome ourselves. What it
# logs from these is of no other kind.
_RETRY_LOGGERS = ("kafka.net", "kafka.cluster")
REPEAT_SECONDS = 60  # its other warnings appear at most this often, for each place in its code

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def one_line(text: str) -> str:
    """With line breaks and terminal escapes spelled out, so that no text can forge a line or move a cursor."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        event = {
            "time": time,
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            event["exception"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(event)
        source = "" if record.name.startswith("taskmix") else f"{record.name}: "
        line = f"{time} {record.levelname:<7} {source}{event['message']} {event.get('exception', '')}"
        return one_line(line.rstrip())


class _Handler(logging.Handler):
    def __init__(self, quiet_kafka: bool) -> None:
        super().__init__()
        self._quiet_kafka = quiet_kafka
        self._last_seen: dict[tuple[str, int], float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if self._quiet_kafka and record.name.startswith("kafka.") and self._is_noise(record):
            return
        try:
            # Looked up each time, because a progress bar replaces stderr while it is drawn.
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)

    def _is_noise(self, record: logging.LogRecord) -> bool:
        place = (record.pathname, record.lineno)
        if record.name.startswith(_RETRY_LOGGERS):
            return True
        if record.created - self._last_seen.get(place, 0) < REPEAT_SECONDS:
            return True
        self._last_seen[place] = record.created
        return False


def configure_logging(log_format: str = "text", level: str = "info") -> None:
    """At level debug, kafka-python says all that it has from its level info up."""
    handler = _Handler(quiet_kafka=level != "debug")
    handler.setFormatter(_Formatter(as_json=log_format == "json"))
    root = logging.getLogger()
    root.handlers = [other for other in root.handlers if not isinstance(other, _Handler)] + [handler]
    threshold = logging.getLevelNamesMapping()[level.upper()]
    root.setLevel(max(threshold, logging.WARNING))
    logging.getLogger("taskmix").setLevel(threshold)
    logging.getLogger("kafka").setLevel(logging.INFO if level == "debug" else logging.NOTSET)
    logging.captureWarnings(True)
