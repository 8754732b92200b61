"""The whole loop on a three-primary cluster, with two replicas of the service."""

import time

from redis.crc import key_slot

from tests.support.api import Slot, ok
from tests.support.cluster import ask, is_primary, running_cluster
from tests.support.servers import eventually
from tests.support.traffic import WINDOW_SECONDS, Traffic

CONTEXTS = [f"u{n}" for n in range(200)]
TABLE = "context,action,estimate\n" + "".join(f"{c},a,0.8\n{c},b,0.2\n" for c in CONTEXTS)


def test_the_loop_goes_on_through_migrations_and_failovers(make_service, tmp_path):
    with running_cluster(tmp_path) as cluster:
        seed = cluster.nodes[0]
        shared = {"redis_url": seed.url, "archive": tmp_path / "archive", "fsync": "everysec"}
        services = [make_service(**shared, deadline_ms=2000).start() for _ in range(2)]
        slot = Slot(services[0].http, "home")
        slot.put(window=WINDOW_SECONDS, targets={"all": {"kind": "uniform"}})
        assert ok(slot.client.post(f"{slot.path}/contexts", content=TABLE))["contexts"] == 200
        runs = []

        def traffic():
            runs.append(Traffic(services, slot.name, CONTEXTS, first_number=len(runs) * 10**6))
            return runs[-1]

        with traffic() as flow:
            flow.flows(1000)
            for node in cluster.primaries():
                assert node.client.keys("*:context:*")
                assert node.client.keys("*:decisions")
            source, target, third = cluster.primaries()
            for number in list({key_slot(key) for key in source.client.keys("*:decisions")})[:3]:
                cluster.migrate(number, source, target, lambda: time.sleep(0.03))
                assert target.client.execute_command("CLUSTER", "COUNTKEYSINSLOT", number)
            flow.flows(1000)
            # A planned failover waits for the replica, so it may lose nothing even under load.
            heir = cluster.replica_of(third)
            eventually(lambda: is_primary(heir) or not ask(heir, "FAILOVER"), interval=1)
            eventually(cluster.is_whole, seconds=60)
            flow.flows(1000)
        flow.check_log(slot)

        # The first to fail is the one node that the URL names.
        for victim, fail, mend in (
            (seed, seed.kill, seed.start),
            (target, target.freeze, target.thaw),
        ):
            heir = cluster.replica_of(victim)
            # Replication is asynchronous: only what has reached the replica is promised.
            offset = victim.client.info("replication")["master_repl_offset"]
            eventually(lambda h=heir, o=offset: h.client.info()["slave_repl_offset"] >= o)
            fail()
            with traffic() as flow:
                eventually(lambda h=heir: is_primary(h), seconds=60)
                for service in services:
                    other = slot.via(service.http)
                    eventually(lambda s=other: every_shard_answers(s), seconds=60)
                flow.flows(1000)
            assert {status for status, _ in flow.failures} <= {404, 503}
            for run in runs:
                log = run.check_log(slot)
            eventually(lambda rows=log.height: slot.stats()["archived"] == rows, seconds=90)
            if victim is seed:
                nodes = f"127.0.0.1:{seed.port},127.0.0.1:{heir.port}"
                newcomer = make_service(**shared, cluster_nodes=nodes).start()
                assert slot.via(newcomer.http).stats()["contexts"] == 200
                newcomer.stop()
            mend()
            eventually(cluster.is_whole, seconds=60)

        evaluation = ok(services[1].http.get(f"{slot.path}/evaluation"))
        assert evaluation["rows"] == log.height
        ok(slot.client.delete(slot.path, params={"force": True}))
        assert not [key for node in cluster.primaries() for key in node.client.keys("*context*")]


def every_shard_answers(slot):
    return not any("code" in result for result in slot.act_batch({"context": c} for c in CONTEXTS))
