"""The compose file's commands and variables, on real processes but with no containers."""

import re
from pathlib import Path

import yaml

from app.settings import ENV_PREFIX
from tests.support.api import ok
from tests.support.servers import RedisServer

SERVICES = yaml.safe_load((Path(__file__).parents[2] / "docker-compose.yml").read_text())[
    "services"
]


def by_default(text):
    return re.sub(r"\$\{\w+:-(.*?)\}", r"\1", text)


def test_only_the_service_is_published_and_only_on_loopback():
    assert list(map(by_default, SERVICES["propensity"]["ports"])) == ["127.0.0.1:8000:8000"]
    assert "ports" not in SERVICES["redis"]


def test_its_redis_and_its_variables_start_with_no_warning(make_service, tmp_path):
    _, *words = map(by_default, SERVICES["redis"]["command"])
    options = {name[2:]: value for name, value in zip(words[::2], words[1::2], strict=True)}
    settings = {
        name.removeprefix(ENV_PREFIX).lower(): by_default(value)
        for name, value in SERVICES["propensity"]["environment"].items()
        if name.startswith(ENV_PREFIX)
    }
    as_redis_comes = {"appendonly": "no", "appendfsync": "everysec"}
    with RedisServer(tmp_path / "redis", **as_redis_comes | options) as server:
        service = make_service(**settings | {"redis_url": server.url}).start()
        ok(service.slot().act())
        assert not service.messages("warning")
