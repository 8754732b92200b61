"""At each limit a request works, and past it comes a refusal that names the setting.

Every process of the service runs under a memory cap, far below the sizes that are sent.
"""

import csv
import gzip
import io
import json
import select
import sys

import polars as pl
import pytest
import zstandard

from propensity.model.limits import GIB, MIB, Limits
from tests.support.api import Slot, ok, problem
from tests.support.processes import ESTIMATES, Service, status_of
from tests.support.servers import eventually

CAP_BYTES = GIB
LIMITS = Limits(
    max_body_bytes=2 * MIB,
    max_serving_body_bytes=MIB,
    max_upload_bytes=4 * MIB,
    max_unpacked_bytes=16 * MIB,
    max_actions=50,
    max_id_length=40,
    max_batch=10,
    max_json_depth=8,
    max_evaluations=2,
)
LOG = b"propensity,reward,target_t\n0.5,1,1\n0.5,0,0\n"
UPLOADS = ["/evaluate", *(f"/experiments/home/{to}" for to in ("contexts", "tune", "calibrate"))]
BODIES = [
    *(("POST", f"/{a}{b}", "SERVING_BODY") for a in ("act", "reward") for b in ("", "/batch")),
    ("PUT", "/experiments/home", "SERVING_BODY"),
    ("PUT", "/experiments/home/contexts/u1", "BODY"),
    ("POST", "/design", "BODY"),
    ("POST", "/plan", "BODY"),
    *(("POST", path, "UPLOAD") for path in UPLOADS),
]


def capped(folder, **settings):
    # Threads' stacks count towards the cap, so their number must not follow the machine's size.
    cap = f'ulimit -d {CAP_BYTES // 1024}; export POLARS_MAX_THREADS=2; exec "$@"'
    command = ["sh", "-c", cap, "sh", *Service.command] if sys.platform == "linux" else None
    return Service(folder, command, **settings)


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tight")
    with capped(folder, stall_seconds=3, **LIMITS.model_dump()) as service:
        yield service
    assert not service.messages("error")


@pytest.fixture(scope="module")
def as_shipped(tmp_path_factory):
    with capped(tmp_path_factory.mktemp("default")) as service:
        yield service
    assert not service.messages("error")


@pytest.fixture
def home(tight):
    yield tight.slot(targets={"all": {"kind": "uniform"}})
    eventually(lambda: not tight.temporary_files())


