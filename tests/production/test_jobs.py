"""Job processes leave the processor to serving, and no way in which one ends holds a slot."""

import gzip
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

from app.runtime.job_runner import NICENESS
from tests.support.api import ok, problem
from tests.support.processes import wait_until_gone
from tests.support.servers import eventually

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


@pytest.mark.slow
def test_a_job_that_dies_or_is_abandoned_frees_its_slot(make_service):
    service = make_service(max_evaluations=1, stall_seconds=1).start()
    long_log = gzip.compress(LOG) + gzip.compress(b"0.5,1,1\n" * 1_000_000) * 2000

    def is_free():
        return service.http.post("/evaluate", content=LOG).is_success

    def working_job():
        def reads_upload(job):
            with suppress(psutil.Error):
                return any(str(service.data_dir) in file.path for file in job.open_files())
            return False

        return eventually(lambda: next(filter(reads_upload, service.jobs()), None), seconds=60)

    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(service.http.post, "/evaluate", content=long_log)
        working_job().kill()
        problem(answer.result(), 503, "job_died")
    eventually(is_free, seconds=60)
    eventually(lambda: not service.temporary_files())

    with service.begin("POST", "/evaluate", body=long_log):
        abandoned = working_job()
    wait_until_gone([abandoned])
    eventually(is_free, seconds=60)

    # An export that nobody reads is broken off, and cannot pass for a whole one.
    slot = service.slot(window=0.001)
    for batch in range(50):
        slot.act_batch({"event_id": f"{batch}-{n:0>500}"} for n in range(1000))
    with service.begin("GET", f"{slot.path}/log") as unread:
        assert unread.recv(12, socket.MSG_PEEK | socket.MSG_WAITALL).endswith(b"200")
        eventually(is_free, seconds=60)
        received = b"".join(iter(lambda: unread.recv(1 << 20), b""))
    assert not received.endswith(b"\r\n0\r\n\r\n")
    eventually(lambda: not service.temporary_files())
