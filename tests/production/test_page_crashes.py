"""Pages, slot rewards, outcomes and activations under the crashes that decisions survive."""

import time

import pytest
from redis.crc import key_slot

from tests.support.api import ok
from tests.support.cluster import ask, is_primary, running_cluster
from tests.support.processes import wait_until_gone
from tests.support.servers import eventually
from tests.support.traffic import PAGES, WINDOW_SECONDS, PageTraffic

pytestmark = pytest.mark.slow


def check(traffic, slot):
    log = traffic.check_log(slot)
    assert traffic.activated
    assert {value for _, value in traffic.outcomes} == {1, 4}
    eventually(lambda: slot.stats()["closed"] == log["event_id"].n_unique())
    return log


def test_killing_the_archiver_a_worker_the_store_and_everything_loses_nothing(make_service):
    service = make_service(workers=2).start()
    slot = service.slot(window=WINDOW_SECONDS, **PAGES)
    with PageTraffic([service], slot.name) as traffic:
        eventually(lambda: slot.stats()["archived"], seconds=60)
        for victim in (
            lambda: eventually(service.jobs)[0],
            lambda: service.workers()[0],
            service.store,
        ):
            victim().kill()
            traffic.flows()
        everything = service.family()
        for process in everything:
            process.kill()
        service.process.wait()
        wait_until_gone(everything)
        service.start()
        traffic.flows()
    check(traffic, slot)


def test_a_cluster_loses_nothing_to_a_migration_or_a_failover(make_service, tmp_path):
    with running_cluster(tmp_path) as cluster:
        service = make_service(redis_url=cluster.nodes[0].url, fsync="everysec").start()
        slot = service.slot(window=WINDOW_SECONDS, **PAGES)
        with PageTraffic([service], slot.name) as traffic:
            traffic.flows()
            source, target, third = cluster.primaries()
            for number in list({key_slot(key) for key in source.client.keys("*:decisions")})[:3]:
                cluster.migrate(number, source, target, lambda: time.sleep(0.03))
            traffic.flows()
            heir = cluster.replica_of(third)
            eventually(lambda: is_primary(heir) or not ask(heir, "FAILOVER"), interval=1)
            eventually(cluster.is_whole, seconds=60)
            traffic.flows()
        log = check(traffic, slot)

        ok(slot.act(user="user-1", estimates={"a": 0.5, "b": 0.25}))  # it is sampled, and open
        erased = ok(slot.client.delete(f"{slot.path}/log", params={"user": "user-1"}))["erased"]
        assert erased > 1
        assert slot.stats()["open"] == 0
        assert slot.log().height == (log["user"] != "user-1").sum()
        assert len(ok(slot.client.get(f"{slot.path}/history"))["changes"]) == 1
        ok(slot.client.delete(slot.path, params={"force": True}))
        left = [(node, key) for node in cluster.primaries() for key in node.client.keys("*{*-*}*")]
        assert all(
            0 < node.client.ttl(key) <= 10 or not node.client.exists(key) for node, key in left
        )
