"""Runs refits in a child process, where they can't delay a prediction and can be ended if they hang.

Jobs and outcomes cross the child's standard input and output as msgpack, each after its length.
A sample's rows follow their job as they are, so that neither process needs a second copy of them.
"""

import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from queue import SimpleQueue
from typing import IO

from taskmix.state.errors import InputError
from taskmix.state.online.jobs import EventJob, Job, Outcome, Verdict
from taskmix.state.online.refit import refit
from taskmix.state.processes import keep_freed_memory, shun_extras
from taskmix.state.storage.formats import pack, unpack

LENGTH_BYTES, PIPE_BYTES = 8, 2**20
# On a busy machine, answering tasks comes before learning from them.
NICENESS = 10
# Larger arrays go back to the system when they are freed.
REUSED_BYTES = 2 * 2**20
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


class Refitter(AbstractContextManager["Refitter"]):
    """One job at a time. The child is kept between jobs, with its imports and compiled programs."""

    def __init__(self, deadline_seconds: float = 600) -> None:
        self._deadline_seconds = deadline_seconds
        self._child: subprocess.Popen[bytes] | None = None
        self._courier: threading.Thread | None = None
        self._outcomes: SimpleQueue[Outcome] = SimpleQueue()
        self._started_at = 0.0

    def __exit__(self, *details: object) -> None:
        self.close()

    def start(self, job: Job | EventJob) -> None:
        if self._child is None or self._child.poll() is not None:
            self.close()
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                bufsize=PIPE_BYTES,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=_ONE_THREAD | os.environ,
                # Ctrl-C is for the parent, which then ends the child. In a session of its own, Linux would
                # give the child its full share of the processor, however nice it is.
                process_group=0,
            )
        self._started_at, self._outcomes = time.monotonic(), SimpleQueue()
        if isinstance(job, EventJob):
            sent = [[pack((None, job))], []]
        else:
            sent = [[pack((replace(job, sample=replace(job.sample, table=[])), None))], job.sample.table]
        self._courier = threading.Thread(target=_ask, args=(self._child, sent, self._outcomes), daemon=True)
        self._courier.start()

    def poll(self) -> Outcome | None:
        """The job's outcome, once it has one. A crash or a missed deadline gives a failed one."""
        if self._courier is None:
            return None
        if not self._outcomes.empty():
            self._courier = None
            return self._outcomes.get()
        if (seconds := time.monotonic() - self._started_at) < self._deadline_seconds:
            return None
        self.close()
        return Outcome(Verdict.FAILED, f"it was ended after {seconds:.0f} s", seconds)

    def close(self) -> None:
        """End the child, and with it any job."""
        (child, self._child), (courier, self._courier) = (self._child, None), (self._courier, None)
        if child is None:
            return
        child.kill()
        if courier is not None:
            courier.join()
        with suppress(BrokenPipeError), child:  # closes its pipes, and waits for it
            pass
        child.wait()


def _ask(child: subprocess.Popen[bytes], sent: list[list[bytes]], outcomes: SimpleQueue[Outcome]) -> None:
    """The job is taken out of `sent`, so that its memory is free while the child works."""
    assert child.stdin is not None and child.stdout is not None
    try:
        while sent:
            _write(child.stdin, sent.pop(0))
        outcomes.put(unpack(_read(child.stdout), Outcome))
    except (OSError, EOFError, InputError):
        child.kill()
        outcomes.put(Outcome(Verdict.FAILED, f"its process ended with status {child.wait()}"))


def _write(pipe: IO[bytes], pieces: list[bytes]) -> None:
    pipe.write(sum(map(len, pieces)).to_bytes(LENGTH_BYTES))
    pipe.writelines(pieces)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    length = int.from_bytes(head := pipe.read(LENGTH_BYTES))
    if len(head) < LENGTH_BYTES or len(data := pipe.read(length)) < length:
        raise EOFError
    return data


def _serve() -> None:
    os.nice(NICENESS)
    shun_extras("pyarrow")
    keep_freed_memory(REUSED_BYTES)
    logging.disable()  # the outcome says what happened, and the parent logs it in its own format
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # a solver may print
    jobs: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    while True:
        _write(replies, [pack(refit(_job_in(jobs.get(), jobs.get())))])


def _job_in(data: bytes, table: bytes) -> Job | EventJob:
    of_tasks, of_events = unpack(data, tuple[Job | None, EventJob | None])
    if of_events:
        return of_events
    assert of_tasks is not None
    return replace(of_tasks, sample=replace(of_tasks.sample, table=[table]))


def _listen(jobs: SimpleQueue[bytes]) -> None:
    """Input ends when the parent does, however that died, and then so must we, even in a refit that hangs."""
    try:
        while True:
            jobs.put(_read(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve()
