"""Uploads are spooled, read by one reader on every route, and leave nothing behind."""

import gzip
import socket
import time
from contextlib import contextmanager, suppress

import numpy as np
import polars as pl
import psutil
import pytest

from app.api.uploads import BYTES_PER_WRITE
from app.launch import ServiceProcess
from tests.support.api import ok, problem
from tests.support.files import WRITERS, as_csv, as_parquet
from tests.support.servers import eventually

HEADER, ROW = b"action,propensity,reward,target_t\n", b"a,0.5,1,0.25\n"
ESTIMATES = [{"user": "é", "item": a, "estimate": e} for a, e in (("07", 0.75), ("7", 0.25))]
PAST = [
    {"user": "é", "item": item, "pscore": 0.5, "click": click}
    for item, click in (("07", 1), ("07", 1), ("07", 0), ("7", 1), ("7", 0), ("7", 0)) * 10
]
SAVERS = WRITERS | {
    "European Excel": lambda rows: (
        f"Export\n\n{as_csv(rows, delimiter=';').decode().replace('.', ',')}".encode("utf-16")
    ),
    "packed": lambda rows: gzip.compress(as_csv(rows)),
}


def temporary(service):
    return list((service.settings["data_dir"] / "tmp").glob("propensity-*/upload-*"))


def spooled_bytes(service):
    return sum(path.stat().st_size for path in temporary(service))


def wait_until_tidy(service):
    eventually(lambda: not temporary(service))


def wait_until_gone(service, job):
    wait_until_tidy(service)
    eventually(lambda: not job.is_running())


@contextmanager
def upload(service, path, body, declared=None):
    """A request whose client stays until the block ends."""
    wait_until_tidy(service)
    head = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {declared or len(body)}"
    with socket.create_connection(("127.0.0.1", service.port), timeout=60) as connection:
        connection.sendall(head.encode() + b"\r\n\r\n" + body)
        yield connection


def readers(service):
    """The service's processes that have an upload open for reading."""
    found = []
    for process in psutil.Process(service.process.pid).children(recursive=True):
        with suppress(psutil.Error):
            found += [
                process for f in process.open_files() if "upload-" in f.path and f.mode == "r"
            ]
    return found


@pytest.mark.parametrize("form", SAVERS)
def test_every_route_reads_every_format(slot, client, form):
    slot.put(targets={"best": {"kind": "top_k", "k": 1}})
    ok(client.post(f"{slot.path}/contexts", content=SAVERS[form](ESTIMATES)))
    assert ok(client.get(slot.context_path("é")))["estimates"] == {"07": 0.75, "7": 0.25}
    log = SAVERS[form](PAST)
    evaluation = ok(client.post(f"/evaluate?experiment={slot.name}", content=log))
    assert evaluation["targets"]["best"]["ipw"]["estimate"] == pytest.approx(2 / 3)
    calibration = ok(client.post(f"{slot.path}/calibrate", files={"log": log}))
    assert calibration["shrinkage"] == pytest.approx(1 - (1 / 3) / 0.5)
    plan = ok(client.post(f"{slot.path}/tune", content=log))
    assert plan["designs"][0]["targets"]["best"]["value"] == pytest.approx(2 / 3)


def test_a_large_log_arrives_whole_and_in_order_however_it_is_sent(client):
    log = HEADER + ROW * 600_000 + b"a,0,1,1\n"
    pieces = (log[at : at + 99_991] for at in range(0, len(log), 99_991))
    for body in ({"content": log}, {"content": pieces}, {"files": {"log": log}}):
        refused = client.post("/evaluate", **body).json()
        assert [row["line"] for row in refused["bad_rows"]] == [600_002]


@pytest.mark.parametrize("form", ["csv", "gzip", "parquet"])
def test_a_large_body_that_arrives_slowly_is_read_to_its_end(client, form):
    noise = np.random.default_rng(0).random((2, 300_000))
    frame = pl.DataFrame({"propensity": 1, "reward": noise[0], "target_t": noise[1]})
    log = as_parquet(frame.to_dict()) if form == "parquet" else frame.write_csv().encode()
    log = gzip.compress(log, compresslevel=1) if form == "gzip" else log
    assert len(log) > BYTES_PER_WRITE + 10_000

    def slowly():
        yield log[:-10_000]
        time.sleep(0.5)
        yield log[-10_000:]

    headers = {"content-length": str(len(log))}
    answer = ok(client.post("/evaluate", content=slowly(), headers=headers))
    assert answer["targets"]["t"]["ipw"]["estimate"] == pytest.approx(noise.prod(0).mean())


