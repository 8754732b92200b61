"""The one owner of Redis connections: a server or a cluster, and its failures as problems."""

import asyncio
import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

from redis import exceptions
from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.maint_notifications import MaintNotificationsConfig

from app.errors import InvalidInput, Unavailable

Argument = bytes | str | int | float
MAX_CONNECTIONS = 256
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)


class Refused(Unavailable):
    """The store answers, but using it would be wrong. Waiting does not help; an operator must."""


class Script:
    """Lua with a `#!lua` line, so that a full Redis refuses it whole, before its first write."""

    def __init__(self, source: str, flags: str = "") -> None:
        self.source = f"#!lua{f' flags={flags}' if flags else ''}\n{source}"
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


class Connection:
    """Connects on first use, and again after any failure."""

    def __init__(self, url: str, timeout_seconds: float) -> None:
        self._url = url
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
            self._password = unquote(urlsplit(url).password or "")
            pool = BlockingConnectionPool.from_url(url, timeout=timeout_seconds, **self._options)
            pool.make_connection()  # type: ignore[no-untyped-call]  # checks the URL's options
        except (ValueError, TypeError, exceptions.RedisError):
            # The library's message can quote the password.
            raise InvalidInput(
                "bad_redis_url",
                "The Redis URL cannot be read. Write redis://[[user]:password@]host[:port][/db], "
                "rediss://… for TLS or unix:///path, and percent-encode the password.",
            ) from None
        self._server = Redis.from_pool(pool)
        self._client: Redis | RedisCluster | None = None
        self._connecting = asyncio.Lock()

    async def call(self, *command: Argument) -> Any:
        try:
            client = self._client or await self._connect()
            return await client.execute_command(*command)
        except exceptions.NoScriptError:
            raise
        except _FAILURES as error:
            raise self._problem(error) from None

    async def run(self, script: Script, keys: Sequence[Argument], *arguments: Argument) -> Any:
        try:
            return await self.call("EVALSHA", script.sha, len(keys), *keys, *arguments)
        except exceptions.NoScriptError:
            # After a restart, a failover or SCRIPT FLUSH. EVAL teaches it to just that node.
            return await self.call("EVAL", script.source, len(keys), *keys, *arguments)

    async def is_cluster(self) -> bool:
        try:
            return isinstance(await self._connect(), RedisCluster)
        except _FAILURES as error:
            raise self._problem(error) from None

    async def describe_servers(self) -> list[dict[str, Any]]:
        """Each primary's INFO, and its `appendfsync` where the server lets us read that."""
        try:
            client = await self._connect()
            if isinstance(client, Redis):
                return [await _describe(client)]
            return [await _describe(client, target_nodes=node) for node in client.get_primaries()]
        except _FAILURES as error:
            raise self._problem(error) from None

    async def close(self) -> None:
        if isinstance(self._client, RedisCluster):
            await self._client.aclose()
        await self._server.aclose()

    async def _connect(self) -> Redis | RedisCluster:
        async with self._connecting:
            if self._client is None:
                if (await self._server.info("cluster")).get("cluster_enabled"):
                    # The address in the URL stays a way in, should every known node move.
                    cluster = RedisCluster.from_url(
                        self._url, dynamic_startup_nodes=False, **self._options
                    )
                    self._client = await cluster.initialize()
                else:
                    self._client = self._server
            return self._client

    def _problem(self, error: Exception) -> Unavailable:
        if isinstance(error, exceptions.AuthenticationError | exceptions.NoPermissionError):
            return Refused(
                "store_denied",
                "Redis refused the user, the password or a command. Correct PROPENSITY_REDIS_URL, "
                "or the user's rights.",
            )
        if isinstance(error, exceptions.OutOfMemoryError):
            return Unavailable(
                "store_full",
                "Redis is out of memory, and stored nothing. Retry with the same ids; if it lasts, "
                "raise Redis's maxmemory or shorten the reward window.",
            )
        cause = f"{type(error).__name__}: {error}"[:200]
        if self._password:
            cause = cause.replace(self._password, "…")
        return Unavailable(
            "store_unavailable", f"Redis did not answer ({cause}). Retry with the same ids."
        )


async def _describe(client: Redis | RedisCluster, **where: Any) -> dict[str, Any]:
    facts: dict[str, Any] = await client.info(**where)
    with suppress(exceptions.ResponseError, KeyError):  # managed services often disable CONFIG
        facts["appendfsync"] = (await client.config_get("appendfsync", **where))["appendfsync"]
    return facts
