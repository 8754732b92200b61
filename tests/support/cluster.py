"""A real Redis Cluster on loopback: three primaries, each with a replica."""

from contextlib import ExitStack, contextmanager, suppress

import redis

from app.launch import free_port
from tests.support.servers import RedisServer, eventually

SLOTS = 16_384


@contextmanager
def running_cluster(folder):
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(
                RedisServer(
                    folder / f"node-{n}",
                    cluster_enabled="yes",
                    cluster_port=free_port(),
                    cluster_node_timeout=2000,
                    cluster_replica_validity_factor=0,
                    repl_diskless_sync_delay=0,
                    appendfsync="everysec",
                )
            )
            for n in range(6)
        ]
        yield Cluster(nodes)


def ask(node, *words):
    return node.client.execute_command("CLUSTER", *words)


def take_all_slots(node):
    """Makes a cluster of this one node."""
    ask(node, "ADDSLOTSRANGE", 0, SLOTS - 1)
    eventually(lambda: b"cluster_state:ok" in ask(node, "INFO"))


def is_primary(node):
    return node.client.info("replication")["role"] == "master"


class Cluster:
    def __init__(self, nodes):
        self.nodes = nodes
        self.id_of = {node: ask(node, "MYID") for node in nodes}
        for n, node in enumerate(nodes):
            ask(node, "SET-CONFIG-EPOCH", n + 1)
        for n, node in enumerate(nodes[:3]):
            ask(node, "ADDSLOTSRANGE", n * SLOTS // 3, (n + 1) * SLOTS // 3 - 1)
        for n, node in enumerate(nodes):
            for other in nodes[:n]:
                ask(node, "MEET", "127.0.0.1", other.port, other.options["cluster-port"])
        for primary, replica in zip(nodes[:3], nodes[3:], strict=True):
            eventually(lambda p=primary, r=replica: self._replicate(r, p))
        eventually(self.is_whole, seconds=60)

    def primaries(self):
        return list(filter(is_primary, self.nodes))

    def replica_of(self, primary):
        infos = {node: node.client.info("replication") for node in self.nodes}
        return next(node for node, info in infos.items() if info.get("master_port") == primary.port)

    def is_whole(self):
        """Every node is up, knows who replicates whom, and every replica is linked."""
        links = [n.client.info("replication").get("master_link_status") for n in self.nodes]
        return links.count("up") == 3 and all(
            b"cluster_state:ok" in ask(node, "INFO") and ask(node, "NODES").count(b"slave") == 3
            for node in self.nodes
        )

    def migrate(self, slot, source, target, between_keys):
        """Moves a slot as `redis-cli --cluster reshard` does, but one key at a time."""
        ask(target, "SETSLOT", slot, "IMPORTING", self.id_of[source])
        ask(source, "SETSLOT", slot, "MIGRATING", self.id_of[target])
        while keys := ask(source, "GETKEYSINSLOT", slot, 1):
            source.client.execute_command("MIGRATE", "127.0.0.1", target.port, keys[0], 0, 10_000)
            between_keys()
        for node in (target, source):
            ask(node, "SETSLOT", slot, "NODE", self.id_of[target])

    def _replicate(self, replica, primary):
        with suppress(redis.ResponseError):  # until it has heard of the primary
            return ask(replica, "REPLICATE", self.id_of[primary])
        return False
