import pytest

from app.settings import Settings
from app.store.store import Store
from tests.support.archived import Log
from tests.support.s3 import S3Server
from tests.support.servers import RedisServer


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis"), appendonly="no") as server:
        yield server


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    return s3_server


@pytest.fixture
def location(request, tmp_path):
    """A folder, or a bucket for a test that asks for one as its parameter."""
    if getattr(request, "param", "folder") == "folder":
        return str(tmp_path / "archive")
    return request.getfixturevalue("s3").new_bucket() + "/some/prefix"


@pytest.fixture
async def log(shared_redis, location, tmp_path):
    """It has no experiment until `put`."""
    shared_redis.client.flushall()
    settings = Settings(redis_url=shared_redis.url, data_dir=tmp_path / "data", archive=location)
    async with Store(settings, 60) as store:
        await store.verify()
        yield Log(store)
