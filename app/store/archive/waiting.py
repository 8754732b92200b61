"""The closed decisions and the outcomes that wait in Redis, read in groups of bounded size."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Final

import polars as pl

from app.store import decisions, experiments, outcomes
from app.store.archive.parts import Shelf
from app.store.archive.rows import decision_rows, outcome_rows
from app.store.codec import STAMP
from app.store.connection import Connection
from app.store.experiments import Identity
from app.store.keys import Partition
from app.store.outcomes import Outcome
from propensity.model.limits import MIB
from propensity.model.spec import Spec

ALL_TIME: Final = (0, 2**62)
GROUP_ROWS: Final = 100_000
GROUP_BYTES: Final = 32 * MIB
# A page's numbers are mostly zeros, which Redis leaves out, so its rows take many times its bytes.
DECODED_AT_ONCE_BYTES: Final = 2 * MIB


class Waiting:
    """Takes in the rows of one partition after another, and gives them out a group at a time."""

    def __init__(
        self,
        redis: Connection,
        experiment: Identity,
        shelf: Shelf,
        period_us: tuple[int, int] = ALL_TIME,
    ) -> None:
        self._redis, self._experiment, self._shelf = redis, experiment, shelf
        self._period_us = period_us
        self._specs: dict[str, Spec] = {}
        self._event_ids: list[str] = []
        self._values: list[bytes] = []
        self._outcomes: list[Outcome] = []
        self._frames: list[pl.DataFrame] = []
        self._undecoded_bytes = self._bytes = self.rows = 0

    @property
    def has_a_group(self) -> bool:
        return self.rows >= GROUP_ROWS or self._bytes >= GROUP_BYTES

    async def read(self, partition: Partition, *, seal: bool) -> AsyncGenerator[list[bytes]]:
        """Yields the tickets of the rows taken in since it last yielded."""
        start_us, end_us = self._period_us
        if self._shelf == Shelf.OUTCOMES:
            async with aclosing(outcomes.read(self._redis, partition)) as pages:
                async for tickets, page in pages:
                    self._outcomes += [it for it in page if start_us <= it.time_us < end_us]
                    self.rows = len(self._outcomes)
                    yield tickets
            return
        async with aclosing(decisions.read_closed(self._redis, partition, seal=seal)) as closed:
            async for tickets, values in closed:
                given = 0
                for at, (ticket, value) in enumerate(zip(tickets, values, strict=True), start=1):
                    if start_us <= STAMP.unpack_from(value)[1] < end_us:
                        self._event_ids.append(decisions.event_id_of(ticket))
                        self._values.append(value)
                        self._undecoded_bytes += len(value)
                        self.rows += 1
                    if self._undecoded_bytes >= DECODED_AT_ONCE_BYTES:
                        await self._decode()
                        yield tickets[given:at]
                        given = at
                yield tickets[given:]

    async def take(self) -> pl.DataFrame:
        """All rows so far, by time. There must be some."""
        await self._decode()
        rows = outcome_rows(self._outcomes) if self._outcomes else pl.concat(self._frames)
        self._outcomes, self._frames, self._bytes, self.rows = [], [], 0, 0
        return rows.sort("time", maintain_order=True)

    async def _decode(self) -> None:
        if not self._values:
            return
        rows = decision_rows(self._event_ids, self._values, self._specs)
        digests = rows["version"].unique().str.split("-").list.first()
        if not self._specs.keys() >= set(digests):
            self._specs = await experiments.past_specs(self._redis, self._experiment.name)
            if any(spec.metrics for spec in self._specs.values()):
                rows = decision_rows(self._event_ids, self._values, self._specs)
        self._frames.append(rows)
        self.rows += rows.height - len(self._values)
        self._bytes += int(rows.estimated_size())
        self._event_ids, self._values, self._undecoded_bytes = [], [], 0
