"""What a command tells its user while it works: logs, one line an event, and progress."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial

from taskmix.state.wording import one_line

log = logging.getLogger(__name__)

# Often enough to show that long work is alive, seldom enough to keep a log readable.
LINE_SECONDS = 10.0


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        level, message = record.levelname, record.getMessage()
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            event = {"time": when, "level": level, "logger": record.name, "message": message}
            return json.dumps(event | ({"exception": trace} if trace else {}))
        source = "" if record.name.startswith("taskmix") else f"{record.name}: "
        return one_line(f"{when} {level:<7} {source}{message} {trace}".rstrip())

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


class Progress:
    """How far one piece of work has come: a bar in a terminal, and an occasional line anywhere else."""

    def __init__(self, description: str, total: float | None, draw: Callable[..., None] | None) -> None:
        self._description, self._done, self._total = description, 0.0, total
        self._draw, self._line_due = draw, time.monotonic() + LINE_SECONDS

    def update(self, done: float, total: float | None = None) -> None:
        """Say how much is done, and of how much if that was not known at the start."""
        self._done, self._total = done, total or self._total
        self.describe(self._description)

    def describe(self, description: str) -> None:
        """Name the step that the work has reached."""
        self._description = description
        if self._draw:
            self._draw(description=description, completed=self._done, total=self._total)
        elif time.monotonic() >= self._line_due:
            self._line_due = time.monotonic() + LINE_SECONDS
            log.info("%s%s", description, f": {self._done / self._total:.0%}" if self._total else "")


@contextmanager
def progress(description: str, total: float | None = None, *, prints: bool = False) -> Iterator[Progress]:
    """Show progress while the block runs.

    Work that `prints` results as it goes gets no bar when they go to the terminal too.
    """
    if not sys.stderr.isatty() or (prints and sys.stdout.isatty()):
        yield Progress(description, total, None)
        return
    from rich import progress as bars
    from rich.console import Console

    label = bars.TextColumn("{task.description}", markup=False)
    columns = label, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        yield Progress(description, total, partial(bar.update, bar.add_task(description, total=total)))