def test_a_large_body_whose_header_is_refused_is_still_received(client):
    problem(client.post("/evaluate?reward=won", content=HEADER + ROW * 2_000_000), 422)
    assert ok(client.post("/evaluate", content=HEADER + ROW))["rows"] == 1


def test_an_evaluation_begins_during_the_upload_and_ends_if_that_is_cut_off(service):
    log = HEADER + ROW * 1_000_000
    with upload(service, "/evaluate", log, declared=len(log) + len(ROW)):
        (job,) = eventually(lambda: readers(service))
    wait_until_gone(service, job)


def test_a_large_upload_that_stalls_or_is_too_large_is_an_error(tmp_path):
    log = HEADER + ROW * 500_000
    with ServiceProcess(tmp_path, stall_seconds=2, max_upload_bytes=len(log) + 1) as service:
        for extra, status in ((1, b"400"), (2, b"413")):
            body = log if extra == 1 else b""
            with upload(service, "/evaluate", body, declared=len(log) + extra) as connection:
                assert connection.recv(12).endswith(status)
        wait_until_tidy(service)
    assert '"level": "error"' not in service.log()


def test_a_log_that_lost_its_line_breaks_is_explained(client):
    flattened = (HEADER + ROW * 50).replace(b"\n", b"")
    assert "--data-binary" in problem(client.post("/evaluate", content=flattened), 422)


def test_several_logs_are_pooled_but_there_is_one_target_table(client):
    logs = [("log", HEADER + ROW), ("log", gzip.compress(HEADER + ROW * 2))]
    assert ok(client.post("/evaluate", files=logs))["rows"] == 3
    targets = [("target", b"action,probability\na,1\n")] * 2
    problem(client.post("/evaluate", files=logs + targets), 422, "repeated_file")


def test_a_files_name_is_only_ever_shown(client, tmp_path):
    name = f"../../../../../../..{tmp_path}/log.csv"
    assert name in problem(client.post("/evaluate", files={"log": (name, HEADER)}), 422)
    assert not any(tmp_path.iterdir())


def test_a_body_that_stops_short_is_not_a_shorter_log(client):
    whole = client.build_request("POST", "/evaluate", files={"log": HEADER + ROW * 3})
    body, headers = whole.read(), {"content-type": whole.headers["content-type"]}
    cut = body[: body.rindex(ROW)]
    problem(client.post("/evaluate", content=cut, headers=headers), 400, "body_cut_off")
    packed = gzip.compress(HEADER + ROW * 3)[:-4]
    problem(client.post("/evaluate", content=packed), 422, "unreadable_file")


@pytest.mark.parametrize(("log", "status"), [(HEADER + ROW, 200), (HEADER + b"a,0,0,0\n", 422)])
def test_temporary_files_go_with_the_answer(service, client, log, status):
    assert client.post("/evaluate", content=log).status_code == status
    wait_until_tidy(service)


def test_a_client_that_leaves_while_sending_loads_nothing_and_leaves_nothing(service, slot, client):
    rows = b"".join(b"u%d,a,0.5\n" % user for user in range(400_000))
    table = b"context,action,estimate\n" + rows
    with upload(service, f"{slot.put().path}/contexts", table, declared=len(table) + 1):
        eventually(lambda: spooled_bytes(service))  # on disk before the body has ended
    wait_until_tidy(service)
    assert slot.stats()["contexts"] == 0


def test_act_answers_during_an_evaluation_which_ends_when_its_client_leaves(service, slot):
    slot.put().put_context("u1", {"a": 0.5})
    endless = gzip.compress(HEADER) + gzip.compress(ROW * 1_000_000) * 1_000
    with upload(service, "/evaluate", endless):
        (job,) = eventually(lambda: readers(service))
        assert ok(slot.act())["action"] == "a"
        eventually(lambda: spooled_bytes(service) == len(endless))
        assert readers(service) == [job]
    wait_until_gone(service, job)
