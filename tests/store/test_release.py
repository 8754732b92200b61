"""Version 0.1.0, taken from git history, runs beside this one on one Redis and one archive."""

import signal

import pytest
from polars.testing import assert_frame_equal

from app.store import keys
from tests.support.api import Slot, ok, problem
from tests.support.processes import ESTIMATES, Service
from tests.support.release import unpack_release
from tests.support.servers import RedisServer, eventually

pytestmark = pytest.mark.slow

TARGETS = {"all": {"kind": "uniform"}, "best": {"kind": "top_k", "k": 2}}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    with RedisServer(folder / "redis") as server:
        yield server, {"redis_url": server.url, "archive": folder / "archive"}


@pytest.fixture(scope="module")
def old(tmp_path_factory, shared):
    folder = tmp_path_factory.mktemp("release")
    unpack_release(folder)
    unmeasured = ["-u", "COVERAGE_PROCESS_START", "-u", "COVERAGE_PROCESS_CONFIG"]
    command = ["env", *unmeasured, f"PYTHONPATH={folder}", *Service.command]
    with Service(folder, command, **shared[1]) as service:
        assert "/activate" not in ok(service.http.get("/openapi.json"))["paths"]
        yield service


@pytest.fixture(scope="module")
def new(tmp_path_factory, shared):
    """It never archives, so whatever is archived is the release's work."""
    folder = tmp_path_factory.mktemp("new")
    with Service(folder, archive_interval_seconds=3600, **shared[1]) as service:
        yield service


@pytest.fixture
def archiving(tmp_path, shared):
    with Service(tmp_path, **shared[1]) as service:
        yield service


def same_log(ours, theirs):
    assert_frame_equal(ours.log(), theirs.log(), check_row_order=False, check_exact=True)
    return ours.log()


def is_refused(response):
    return response.status_code == 503 and response.json()["code"] == "unknown_format"


@pytest.mark.parametrize("maker", ["old", "new"])
def test_an_experiment_that_uses_nothing_new_belongs_to_both(old, new, maker):
    made = (old if maker == "old" else new).slot(f"plain-{maker}", window=3, targets=TARGETS)
    ours, theirs = made.via(new.http), made.via(old.http)
    assert ok(new.http.get(made.path)) == ok(old.http.get(made.path))
    for first, second, id_ in ((ours, theirs, "ours"), (theirs, ours, "theirs")):
        decision = ok(first.act(event_id=id_))
        assert ok(second.act(event_id=id_)) == decision
        assert ok(second.reward(id_, 0.5))["status"] == "recorded"
        assert ok(first.reward(id_, 0.5))["status"] == "duplicate"
    # None of these is stored in a new way.
    ok(ours.act(event_id="inline", actions=["a", "b"], estimates=[0.5, 0.25], attributes={}))
    ok(ours.reward("inline", 1, position=1, reward_id="r"))
    ours.put(window=3, targets=TARGETS, baseline="best", ramp=1, metrics={}, unit="user")

    eventually(lambda: theirs.stats()["archived"] == 3, seconds=60)
    rewards = dict(same_log(ours, theirs).select("event_id", "reward").rows())
    assert rewards == {"ours": 0.5, "theirs": 0.5, "inline": 1}
    assert ours.stats().items() >= theirs.stats().items()
    ok(old.http.delete(made.path, params={"force": True}))
    problem(new.http.get(made.path), 404)


def test_the_history_shows_the_releases_changes_without_a_time(old, new):
    theirs = Slot(old.http, "changed").put(window=1)
    ours = theirs.via(new.http).put(window=2)
    theirs.put(window=3)
    changes = ok(new.http.get(f"{ours.path}/history"))["changes"]
    windows = [change["spec"]["reward"]["window_seconds"] for change in changes]
    assert windows == [3, 2, 1]
    assert [change["time"] is None for change in changes] == [True, False, True]


