"""Logs on stderr: one line an event, as text or JSON."""

from __future__ import annotations

import json
import logging
import sys
from datetime import UTC, datetime

from taskmix.state.wording import one_line


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        level, message = record.levelname, record.getMessage()
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            event = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(event | ({"exception": trace} if trace else {}))
        source = "" if record.name.startswith("taskmix") else f"{record.name}: "
        return one_line(f"{time} {level:<7} {source}{message} {trace}".rstrip())

    def emit(self, record: logging.LogRecord) -> None:
        try:
            # Looked up each time, because a progress bar replaces stderr while it is drawn.
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


def configure_logging(log_format: str = "text", level: str = "info") -> None:
    """kafka-python is heard only at level debug: it logs each retry as an error. We report the outcome."""
    root, handler = logging.getLogger(), _Handler(as_json=log_format == "json")
    root.handlers = [other for other in root.handlers if not isinstance(other, _Handler)] + [handler]
    threshold = logging.getLevelNamesMapping()[level.upper()]
    root.setLevel(max(threshold, logging.WARNING))
    logging.getLogger("taskmix").setLevel(threshold)
    logging.getLogger("kafka").setLevel(logging.INFO if level == "debug" else logging.CRITICAL)
    logging.captureWarnings(True)
