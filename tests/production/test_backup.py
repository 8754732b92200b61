"""The manual's commands for backup and restore, run as they stand there."""

import os
import re
import shutil
import subprocess
from contextlib import nullcontext
from pathlib import Path

import pytest

from tests.support.api import Slot, ok, problem
from tests.support.servers import RedisServer, eventually
from tests.support.traffic import WINDOW_SECONDS, Traffic

MANUAL = Path(__file__).parents[2] / "docs" / "operations.md"


def run_from_manual(heading, **variables):
    section = MANUAL.read_text().partition(f"\n### {heading}\n")[2]
    script = re.search(r"```console\n(.*?)```", section, re.DOTALL)[1].replace("$ ", "")
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    subprocess.run(["sh", "-euc", script], env=environment, check=True, timeout=60)


@pytest.mark.skipif(not shutil.which("redis-cli"), reason="needs redis-cli on PATH")
@pytest.mark.parametrize("embedded", [True, False], ids=["embedded", "own Redis"])
def test_a_backup_taken_under_load_holds_all_that_was_acknowledged_before(
    make_service, redis_server, tmp_path, embedded
):
    old = make_service(**{} if embedded else {"redis_url": redis_server.url}).start()
    busy, patient = old.slot(window=WINDOW_SECONDS), old.slot("patient")
    waiting = ok(patient.act(event_id="waiting"))
    ok(patient.act(event_id="rewarded"))
    ok(patient.reward("rewarded", 1))
    where = f"-p {redis_server.port}"
    if embedded:
        (socket,) = {connection.laddr for connection in old.store().net_connections("unix")} - {""}
        where = f"-s {socket}"
    backup = tmp_path / "backup"
    with Traffic([old], busy.name) as traffic:
        eventually(lambda: busy.stats()["archived"], seconds=60)
        decided, rewarded = dict(traffic.decisions), dict(traffic.rewards)
        run_from_manual("Back up", REDIS=where, ARCHIVE=old.data_dir / "archive", BACKUP=backup)
    draws = patient.act_batch({"event_id": n} for n in range(50))
    old.stop()
    shutil.rmtree(old.data_dir)

    data = tmp_path / "restored"
    run_from_manual("Restore", REDIS_DIR=data / "store", ARCHIVE=data / "archive", BACKUP=backup)
    server = RedisServer(data / "store")
    new = make_service(data_dir=data, **{} if embedded else {"redis_url": server.url})
    with nullcontext() if embedded else server:
        new.start()
        busy, patient = Slot(new.http, busy.name), Slot(new.http, patient.name)
        traffic.decisions, traffic.rewards = decided, rewarded
        log = traffic.check_log(busy)
        eventually(lambda: busy.stats()["archived"] == log.height, seconds=60)

        assert patient.stats()["open"] == 2
        assert ok(patient.act(event_id="waiting", exclude=[waiting["action"]])) == waiting
        problem(patient.reward("rewarded", 0), 409)
        assert patient.act_batch({"event_id": n} for n in range(50)) == draws