@pytest.mark.parametrize(("method", "path", "kind"), BODIES)
def test_a_body_past_its_limit_is_refused_unread_or_as_it_comes(tight, home, method, path, kind):
    most = getattr(LIMITS, f"max_{kind.lower()}_bytes")
    answer = tight.http.request(method, path, content=b" " * (most + 1))
    assert f"PROPENSITY_MAX_{kind}_BYTES" in problem(answer, 413, "body_too_large")
    assert tight.http.request(method, path, content=b" " * most).status_code == 422

    with tight.begin(method, path, 100 * GIB, Expect="100-continue") as connection:
        assert status_of(connection) == 413
    with tight.begin(method, path, length=None) as connection:
        for _ in range(2 * CAP_BYTES // MIB):
            if select.select([connection], [], [], 0)[0]:
                break
            connection.sendall(b"%x\r\n%s\r\n" % (MIB, b" " * MIB))
        assert status_of(connection) == 413


@pytest.mark.parametrize("packing", ["gzip", "zstd"])
@pytest.mark.parametrize("filler", [b"0.5,1,1\n", b"1"], ids=["rows", "one line"])
def test_a_small_file_that_unpacks_past_the_cap_is_refused(tight, home, packing, filler):
    pack = gzip.compress if packing == "gzip" else zstandard.compress
    packed = pack(LOG) + pack(filler * (8 * MIB // len(filler))) * (2 * CAP_BYTES // (8 * MIB))
    assert len(packed) < LIMITS.max_upload_bytes
    problem(tight.http.post("/evaluate", content=packed), 413)
    assert ok(tight.http.post("/evaluate", content=pack(LOG)))["rows"] == 2


def test_a_small_parquet_file_that_unpacks_past_the_limit_is_refused(tight, home):
    file = io.BytesIO()
    rows = pl.select(propensity=pl.repeat(0.5, 5_000_000), reward=1.0, target_t=1.0)
    rows.write_parquet(file)
    problem(tight.http.post("/evaluate", content=file.getvalue()), 413, "unpacked_too_large")


def test_actions_per_context(home):
    def attempts(count):
        estimates = {f"a{n}": 0.5 for n in range(count)}
        table = "context,action,estimate\n" + "".join(f"many,{a},0.5\n" for a in estimates)
        yield home.client.put(home.context_path("many"), json={"estimates": estimates})
        yield home.client.post(f"{home.path}/contexts", content=table)
        yield home.client.post("/design", json={"estimates": estimates})
        yield home.act(estimates=estimates)
        yield home.act("many", candidates=list(estimates))
        yield home.act(exclude=list(estimates))

    for answer in attempts(LIMITS.max_actions):
        ok(answer)
    for answer in attempts(LIMITS.max_actions + 1):
        assert "PROPENSITY_MAX_ACTIONS" in problem(answer, 413, "too_many_actions")
    assert len(home.distribution("many")["distribution"]) == LIMITS.max_actions


def test_id_length(home):
    def attempts(id_):
        yield home.client.put(home.context_path(id_), json={"estimates": ESTIMATES})
        yield home.client.put(home.context_path("long"), json={"actions": [id_]})
        for row in (f"{id_},a,0.5", f"long,{id_},0.5"):
            table = f"context,action,estimate\n{row}\n"
            yield home.client.post(f"{home.path}/contexts", content=table)
        yield home.act(id_)
        yield home.act(exclude=[id_])
        yield home.act(event_id=id_)
        yield home.reward(id_, 1)

    for answer in attempts("é" * LIMITS.max_id_length):
        ok(answer)
    for answer in attempts("é" * (LIMITS.max_id_length + 1)):
        assert str(LIMITS.max_id_length) in problem(answer, 422)


def test_batch_size(tight):
    slot = tight.slot("batches")
    for path, fields in (("/act/batch", {"context": "u1"}), ("/reward/batch", {"reward": 1})):
        asks = [{"experiment": slot.name, "event_id": n, **fields} for n in range(11)]
        answer = slot.client.post(path, json={"requests": asks})
        assert "PROPENSITY_MAX_BATCH" in problem(answer, 413, "batch_too_large")
        results = ok(slot.client.post(path, json={"requests": asks[:10]}))["results"]
        assert not [r for r in results if "code" in r or r.get("status") == "duplicate"]
    assert slot.stats()["open"] == 10


@pytest.mark.parametrize(("method", "path"), [b[:2] for b in BODIES if b[2] != "UPLOAD"])
def test_json_depth(tight, home, method, path):
    for depth, code in ((8, "invalid_request"), (9, "json_too_deep"), (100_000, "json_too_deep")):
        body = '{"a":' * depth + "1" + "}" * depth
        problem(tight.http.request(method, path, content=body), 422, code)


def test_a_deep_upload_is_refused(tight, home):
    line = '{"propensity": 0.5, "reward": 1, "target_t": 1, "x": ' + "[" * 10**5 + "]" * 10**5 + "}"
    for body in (f"{line}\n{line}\n", f"[{line}]"):
        problem(tight.http.post("/evaluate", content=body), 422)


def test_evaluations_at_once_and_uploads_that_stall(tight, home):
    stalled = [tight.begin("POST", "/evaluate", 100, Expect="100-continue") for _ in range(2)]
    for connection in stalled:
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
    for answer in (tight.http.post("/evaluate", content=LOG), tight.http.get(f"{home.path}/log")):
        assert "PROPENSITY_MAX_EVALUATIONS" in problem(answer, 429)
        assert answer.headers["retry-after"]
    ok(home.act())
    for connection in stalled:
        with connection:
            assert status_of(connection) == 400
    ok(tight.http.post("/evaluate", content=LOG))


def test_large_bodies_at_once(tight, home):
    most = LIMITS.max_body_bytes
    body = json.dumps({"estimates": ESTIMATES}).ljust(most)
    held = [tight.begin("POST", "/design", most, body[:-1].encode()) for _ in range(5)]
    (refused,), _, _ = select.select(held, [], [], 30)
    assert status_of(refused) == 429
    for connection in held:
        connection.close()
    eventually(lambda: tight.http.post("/design", content=body).is_success)


@pytest.mark.parametrize(
    ("path", "start", "item", "end"),
    [
        ("/act/batch", '{"requests": [', "{}", "]}"),
        ("/reward/batch", '{"requests": [', "0", "]}"),
        ("/act", '{"experiment": "home", "context": "u1", "exclude": [', "0", "]}"),
        ("/act", '{"experiment": "home", "unknown": [', "[]", "]}"),
    ],
    ids=["empty requests", "numbers as requests", "exclusions", "empty lists"],
)
def test_the_largest_body_of_the_smallest_items_fits_under_the_cap(
    as_shipped, path, start, item, end
):
    slot = as_shipped.slot()
    count = (Limits().max_serving_body_bytes - 100) // (len(item) + 1)
    answer = as_shipped.http.post(path, content=start + ",".join([item] * count) + end)
    assert answer.status_code in (413, 422)
    ok(slot.act())


def test_dots_as_names_and_ids_stay_inside_the_archive(tight):
    archive = tight.data_dir / "archive"
    outside = set(tight.data_dir.parent.glob("*")) | set(tight.data_dir.glob("[!t]*"))
    ids = ["..", "../../x", "/", "a\0b", "{x}"]
    for name in (".", ".."):
        slot = Slot(tight.http, name)
        slot.path = f"/experiments/{name.replace('.', '%2E')}"  # or the client resolves the dots
        slot.put(window=0.01).put_context("*", ESTIMATES)
        slot.act_batch({"context": id_, "event_id": id_} for id_ in ids)
        eventually(lambda slot=slot: slot.stats()["archived"] == len(ids))
        assert sorted(slot.log()["event_id"]) == sorted(ids)
        assert list(archive.glob(f"experiment={name}/day=*/*.parquet"))
    ok(tight.http.delete(slot.path, params={"force": True}))
    assert not (archive / "experiment=..").exists()
    assert list(archive.glob("experiment=./day=*/*.parquet"))
    assert set(tight.data_dir.parent.glob("*")) | set(tight.data_dir.glob("[!t]*")) == outside
    assert tight.http.put("/experiments/..%2Fx", json={}).status_code in (404, 422)


def test_a_csv_export_runs_no_formula_and_reads_back_with_the_same_ids(tight):
    ids = ["=1+1", "'=1+1", "''=1+1", "+1", "-1", "@A1", "\t=2", "\r=3", "'plain", 'a,"=1', "007"]
    slot = tight.slot("sheet", window=0.01)
    for id_ in ids:
        slot.put_context(id_, actions=[id_])
        ok(slot.act(id_, event_id=id_))
    slot.wait_until_closed()
    export = slot.export("csv")
    cells = [cell for row in csv.reader(io.StringIO(export.decode(), newline="")) for cell in row]
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))]

    # JSON Lines holds ids untouched. An id that came back changed would have no probability.
    target = "\n".join(json.dumps({"context": i, "action": i, "probability": 1}) for i in ids)
    evaluation = ok(tight.http.post("/evaluate", files={"log": export, "target": target.encode()}))
    assert evaluation["rows"] == len(ids)
    assert evaluation["targets"]["target"]["diagnostics"]["mean_weight"] == 1
