"""Keys and their roles, tried on every route that the application has; and life with no keys."""

import base64
import re

import pytest
from fastapi.routing import iter_route_contexts

from app.api.access import ALL_ROLES, Access
from app.api.application import create_app
from app.settings import Settings
from app.store import keys
from propensity.model.errors import Forbidden
from tests.support.api import Slot, ok, problem
from tests.support.processes import Service, status_of
from tests.support.servers import RedisServer, eventually

KEYS = {"serve": "serve-key", "analyst": "analyst-key", "admin": "admin-key"}
TABLE = list(iter_route_contexts(create_app(Settings()).routes))
ROUTES = sorted((method, r.path_format) for r in TABLE for method in r.methods or ())
PUBLIC = {"/", "/healthz", "/readyz", "/docs", "/openapi.json"}
GUARDED = [(method, path) for method, path in ROUTES if path not in PUBLIC]
WRITES = [(method, path) for method, path in GUARDED if method != "GET"]
SERVING = {"/act", "/act/batch", "/reward", "/reward/batch", "/activate", "/activate/batch"}
QUESTIONS = {"design", "evaluate", "plan", "tune", "calibrate"}
BROWSER = {"User-Agent": "Mozilla/5.0"}


def role_of(method, path):
    """A route that is not named here is expected to be the admin's."""
    if path in SERVING:
        return "serve"
    return "analyst" if method == "GET" or path.rpartition("/")[2] in QUESTIONS else "admin"


def filled(path, name="absent"):
    return re.sub(r"\{\w+\}", "u1", path.replace("{name}", name))


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="module")
def locked(tmp_path_factory, server):
    settings = {f"{role}_keys": f"{key}, next-{key}" for role, key in KEYS.items()}
    folder = tmp_path_factory.mktemp("locked")
    with Service(folder, redis_url=server.url, log_level="debug", **settings) as service:
        yield service
    assert not [key for key in KEYS.values() if key in service.log()]


@pytest.fixture
def stranger(locked):
    with locked.client() as client:
        yield client


def test_the_table_is_whole(stranger):
    paths = ok(stranger.get("/openapi.json"))["paths"]
    marked = {(m.upper(), p) for p in paths for m in paths[p] if "security" in paths[p][m]}
    assert marked == set(GUARDED)
    assert all(route.path.startswith("/static") for route in TABLE if not route.methods)


def test_health_the_docs_and_the_consoles_files_need_no_key(stranger):
    for path in PUBLIC:
        ok(stranger.get(path))
    files = re.findall(r'"\.?/?(static/[^"]+)"', stranger.get("/").text)
    assert files
    for path in files:
        ok(stranger.get(path))


@pytest.mark.parametrize(("method", "path"), GUARDED)
def test_a_route_takes_only_its_own_role_and_the_admin(stranger, method, path):
    def ask(headers):
        return stranger.request(method, filled(path), headers=headers, content="[")

    problem(ask({}), 401, "missing_key")
    problem(ask(bearer("admin-ke")), 401, "unknown_key")
    for role, key in KEYS.items():
        if role in ("admin", role_of(method, path)):
            assert ask(bearer(key)).status_code in (200, 404, 422)
        else:
            problem(ask(bearer(key)), 403, "wrong_role")


@pytest.mark.parametrize(("method", "path"), WRITES)
def test_a_key_is_checked_before_the_body_is_asked_for(locked, method, path):
    locked.slot()
    wrong = KEYS["analyst" if path in SERVING else "serve"]
    for headers, status in (({}, 401), (bearer(wrong), 403)):
        with locked.begin(method, filled(path, "home"), 100, Expect="100-continue", **headers) as c:
            assert status_of(c) == status  # a server that reads says 100 first


@pytest.mark.parametrize("route", ["tune", "calibrate"])
def test_only_the_admin_may_apply_a_fit(locked, stranger, route):
    path = f"{locked.slot().path}/{route}?apply=true"
    problem(stranger.post(path, headers=bearer(KEYS["analyst"])), 403, "wrong_role")


