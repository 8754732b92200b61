"""A disk that is really full: a small tmpfs, mounted where only the service sees it."""

import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.api import ok, problem
from tests.support.processes import Service, metric
from tests.support.servers import eventually
from tests.support.traffic import WINDOW_SECONDS, Traffic

pytestmark = pytest.mark.slow

MOUNT = 'mount -t tmpfs -o size=32m none "$0" && exec "$@"'


@pytest.fixture
def disk(tmp_path):
    return SmallDisk(tmp_path / "disk")


class SmallDisk:
    def __init__(self, path):
        path.mkdir()
        self.path = path
        mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", MOUNT, path]
        try:
            subprocess.run([*mounted, "true"], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs Linux's user and mount namespaces")
        self.command = [*mounted, *Service.command]

    def fill(self, service):
        """Gives the file whose removal frees it again."""
        ballast = Path(f"/proc/{service.process.pid}/root{self.path}/ballast")
        with ballast.open("wb", buffering=0) as file, suppress(OSError):
            for _ in range(1000):
                file.write(bytes(1 << 16))
        return ballast


def test_a_full_disk_leaves_the_rows_in_redis_and_raises_a_metric(make_service, redis_server, disk):
    service = make_service(disk.command, redis_url=redis_server.url, data_dir=disk.path).start()
    slot = service.slot(window=WINDOW_SECONDS)
    ballast = disk.fill(service)
    with Traffic([service], slot.name) as traffic:
        eventually(lambda: metric(service.http, "archive_failures_total") >= 2, seconds=60)
        traffic.flows()
    assert not traffic.failures
    slot.wait_until_closed()
    assert metric(service.http, "archive_backlog") == len(traffic.decisions)
    assert metric(service.http, "archive_lag_seconds") > 0
    assert "rows stay in Redis" in service.messages("error")[0]
    problem(service.http.post("/evaluate", content=b"reward\n1\n"), 503, "disk_full")

    ballast.unlink()
    eventually(lambda: metric(service.http, "archived_rows_total") == len(traffic.decisions))
    assert metric(service.http, "archive_backlog") == 0
    assert traffic.check_log(slot).height == len(traffic.decisions)


def test_an_embedded_store_on_a_full_disk_acknowledges_nothing_that_it_loses(make_service, disk):
    service = make_service(disk.command, data_dir=disk.path).start()
    slot = service.slot(window=WINDOW_SECONDS)
    with Traffic([service], slot.name) as traffic:
        traffic.flows()
        ballast = disk.fill(service)
        eventually(lambda: slot.act().status_code == 503)
        ok(service.http.get("/healthz"))
        ballast.unlink()
        traffic.flows()
    assert {status for status, _ in traffic.failures} <= {404, 503}
    traffic.check_log(slot)
