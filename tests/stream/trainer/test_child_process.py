import signal
import time

import numpy as np
import pytest

from taskmix.state.online.jobs import Verdict
from taskmix.state.online.refit import refit
from taskmix.stream.trainer.child_process import Refitter
from tests.stream.topics import Topics, small_world


@pytest.fixture(scope="module")
def job():
    topics = Topics(initial=small_world().model())
    topics.commit(small_world().draw([5] * 100).tasks)
    return topics.job()


def outcome_of(refitter):
    deadline = time.monotonic() + 120
    while (outcome := refitter.poll()) is None:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert refitter._courier is None
    return outcome


def test_a_crash_is_a_failure_and_the_next_job_gives_what_it_would_here(job):
    with Refitter() as refitter:
        refitter.start(job)
        refitter._child.kill()
        crashed = outcome_of(refitter)
        assert (crashed.verdict, crashed.reason) == (Verdict.FAILED, "its process ended with status -9")
        refitter.start(job)
        assert refitter._courier is not None
        outcome, child = outcome_of(refitter), refitter._child
    assert np.allclose(outcome.model.coefficients, refit(job).model.coefficients)
    assert outcome.training.stages
    assert child.poll() is not None


def test_a_refit_that_hangs_is_ended_at_its_deadline(job):
    with Refitter(deadline_seconds=0.2) as refitter:
        refitter.start(job)
        child = refitter._child
        child.send_signal(signal.SIGSTOP)
        assert outcome_of(refitter).verdict is Verdict.FAILED
        assert child.poll() is not None


def test_the_child_ends_by_itself_when_its_parent_is_gone(job):
    with Refitter() as refitter:
        refitter.start(job)
        outcome_of(refitter)
        refitter._child.stdin.close()
        assert refitter._child.wait(60) == 0
