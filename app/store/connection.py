"""The one owner of Redis connections: a server or a cluster, and its failures as problems."""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

from redis import exceptions
from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.maint_notifications import MaintNotificationsConfig

from app.store.pipelining import NO_ANSWER, Pipelines
from app.store.standby import Standby
from propensity.model.errors import InvalidInput, Unavailable

Argument = bytes | str | int | float
Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_CONNECTIONS = 256
CALLS_AT_ONCE = 16
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)
_DENIED_IN_SCRIPT = ("executing the script can't", "ACL failure in script")
RIGHTS = "~propensity:* +@all -@dangerous +info"
_TLS_REMEDIES = (
    (
        "mismatch",
        "Its certificate is for another name. If a cluster announces IP addresses, have it "
        "announce host names, or add ssl_check_hostname=false to the URL's query.",
    ),
    ("CERTIFICATE_VERIFY_FAILED", "Name its authority in the URL's query: ssl_ca_certs=FILE."),
)


class Refused(Unavailable):
    """The store answers, but using it would be wrong. Waiting does not help; an operator must."""


class Script:
    """Lua with a `#!lua` line, so that a full Redis refuses it whole, before its first write."""

    def __init__(self, source: str, flags: str = "") -> None:
        self.source = f"#!lua{f' flags={flags}' if flags else ''}\n{source}"
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


async def for_each(
    call: Callable[[Item], Awaitable[Result]], items: Iterable[Item]
) -> list[Result]:
    """The results in order, a few calls at a time: every call under way takes a connection."""
    room = asyncio.Semaphore(CALLS_AT_ONCE)

    async def one(item: Item) -> Result:
        async with room:
            return await call(item)

    calls = [asyncio.create_task(one(item)) for item in items]
    try:
        return await asyncio.gather(*calls)
    finally:
        for unfinished in calls:
            unfinished.cancel()


