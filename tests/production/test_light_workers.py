"""Serving workers leave the heavy libraries to their job processes."""

import sys
from pathlib import Path

import pytest

from tests.support.api import Slot, ok
from tests.support.servers import eventually

HEAVY = ("polars", "scipy", "pyarrow", "pandas")


def loaded_by(process):
    maps = Path(f"/proc/{process.pid}/maps").read_text()
    return {
        name for name in HEAVY if f"site-packages/{name}" in maps.replace("/_polars", "/polars")
    }


@pytest.mark.skipif(sys.platform != "linux", reason="reads a process's libraries from /proc")
def test_a_worker_that_has_answered_every_kind_of_request_has_none_loaded(make_service):
    service = make_service().start()
    slot = service.slot(window=0.01, targets={"all": {"kind": "uniform"}})
    pages = Slot(service.http, "pages").put(slate={"size": 2}, targets={"t": {"kind": "ranking"}})
    ok(slot.act(user="u"))
    ok(pages.act(estimates={"a": 0.5, "b": 0.2, "c": 0.1}))
    eventually(lambda: slot.stats()["archived"])
    for path in ("evaluation?format=html", "log", "history", "distribution?context=u1"):
        ok(service.http.get(f"{slot.path}/{path}"))
    for path in ("/", "/openapi.json", "/metrics"):
        ok(service.http.get(path))
    ok(service.http.post("/plan", json={"experiment": slot.name, "n": 100}))
    ok(service.http.delete(f"{slot.path}/log?user=u"))
    assert loaded_by(service.process) == set()
    assert {"polars", "scipy"} <= set().union(*map(loaded_by, service.jobs()))
