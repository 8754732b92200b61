"""Who changed a spec, and that two admins cannot overwrite each other."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

from tests.support.api import Slot, ok, problem
from tests.support.processes import Service


def spec(window):
    return {"reward": {"window_seconds": window}}


def history(slot, **query):
    return ok(slot.client.get(f"{slot.path}/history", params=query))["changes"]


def windows(changes):
    return [change["spec"]["reward"]["window_seconds"] for change in changes]


def test_the_history_has_each_change_newest_first(slot):
    for window in (1, 2, 2, 1):
        slot.put(window)
    changes = history(slot)
    assert windows(changes) == [1, 2, 1]
    assert windows(history(slot, skip=1, limit=1)) == [2]
    assert history(slot, skip=3) == []
    assert {change["key"] for change in changes} == {None}
    times = [datetime.fromisoformat(change["time"]) for change in changes]
    assert datetime.now(UTC) > times[0] > times[1] > times[2] > times[0] - timedelta(minutes=1)
    ok(slot.client.delete(slot.path))
    problem(slot.client.get(f"{slot.path}/history"), 404)
    assert windows(history(slot.put(5))) == [5]


def test_the_history_names_a_key_by_its_fingerprint_alone(tmp_path, redis_server):
    keys = ["first-admin-key", "second-admin-key"]
    settings = {"admin_keys": ",".join(keys), "serve_keys": "serve-key"}
    with Service(tmp_path, redis_url=redis_server.url, **settings) as service:
        for window, key in enumerate(keys, start=1):
            with service.client(key) as client:
                Slot(client, "home").put(window)
        changes = history(Slot(service.http, "home"))
        with service.client("serve-key") as client:
            problem(client.get("/experiments/home/history"), 403)
    expected = [hashlib.sha256(key.encode()).hexdigest()[:8] for key in reversed(keys)]
    assert [change["key"] for change in changes] == expected
    stored = b"".join(path.read_bytes() for path in redis_server.folder.rglob("*.aof"))
    assert expected[0].encode() in stored
    assert b"admin-key" not in stored


def test_a_write_with_a_stale_tag_is_refused(slot):
    def put(window, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return slot.client.put(slot.path, json=spec(window), headers=headers)

    assert "does not exist" in problem(put(1, if_match="*"), 412, "spec_changed")
    first = put(1, if_none_match="*").headers["etag"]
    problem(put(9, if_none_match="*"), 412, "experiment_exists")
    assert slot.client.get(slot.path).headers["etag"] == first
    second = put(2, if_match=f'"other", {first}').headers["etag"]
    assert second in problem(put(9, if_match=first), 412, "spec_changed")
    problem(put(9, if_match=""), 412, "spec_changed")
    problem(slot.client.delete(slot.path, headers={"If-Match": first}), 412, "spec_changed")
    ok(put(3, if_match=f"W/{second}"))
    last = put(4, if_match="*").headers["etag"]
    assert windows(history(slot)) == [4, 3, 2, 1]
    ok(slot.client.delete(slot.path, headers={"If-Match": last}))


def test_of_admins_who_saw_the_same_spec_one_wins(slot):
    headers = {"If-Match": slot.put(100).client.get(slot.path).headers["etag"]}
    with ThreadPoolExecutor(8) as pool:
        puts = pool.map(
            lambda n: slot.client.put(slot.path, json=spec(n), headers=headers), range(1, 9)
        )
        statuses = [response.status_code for response in puts]
    assert sorted(statuses) == [200] + [412] * 7
    assert windows(history(slot)) == [statuses.index(200) + 1, 100]
