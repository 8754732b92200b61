"""Real servers for the tests: one shared service, and one shared Redis for the store's own."""

import secrets
from contextlib import ExitStack

import pytest

from app.launch import ServiceProcess
from app.settings import Settings
from app.store.store import Store
from tests.support.api import Slot
from tests.support.servers import OTHER_BINARY, RedisServer

# Files that are slow as a whole. Single tests carry the mark themselves.
SLOW_FILES = {"test_backup.py", "test_cluster.py", "test_crashes.py", "test_schemathesis.py"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in SLOW_FILES:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    # A busy test machine must not turn into 503s; the deadline has tests of its own.
    settings = {"archive_interval_seconds": 0.5, "deadline_ms": 10_000}
    with ExitStack() as stack:
        if OTHER_BINARY:
            settings["redis_url"] = stack.enter_context(RedisServer(folder / "redis")).url
        running = stack.enter_context(ServiceProcess(folder, **settings))
        yield running
    assert '"level": "error"' not in running.log()


@pytest.fixture
def client(service):
    with service.client() as client:
        yield client


@pytest.fixture
def slot(client):
    """An experiment of the test's own. It does not exist until `put`."""
    return Slot(client, f"test-{secrets.token_hex(4)}")


@pytest.fixture
def redis_server(tmp_path):
    with RedisServer(tmp_path / "redis") as server:
        yield server


@pytest.fixture
async def store(redis_server, tmp_path):
    async with Store(Settings(redis_url=redis_server.url, data_dir=tmp_path / "data")) as store:
        await store.verify()
        yield store
