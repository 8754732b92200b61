"""Commands that become ready together go to a cluster node in one write.

A worker's decisions are spread over all partitions, so on a cluster nearly each is a script call
of its own. Sent one by one, those calls would cost several times what the decisions do.

This is only a short cut. A redirect, an unknown script, a broken connection or any other error
gives NO_ANSWER, and the caller sends that command again through the cluster client, which knows
what to do about each. So every command must be safe to repeat.
"""

import asyncio
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from typing import Any, Final

from redis.asyncio.cluster import ClusterNode
from redis.exceptions import ResponseError

NO_ANSWER: Final = object()

_Call = tuple[Sequence[Any], asyncio.Future[Any]]


class Pipelines:
    def __init__(self) -> None:
        self._waiting: dict[str, list[_Call]] = {}
        self._senders: set[asyncio.Task[None]] = set()

    def send(self, node: ClusterNode, command: Sequence[Any]) -> Awaitable[Any]:
        """The reply, or NO_ANSWER. A node that hangs delays only its own commands."""
        loop = asyncio.get_running_loop()
        if (calls := self._waiting.get(node.name)) is None:
            calls = self._waiting[node.name] = []
            sender = loop.create_task(self._send_waiting(node))
            self._senders.add(sender)
            sender.add_done_callback(self._senders.discard)
        reply = loop.create_future()
        calls.append((command, reply))
        return reply

    async def _send_waiting(self, node: ClusterNode) -> None:
        calls = self._waiting.pop(node.name)
        try:
            with suppress(Exception):
                await _exchange(node, calls)
        finally:
            for _, reply in calls:
                if not reply.done():
                    reply.set_result(NO_ANSWER)


async def _exchange(node: ClusterNode, calls: Sequence[_Call]) -> None:
    connection = node.acquire_connection()
    try:
        await connection.send_packed_command(connection.pack_commands(call[0] for call in calls))
        for _, reply in calls:
            with suppress(ResponseError):
                value = await connection.read_response()
                if not reply.done():  # its caller may have been cancelled
                    reply.set_result(value)
    except BaseException:
        await connection.disconnect(nowait=True)  # its next user must not read our replies
        raise
    finally:
        node.release(connection)