NEW_THINGS = {
    "slate": ({"slate": {"size": 2}}, {}),
    "metrics": ({"metrics": {"revenue": {}}}, {}),
    "ranking": ({"design": {"kind": "ranking"}}, {}),
    "retention": ({"retention_days": 30}, {}),
    "ramp": ({"ramp": 0.5, "baseline": "all"}, {}),
    "unit": ({"unit": "context"}, {}),
    "horizon": ({"horizon": 5000}, {}),
    "user": ({}, {"user": "ann"}),
    "attributes": ({}, {"attributes": {"device": "phone"}}),
    "deferred": ({}, {"deferred": True}),
}


@pytest.mark.parametrize("thing", NEW_THINGS)
def test_an_experiment_that_uses_something_new_is_refused_whole_and_for_good(old, new, thing):
    spec, request = NEW_THINGS[thing]
    theirs = old.slot(f"with-{thing}", targets=TARGETS)
    ok(theirs.act(event_id="before"))  # the release now has the experiment in its cache
    ours = theirs.via(new.http).put(targets=TARGETS, **spec)
    ok(ours.act(event_id="e", **request))
    if request or thing == "slate":  # even from its cache it does not touch a new kind of decision
        assert is_refused(theirs.reward("e", 1))
    ours.put(targets=TARGETS)

    eventually(lambda: is_refused(theirs.act()))
    for path in ("", "/stats", "/log", "/evaluation", "/contexts", "/contexts/u1"):
        assert is_refused(old.http.get(theirs.path + path)), path
    assert is_refused(old.http.put(theirs.path, json={}))
    assert is_refused(old.http.put(theirs.context_path("u2"), json={"estimates": ESTIMATES}))
    assert is_refused(old.http.delete(theirs.path, params={"force": True}))
    assert ok(ours.reward("before", 1))["status"] == "recorded"
    assert ok(ours.reward("e", 0.5, position=1))["status"] == "recorded"
    ok(old.http.get("/metrics"))


def test_the_release_reads_what_this_version_has_archived_and_erased(old, archiving):
    theirs = old.slot("archived-by-us", window=0.01, targets=TARGETS)
    ours = theirs.via(archiving.http)
    ours.put_context("u2", [0.5, 0.25], actions=["a", "b"])
    assert theirs.distribution("u2")["distribution"] == ours.distribution("u2")["distribution"]
    old.process.send_signal(signal.SIGSTOP)  # so that the files are this version's
    try:
        ours.act_batch({"event_id": n, "context": f"u{n % 2 + 1}"} for n in range(10))
        eventually(lambda: ours.stats()["archived"] == 10, seconds=60)
    finally:
        old.process.send_signal(signal.SIGCONT)
    assert same_log(ours, theirs).height == 10
    assert ok(ours.client.delete(f"{ours.path}/log", params={"context": "u1"}))["erased"] == 5
    assert same_log(ours, theirs)["context"].to_list() == ["u2"] * 5
    answers = [ok(it.client.get(f"{it.path}/evaluation")) for it in (ours, theirs)]
    assert answers[0]["rows"] == answers[1]["rows"] == 5


def test_the_releases_archiver_never_takes_a_new_decision(old, new, shared, request):
    server, _ = shared
    theirs = old.slot("promoted", window=0.01, targets=TARGETS)
    ok(theirs.act(event_id="old"))
    eventually(lambda: theirs.stats()["archived"])
    ours, key = theirs.via(new.http), keys.experiment(theirs.name)
    ok(ours.act(event_id="new", user="ann", attributes={"device": "phone"}))
    assert not old.messages("error")

    # As if its archiver had read the experiment just before the format was raised.
    server.client.hset(key, "format", 1)
    eventually(lambda: any("storage format 2" in said for said in old.messages("error")))
    assert is_refused(old.http.get(f"{theirs.path}/log"))
    server.client.hset(key, "format", 2)
    assert ours.stats().items() >= {"closed": 2, "archived": 1}.items()

    server.client.set(keys.ARCHIVER_TURNS[1], 1)  # as if the release won every turn
    request.getfixturevalue("archiving")
    eventually(lambda: ours.stats()["archived"] == 2, seconds=60)
    server.client.delete(keys.ARCHIVER_TURNS[1])
    rows = ours.log().sort("time").select("event_id", "user", "attribute_device").rows()
    assert rows == [("old", None, None), ("new", "ann", "phone")]