def test_any_of_a_roles_keys_works_and_nothing_like_one(stranger):
    for value in ("Bearer next-analyst-key", "bearer analyst-key"):
        ok(stranger.get("/experiments", headers={"Authorization": value}))
    for value in (b"Bearer", b"analyst-key", b"Basic analyst-key", b"Bearer ANALYST-KEY \xff"):
        answer = stranger.get("/experiments", headers={b"Authorization": value})
        problem(answer, 401)
        assert answer.headers["www-authenticate"] == "Bearer"
    problem(stranger.get("/no-such-route"), 401)


@pytest.mark.parametrize(
    "path", ["/static/../experiments", "/static/%2e%2e/index.html", "/docs/../metrics", "//metrics"]
)
def test_a_public_path_leads_to_no_other(locked, path):
    with locked.begin("GET", path) as connection:
        assert status_of(connection) in (401, 404)


def test_the_hash_key_is_in_no_answer_file_or_log(locked, server):
    slot = locked.slot("secret", window=0.01, targets={"all": {"kind": "uniform"}})
    said = [ok(slot.client.post("/act", json={"experiment": "secret", "context": "u1"}))]
    eventually(lambda: slot.stats()["archived"])
    for method, path in GUARDED:
        if method == "GET":
            query = {"context": "u1", "details": True} if "distribution" in path else {}
            said.append(ok(slot.client.get(filled(path, slot.name), params=query)))
    said += [ok(slot.client.put(slot.path, json={})), locked.log()]
    said += [file.read_bytes() for file in locked.data_dir.rglob("*.parquet")]

    key = server.client.hget(keys.experiment(slot.name), "hash_key")
    assert len(key) == 32
    text = b"".join(each if isinstance(each, bytes) else str(each).encode() for each in said)
    for form in (key, key.hex().encode(), repr(key)[2:-1].encode(), base64.b64encode(key)):
        assert form[:12] not in text


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://elsewhere.example", "Sec-Fetch-Site": "cross-site"},
        {"Origin": "http://127.0.0.1:1", "Sec-Fetch-Site": "same-site"},
        {"Origin": "http://127.0.0.1:1"},  # a browser too old for Sec-Fetch-Site
        {"Origin": "null"},
    ],
    ids=str,
)
def test_with_no_keys_a_page_on_another_site_cannot_write_or_read(slot, client, headers):
    slot.put().put_context("u1", {"a": 1})
    for method, path in WRITES:
        answer = client.request(method, filled(path, slot.name), headers=BROWSER | headers)
        problem(answer, 403, "cross_site_request")
    for method in ("GET", "OPTIONS"):
        answer = client.request(method, slot.path, headers=BROWSER | headers)
        assert "access-control-allow-origin" not in answer.headers
    assert slot.stats()["contexts"] == 1


def test_with_no_keys_the_console_can_write_but_not_under_a_borrowed_name(service, slot):
    def page_at(host):
        client = service.client()
        own = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
        client.headers.update(BROWSER | own)
        return client

    for name in ("127.0.0.1", "localhost", "[::1]"):
        with page_at(f"{name}:{service.port}") as client:
            Slot(client, slot.name).put()
    with page_at(f"rebound.example:{service.port}") as client:
        problem(client.get(slot.path), 403, "unknown_host")
        problem(client.delete(slot.path), 403, "unknown_host")


def test_a_named_host_can_be_allowed():
    access = Access(Settings(allowed_hosts="Props.example"))
    headers = {b"host": b"props.example:8000", b"origin": b"http://props.example:8000"}
    assert access.roles({"method": "POST"}, "/act", headers) == ALL_ROLES


@pytest.mark.parametrize("address", ["192.0.2.1", "::ffff:192.0.2.1", "2001:db8::1"])
def test_plain_uvicorn_beyond_loopback_lets_nobody_in_with_no_keys(address):
    scope = {"method": "GET", "server": (address, 8000)}
    with pytest.raises(Forbidden, match="beyond loopback"):
        Access(Settings()).roles(scope, "/experiments", {})
    assert Access(Settings(allow_anonymous=True)).roles(scope, "/experiments", {}) == ALL_ROLES
