"""A service on what an earlier version stored: a folder such as tests/store/format-1."""

import json
import shutil
from contextlib import contextmanager

import pytest

from app.store.keys import ARCHIVER_TURNS
from tests.support.processes import Service
from tests.support.servers import RedisServer


@contextmanager
def opened(fixture, folder):
    """The service and its Redis, on a copy. Nothing is archived until `start_archiving`."""
    archive = shutil.copytree(fixture / "archive", folder / "archive")
    with RedisServer(folder / "redis") as server:
        for command in json.loads((fixture / "redis.json").read_text(encoding="utf-8")):
            server.client.execute_command(*(word.encode("latin-1") for word in command))
        server.client.mset(dict.fromkeys(ARCHIVER_TURNS.values(), 1))
        with Service(folder, redis_url=server.url, archive=archive) as service:
            yield service, server


def start_archiving(server):
    server.client.delete(*ARCHIVER_TURNS.values())


def includes(new, old):
    """Later versions may add fields."""
    if isinstance(old, dict):
        return all(includes(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(includes, new, old))
    return new == (pytest.approx(old) if isinstance(old, float) else old)