class Connection:
    """Connects on first use, and again after any failure.

    `nodes` are further ways into a cluster, as host:port. They are tried before the URL's own host.
    """

    def __init__(self, url: str, timeout_seconds: float, nodes: Sequence[str] = ()) -> None:
        self._timeout_seconds = timeout_seconds
        self._options: dict[str, Any] = {
            "protocol": 2,
            # A cluster client looks for a new primary only when a socket fails or times out.
            "socket_timeout": timeout_seconds,
            "socket_connect_timeout": timeout_seconds,
            "socket_read_size": 1 << 18,
            "max_connections": MAX_CONNECTIONS,
            # One more try hides a connection that died while idle. Every write is idempotent.
            "retry": Retry(NoBackoff(), 1, (exceptions.ConnectionError,)),
            "maint_notifications_config": MaintNotificationsConfig(enabled=False),
        }
        try:
            parts = urlsplit(url)
            if parts.netloc and "@" in parts.path + parts.query + parts.fragment:
                raise ValueError("a raw / ? or # has cut the password, part of which is the host")
            pool = self._pool(url)
            pool.make_connection()  # type: ignore[no-untyped-call]  # checks the URL's options
        except (ValueError, TypeError, exceptions.RedisError):
            # The library's message can quote the password.
            raise InvalidInput(
                "bad_redis_url",
                "The Redis URL cannot be read. Write redis://[[user]:password@]host[:port][/db], "
                "rediss://… for TLS or unix:///path, and percent-encode the password.",
            ) from None
        self._password: str = pool.connection_kwargs.get("password") or ""
        login = "".join(parts.netloc.rpartition("@")[:2])
        self._urls = [*(parts._replace(netloc=login + node).geturl() for node in nodes), url]
        self._client: Redis | RedisCluster | None = None
        self._connecting = asyncio.Lock()
        self._pipelines = Pipelines()
        self._standby: Standby | None = None  # for a single server

    async def call(self, *command: Argument) -> Any:
        client = self._client or await self._connect()
        try:
            if self._standby is not None and command[0] == "EVALSHA":
                reply = await self._standby.send(command)
                if reply is not NO_ANSWER:
                    return reply
            return await client.execute_command(*command)
        except exceptions.NoScriptError:
            raise
        except _FAILURES as error:
            await self._start_afresh_after(error, client)
            raise self._problem(error) from None

    async def run(self, script: Script, keys: Sequence[str], *arguments: Argument) -> Any:
        command = ("EVALSHA", script.sha, len(keys), *keys, *arguments)
        if node := self._node_of(keys[0]):
            reply = await self._pipelines.send(node, command)
            if reply is not NO_ANSWER:
                return reply
        try:
            return await self.call(*command)
        except exceptions.NoScriptError:
            # After a restart, a failover or SCRIPT FLUSH. EVAL teaches it to just that node.
            return await self.call("EVAL", script.source, len(keys), *keys, *arguments)

    async def is_cluster(self) -> bool:
        return isinstance(await self._connect(), RedisCluster)

    def cluster_nodes(self) -> tuple[str, ...]:
        """The primaries as last seen, in the form of `nodes`. Empty for a single server."""
        if not isinstance(self._client, RedisCluster):
            return ()
        return tuple(
            f"[{node.host}]:{node.port}" if ":" in node.host else f"{node.host}:{node.port}"
            for node in self._client.get_primaries()
        )

    async def describe_servers(self, *options: str) -> list[dict[str, Any]]:
        """Each primary's INFO, and those of its `options` that it lets us read."""
        client = await self._connect()
        try:
            if isinstance(client, Redis):
                return [await _describe(client, options)]
            return [
                await _describe(client, options, target_nodes=node)
                for node in client.get_primaries()
            ]
        except _FAILURES as error:
            raise self._problem(error) from None

    async def close(self) -> None:
        client, self._client = self._client, None
        standby, self._standby = self._standby, None
        if standby is not None:
            await standby.close()
        if client is not None:
            with suppress(*_FAILURES):
                await client.aclose()

    def _node_of(self, key: str) -> ClusterNode | None:
        if isinstance(self._client, RedisCluster):
            with suppress(exceptions.SlotNotCoveredError):
                return self._client.get_node_from_key(key)
        return None

    async def _connect(self) -> Redis | RedisCluster:
        async with self._connecting:
            for url in self._urls:
                try:
                    self._client = self._client or await self._open(url)
                    return self._client
                except _FAILURES as error:
                    problem = self._problem(error)
                    if isinstance(problem, Refused):
                        break
            raise problem

    async def _open(self, url: str) -> Redis | RedisCluster:
        async with Redis.from_pool(self._pool(url)) as probe:
            is_cluster = (await probe.info("cluster")).get("cluster_enabled")
        if is_cluster:
            return await RedisCluster.from_url(url, **self._options).initialize()
        self._standby = Standby(self._pool(url, socket_timeout=None), self._timeout_seconds)
        return Redis.from_pool(self._pool(url))

    def _pool(self, url: str, **changes: Any) -> BlockingConnectionPool:
        options = self._options | changes
        return BlockingConnectionPool.from_url(url, timeout=self._timeout_seconds, **options)

    async def _start_afresh_after(self, error: Exception, client: Redis | RedisCluster) -> None:
        """Look the URL's name up again, if Redis has moved from where we are connected."""
        if isinstance(client, Redis):
            if isinstance(error, exceptions.ReadOnlyError):  # a failover has made it a replica
                with suppress(*_FAILURES):
                    if self._standby is not None:
                        await self._standby.disconnect()
                    await client.connection_pool.disconnect(inuse_connections=False)
        elif isinstance(error, exceptions.RedisClusterUnreachableError) and client is self._client:
            await self.close()

    def _problem(self, error: Exception) -> Unavailable:
        cause = self._cause(error)
        if isinstance(error, exceptions.AuthenticationError):
            return Refused(
                "store_denied",
                "Redis refused the user, the password or both. Correct PROPENSITY_REDIS_URL.",
            )
        if isinstance(error, exceptions.NoPermissionError) or any(
            sign in cause for sign in _DENIED_IN_SCRIPT
        ):
            return Refused(
                "store_denied",
                f"Redis's ACL refused a command or a key ({cause}). Give the user these rights, "
                f"which include INFO: {RIGHTS}",
            )
        if isinstance(error, exceptions.ReadOnlyError):
            return Unavailable(
                "store_unavailable",
                "Redis is a read-only replica. Retry with the same ids; if it lasts, point "
                "PROPENSITY_REDIS_URL at the primary.",
            )
        if isinstance(error, exceptions.OutOfMemoryError):
            return Unavailable(
                "store_full",
                "Redis is out of memory, and stored nothing. Retry with the same ids; if it lasts, "
                "raise Redis's maxmemory or shorten the reward window.",
            )
        remedy = next((text for sign, text in _TLS_REMEDIES if sign in cause), None)
        return Unavailable(
            "store_unavailable",
            f"Redis did not answer ({cause}). {remedy or 'Retry with the same ids.'}",
        )

    def _cause(self, error: BaseException) -> str:
        """The error with what it was raised from, since a TLS failure's reason comes last."""
        text = f"{type(error).__name__}: {error}"
        while (earlier := error.__cause__) is not None:
            error = earlier
            if str(error) not in text:
                text += f" {error}"
        if self._password:
            text = text.replace(self._password, "…")
        return text if len(text) <= 800 else f"{text[:400]} … {text[-400:]}"


async def _describe(
    client: Redis | RedisCluster, options: Sequence[str], **where: Any
) -> dict[str, Any]:
    facts: dict[str, Any] = await client.info(**where)
    for option in options:
        with suppress(exceptions.ResponseError, KeyError):  # managed services often disable CONFIG
            facts[option] = (await client.config_get(option, **where))[option]
    return facts
