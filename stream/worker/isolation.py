"""Keeps one task that breaks the predictor from taking the others with it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

from ..wire.refusals import Reason, Refusal

log = logging.getLogger(__name__)
T = TypeVar("T")


def isolated(
    count: int, attempt: Callable[[int, int], tuple[int, T]], give_up: Callable[[int, Refusal], None]
) -> Iterator[T]:
    """Results for all of `count` tasks, in order. A run that raises is halved until the culprit stands alone.

    `attempt(start, stop)` returns how far it got, and its result.
    """
    start, size = 0, count
    while start < count:
        size = min(size, count - start)
        try:
            start, result = attempt(start, start + size)
        except Exception as error:
            if size == 1:
                give_up(start, our_fault(error))
                start += 1
            size = max(size // 2, 1)
        else:
            size = min(2 * size, count)
            yield result


def our_fault(error: Exception) -> Refusal:
    log.error("A task could not be answered: %r", error)
    return Refusal(Reason.INTERNAL, f"the task could not be answered ({error!r}): report this as a bug")
