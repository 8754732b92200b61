"""Erasure, expiry and adoption as an operator meets them, and the release on the same folder."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.support.api import Slot, ok, problem
from tests.support.processes import Service
from tests.support.release import unpack_release
from tests.support.servers import eventually
from tests.support.traffic import WINDOW_SECONDS, Traffic

TARGETS = {"all": {"kind": "uniform"}}


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


def test_erasing_a_user(slot, client):
    slot.put(window=0.2, targets=TARGETS).put_context("u1", {"a": 0.5, "b": 0.1})
    slot.act_batch({"user": user} for user in ("a&b", "bob", "a&b"))
    eventually(lambda: slot.stats()["archived"] == 3)
    path = f"{slot.path}/log"
    for query in (
        {},
        {"user": "bob", "context": "u1"},
        {"user": ""},
        {"user": "b" * 513},
        {"usr": "bob"},
    ):
        problem(client.delete(path, params=query), 422)
    assert ok(client.delete(path, params={"user": "a&b"})) == {"erased": 2}
    assert slot.log()["user"].to_list() == ["bob"]
    assert slot.stats().items() >= {"closed": 1, "archived": 1, "missing": 0}.items()


@pytest.mark.slow
def test_only_an_admin_erases_and_no_file_keeps_the_user(tmp_path):
    with Service(tmp_path, admin_keys="admin-key", analyst_keys="analyst-key") as service:
        slot = service.slot(window=0.2, targets=TARGETS)
        inline = {"actions": ["a", "b"], "estimates": [0.5, 0.1]}
        slot.act_batch([{"user": "who-asked"}, {"user": "who-asked", **inline}, {"user": "bob"}])
        eventually(lambda: slot.stats()["archived"] == 3)
        ok(slot.put(window=600, targets=TARGETS).act(user="who-asked"))
        assert ok(service.http.get(f"{slot.path}/evaluation"))["rows"] == 3
        with service.client("analyst-key") as analyst:
            problem(analyst.delete(f"{slot.path}/log?user=who-asked"), 403)
        assert ok(service.http.delete(f"{slot.path}/log?user=who-asked")) == {"erased": 3}
        assert ok(service.http.get(f"{slot.path}/evaluation"))["rows"] == 1
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path for path in files if b"who-asked" in path.read_bytes()] == []


@pytest.mark.slow
def test_an_empty_store_is_noticed_and_the_command_adopts_the_files(tmp_path):
    with Service(tmp_path) as service:
        slot = service.slot(window=0.1, targets=TARGETS)
        slot.act_batch([{}] * 5)
        eventually(lambda: slot.stats()["archived"] == 5)
    shutil.rmtree(service.data_dir / "store")
    adopt = [
        sys.executable,
        "-m",
        "app",
        "archive",
        "adopt",
        "home",
        "--data-dir",
        service.data_dir,
    ]
    assert "No service has used" in run(*adopt).stderr
    with Service(tmp_path) as service:
        eventually(lambda: "does not know: home" in "".join(service.messages("warning")))
        assert "Create it with PUT" in run(*adopt).stderr
        slot = service.slot(window=0.1, targets=TARGETS)
        assert slot.stats()["unadopted"] == 5
        export = service.http.get(f"{slot.path}/log")
        assert export.headers["Propensity-Warnings"] == "unadopted_files"
        assert "archive adopt home" in service.http.get(f"{slot.path}/evaluation").text
        assert "adopted 5 decisions" in run(*adopt).stdout
        assert ok(service.http.get(f"{slot.path}/evaluation"))["rows"] == 5

        # The service removes a day by itself, once it is past the retention.
        (day,) = service.data_dir.glob("archive/experiment=home/day=*")
        old = shutil.copytree(day, day.with_name("day=2020-01-01"))
        assert "adopted 0 decisions" in run(*adopt).stdout  # spares the wait for the next survey
        slot.put(retention_days=30)
        eventually(lambda: not old.exists(), seconds=100)
        assert slot.log().height == 5


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The command of version 0.1.0."""
    folder = tmp_path_factory.mktemp("release")
    unpack_release(folder)
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "app"]


@pytest.mark.slow
def test_the_release_shares_the_folder_and_refuses_what_is_new(release, redis_server, tmp_path):
    shared = {"redis_url": redis_server.url, "archive": tmp_path / "archive"}
    with (
        Service(tmp_path / "old", [*release, "serve"], **shared) as old,
        Service(tmp_path / "new", **shared) as new,
    ):
        slot = new.slot(window=WINDOW_SECONDS, targets=TARGETS)
        slot.put_context("leaves", {"a": 1})
        slot.act_batch([{"context": "leaves"}] * 10)
        with Traffic([old, new], slot.name) as traffic:
            for service in (old, new):  # each has had its turn at archiving
                eventually(
                    lambda s=service: re.search(
                        r"archived_rows_total [1-9]", s.http.get("/metrics").text
                    ),
                    seconds=120,
                )
            assert ok(new.http.delete(f"{slot.path}/log?context=leaves")) == {"erased": 10}
        rows = traffic.check_log(slot).height
        theirs = Slot(old.http, slot.name)
        assert traffic.check_log(theirs).height == rows
        eventually(
            lambda: theirs.stats()["archived"] == slot.stats()["archived"] == rows, seconds=90
        )
        folder = tmp_path / "archive/experiment=home"
        assert f'"rows":{rows},' in run(*release, "evaluate", folder, "--json").stdout.replace(
            " ", ""
        )

        ok(slot.act(user="u"))
        eventually(lambda: slot.stats()["archived"] == rows + 1, seconds=90)
    (table := tmp_path / "target.csv").write_text("action,probability\na,1\n")
    for arguments in ([folder], [*folder.rglob("*.v2.parquet")], [folder, "--target", table]):
        refused = run(*release, "evaluate", *arguments, "--json")
        assert (refused.returncode, refused.stdout) == (1, "")
        assert "'_propensity'" in refused.stderr
    ours = run(sys.executable, "-m", "app", "evaluate", folder, "--json")
    assert f'"rows":{rows + 1},' in ours.stdout.replace(" ", "")
