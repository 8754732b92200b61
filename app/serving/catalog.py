"""A worker's view of the experiments and contexts, at most a second old."""

import asyncio
from functools import partial
from typing import NamedTuple

from app.runtime import telemetry
from app.serving.cache import LeasedCache
from app.serving.grouping import Grouper
from app.serving.sampler import ARRAY_BYTES, Sampler
from app.store import contexts, experiments
from app.store.codec import CONTEXT_HEAD, context_head, decode_context
from app.store.experiments import Experiment
from app.store.store import Store
from propensity.model.context import FALLBACK_CONTEXT, Context
from propensity.model.limits import MIB

# Above this, a distribution takes long enough to be worked out beside the event loop.
THREAD_ACTIONS, THREAD_ACTIONS_FOR_PAGES = 20_000, 2_000
CONTEXTS_PER_READ = 64
# What Python's objects add to the arrays, per cached context and per action id.
_ENTRY_BYTES, _ID_BYTES = 1200, 64


class Prepared(NamedTuple):
    """A stored context under one spec, ready to draw from."""

    context: Context
    digest: str
    sampler: Sampler
    fallback: bool


class _Read(NamedTuple):
    prepared: Prepared | None  # None if the context is not stored
    head: bytes
    size_bytes: int


class Catalog:
    def __init__(self, store: Store, deadline_seconds: float) -> None:
        async def read_experiment(name: str, asks: list[None]) -> list[Experiment]:
            return [await experiments.get(store.redis, name)] * len(asks)

        self._experiment_reads = Grouper(read_experiment, CONTEXTS_PER_READ, deadline_seconds)
        self._context_reads = Grouper(
            partial(contexts.read, store.redis), CONTEXTS_PER_READ, deadline_seconds
        )
        self._experiments: LeasedCache[str, Experiment] = LeasedCache(64 * MIB, lambda _: 16_384)
        self._contexts: LeasedCache[tuple[str, str, str], _Read] = LeasedCache(
            store.settings.cache_bytes, lambda read: read.size_bytes
        )
        self.fresh_experiment = self._experiments.fresh

    async def experiment(self, name: str) -> Experiment:
        async def read(_: Experiment | None) -> Experiment:
            return (await self._experiment_reads.submit(name, [None]))[0]

        return self.fresh_experiment(name) or await self._experiments.load(name, read)

    def fresh_context(self, experiment: Experiment, id_: str) -> Prepared | None:
        """The context, or `*` for it, if that is known without asking Redis."""
        read = self._contexts.fresh((experiment.uid, experiment.digest, id_))
        if read is not None and read.prepared is None and id_ != FALLBACK_CONTEXT:
            fallback = self.fresh_context(experiment, FALLBACK_CONTEXT)
            return fallback and fallback._replace(fallback=True)
        return read.prepared if read else None

    async def context(self, experiment: Experiment, id_: str) -> Prepared:
        for candidate in (id_, FALLBACK_CONTEXT):
            key = (experiment.uid, experiment.digest, candidate)
            read = self._contexts.fresh(key) or await self._contexts.load(
                key, partial(self._read_context, experiment, candidate)
            )
            if read.prepared is not None:
                return read.prepared if candidate == id_ else read.prepared._replace(fallback=True)
        raise contexts.not_found(experiment, id_)

    def forget_experiment(self, name: str) -> None:
        """Make a change to the spec, or to many contexts, count at once on this worker."""
        self._experiments.forget(name)
        self._contexts.expire_all()

    def forget_context(self, experiment: Experiment, id_: str) -> None:
        if self.fresh_experiment(experiment.name) != experiment:
            self._experiments.forget(experiment.name)
        self._contexts.forget((experiment.uid, experiment.digest, id_))

    async def _read_context(self, experiment: Experiment, id_: str, stale: _Read | None) -> _Read:
        partition = experiment.partition(id_.encode())
        (blob,) = await self._context_reads.submit(partition, [(id_, stale.head if stale else b"")])
        if stale is not None and blob == contexts.UNCHANGED:
            telemetry.cache_revalidations.inc()
            return stale
        telemetry.cache_misses.inc()
        if blob is None:
            return _Read(None, b"", _ENTRY_BYTES + 4 * len(id_))
        if is_slow(experiment, context_head(blob).actions):
            return await asyncio.to_thread(_prepare, experiment, id_, blob)
        return _prepare(experiment, id_, blob)


def is_slow(experiment: Experiment, actions: int) -> bool:
    return actions > (THREAD_ACTIONS if experiment.spec.slate is None else THREAD_ACTIONS_FOR_PAGES)


def _prepare(experiment: Experiment, id_: str, blob: bytes) -> _Read:
    context, digest = decode_context(blob), context_head(blob).digest
    sampler = Sampler(experiment, id_, context, digest, shared=True)
    size_bytes = _ENTRY_BYTES + 4 * len(id_) + len(blob) + len(context.actions) * _ID_BYTES
    size_bytes += ARRAY_BYTES * len(context.scores) + sampler.size_bytes()
    return _Read(Prepared(context, digest, sampler, False), blob[: CONTEXT_HEAD.size], size_bytes)
