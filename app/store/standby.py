"""A few connections to a single server that are kept out of the client's pool, for scripts.

Taking one from the pool, and the client's retries and bookkeeping, cost as much as the call itself
and several turns of the event loop. Below full load nearly every request pays for a call.

This is only a short cut. If all are busy, or one has broken, the caller uses the client.
"""

import asyncio
from collections.abc import Sequence
from typing import Any, Final

from redis import exceptions
from redis.asyncio import ConnectionPool
from redis.asyncio.connection import AbstractConnection

from app.store.pipelining import NO_ANSWER

CONNECTIONS: Final = 4


class Standby:
    def __init__(self, pool: ConnectionPool, timeout_seconds: float) -> None:
        """`pool` only makes the connections. It should set no timeout, which costs a task."""
        self._timeout_seconds = timeout_seconds
        self._idle: list[AbstractConnection] = [
            pool.make_connection()  # type: ignore[no-untyped-call]
            for _ in range(CONNECTIONS)
        ]
        self._is_closed = False

    async def send(self, command: Sequence[Any]) -> Any:
        """The reply, or NO_ANSWER. An error reply or a timeout raises, as from the client."""
        if not self._idle:
            return NO_ANSWER
        connection = self._idle.pop()
        try:
            # A connection closes itself when it fails or is cancelled, and opens on its next use.
            async with asyncio.timeout(self._timeout_seconds):
                await connection.send_command(*command)
                return await connection.read_response()
        except exceptions.ConnectionError:
            return NO_ANSWER
        except TimeoutError:
            await connection.disconnect(nowait=True)
            raise exceptions.TimeoutError(f"no reply in {self._timeout_seconds:g} s") from None
        finally:
            if self._is_closed:
                await connection.disconnect(nowait=True)
            else:
                self._idle.append(connection)

    async def disconnect(self) -> None:
        """Have the idle ones connect anew."""
        for connection in self._idle:
            await connection.disconnect(nowait=True)  # which lets no other task run

    async def close(self) -> None:
        """A call that is under way ends as usual."""
        self._is_closed = True
        await self.disconnect()
