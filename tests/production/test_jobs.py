"""Job processes leave the processor to serving."""

import os
import sys

import pytest

from app.jobs.runner import NICENESS
from tests.support.api import ok

LOG = b"propensity,reward,target_t\n0.5,1,1\n0.5,0,0\n"


@pytest.mark.skipif(sys.platform != "linux", reason="reads each thread's priority as Linux has it")
@pytest.mark.parametrize(("chosen", "expected"), [(None, "1"), ("2", "2")])
def test_jobs_have_a_low_priority_and_one_blas_thread_unless_the_user_chose(
    make_service, monkeypatch, chosen, expected
):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    if chosen:
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", chosen)
    service = make_service(workers=1 if chosen else 2).start()
    ok(service.http.post("/evaluate", content=LOG))
    (job,) = service.jobs()
    for process in (job, *service.workers()):
        assert process.environ()["OPENBLAS_NUM_THREADS"] == expected
    assert job.parent().nice() == os.nice(0)
    priorities = {os.getpriority(os.PRIO_PROCESS, thread.id) for thread in job.threads()}
    assert priorities == {min(os.nice(0) + NICENESS, 19)}
