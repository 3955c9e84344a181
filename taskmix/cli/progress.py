"""Progress on stderr: a bar in a terminal, and an occasional line anywhere else."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

log = logging.getLogger(__name__)

# Often enough to show that long work is alive, seldom enough to keep a log readable.
LINE_SECONDS = 10.0


class Progress:
    """How far one piece of work has come."""

    def __init__(self, description: str, total: float | None, bar: rich.progress.Progress | None) -> None:
        self._description, self._done, self._total = description, 0.0, total
        self._bar = bar
        self._line_due = time.monotonic() + LINE_SECONDS
        if bar is not None:
            bar.add_task(description, total=total)

    def update(self, done: float, total: float | None = None) -> None:
        """Say how much is done, and of how much if that was not known at the start."""
        self._done, self._total = done, total or self._total
        self._show()

    def describe(self, description: str) -> None:
        """Name the step that the work has reached."""
        self._description = description
        self._show()

    def _show(self) -> None:
        if self._bar is not None:
            task = self._bar.task_ids[0]
            self._bar.update(task, description=self._description, completed=self._done, total=self._total)
        elif time.monotonic() >= self._line_due:
            self._line_due = time.monotonic() + LINE_SECONDS
            log.info("%s%s", self._description, f": {self._done / self._total:.0%}" if self._total else "")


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

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        yield Progress(description, total, bar)
