"""TLS and password URLs work, and no secret reaches a log or an answer."""

import shutil
import subprocess
from urllib.parse import quote

import pytest

from app.launch import free_port
from tests.support.api import ok
from tests.support.cluster import take_all_slots
from tests.support.servers import RedisServer, eventually

SECRET = "hunter2xyzzy"
PASSWORD = f"{SECRET}/@:#? é"
KEY = "opensesame"


@pytest.fixture
def tls(tmp_path, request):
    """Options for a server with TLS, which the embedded Valkey lacks."""
    if not (shutil.which("redis-server") and shutil.which("openssl")):
        pytest.skip("needs redis-server and openssl on PATH")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    names = "subjectAltName=" + getattr(request, "param", "IP:127.0.0.1")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext"
    subprocess.run(
        [*command.split(), names, "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    return {
        "binary": "redis-server",
        "tls_port": free_port(),
        "tls_cert_file": certificate,
        "tls_key_file": key,
        "tls_ca_cert_file": certificate,
        "tls_auth_clients": "no",
    }


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True], ids=["server", "cluster"])
def test_the_loop_runs_over_tls_with_a_password(make_service, tmp_path, tls, clustered):
    if clustered:
        tls |= {"cluster_enabled": "yes", "tls_cluster": "yes", "cluster_port": free_port()}
    with RedisServer(tmp_path / "redis", requirepass=PASSWORD, **tls) as server:
        if clustered:
            take_all_slots(server)
        address = f"rediss://:{quote(PASSWORD, safe='')}@127.0.0.1:{tls['tls_port']}"
        url = f"{address}?ssl_ca_certs={tls['tls_cert_file']}"
        service = make_service(redis_url=url, admin_keys=KEY, log_level="debug", partitions=2)
        service.start()
        slot = service.slot(window=0.01)
        ok(slot.act(event_id="e"))
        eventually(lambda: slot.stats()["archived"])
        assert slot.log()["event_id"].to_list() == ["e"]
        said = []
        if not clustered:
            distrustful = make_service(redis_url=address).start(wait_for="/healthz")
            assert "CERTIFICATE_VERIFY_FAILED" in distrustful.messages("warning")[0]
            said.append(distrustful.log())
    answers = [slot.act(), service.http.get(f"{slot.path}/log"), service.http.get("/readyz")]
    assert [answer.status_code for answer in answers] == [503] * 3
    eventually(lambda: service.messages("error"))
    for text in [*said, service.log(), *(answer.text for answer in answers)]:
        assert SECRET not in text
        assert KEY not in text
    assert not [p for p in service.family() if SECRET in " ".join(p.cmdline())]


def test_a_wrong_password_is_refused_and_not_quoted(make_service, tmp_path):
    with RedisServer(tmp_path / "redis", requirepass="right") as server:
        said = make_service(redis_url=server.url.replace("//", f"//:{SECRET}@")).refusal()
    assert "refused the user, the password" in said
    assert SECRET not in said


@pytest.mark.slow
@pytest.mark.parametrize("tls", ["DNS:localhost"], indirect=True)
def test_a_cluster_that_announces_addresses_is_told_the_option_that_works(
    make_service, tmp_path, tls
):
    tls |= {"cluster_enabled": "yes", "tls_cluster": "yes", "cluster_port": free_port()}
    with RedisServer(tmp_path / "redis", cluster_announce_ip="127.0.0.1", **tls) as server:
        take_all_slots(server)
        url = f"rediss://localhost:{tls['tls_port']}?ssl_ca_certs={tls['tls_cert_file']}"
        strict = make_service(redis_url=url).start(wait_for="/healthz")
        said = strict.messages("warning")[0]
        assert "certificate is not valid for '127.0.0.1'" in said
        assert "ssl_check_hostname=false" in said
        ok(make_service(redis_url=f"{url}&ssl_check_hostname=false").start().slot().act())
