"""A stored experiment for synchronous code in a job process."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from app.settings import Settings
from app.store import contexts, experiments, sample
from app.store.codec import context_head, decode_context
from app.store.experiments import Experiment
from app.store.store import Store
from propensity.model.spec import Spec
from propensity.model.stored import SampledRequest, StoredContext

# No recommender waits for a job, so it can allow Redis more time than a request can.
JOB_TIMEOUT_SECONDS = 15
ACTIONS_PER_READ = 100_000


class BlockingStore:
    """A store with an event loop of its own: `run` waits for one of the store's coroutines."""

    def __init__(self, store: Store, runner: asyncio.Runner) -> None:
        self.store = store
        self.redis = store.redis
        self.run = runner.run


@contextmanager
def open_store(settings: Settings) -> Iterator[BlockingStore]:
    with asyncio.Runner() as runner:
        store = Store(settings, JOB_TIMEOUT_SECONDS)
        try:
            yield BlockingStore(store, runner)
        finally:
            runner.run(store.redis.close())


class ExperimentReader:
    """The `StoredExperiment` that analysis and planning read."""

    def __init__(self, store: BlockingStore, experiment: Experiment) -> None:
        self._store = store
        self._experiment = experiment
        self.name = experiment.name
        self.spec = experiment.spec

    def past_spec(self, digest: str) -> Spec | None:
        return self._store.run(experiments.past_spec(self._store.redis, self.name, digest))

    def contexts(self, ids: Sequence[str]) -> Iterator[StoredContext]:
        for group in self._groups(ids):
            blobs = self._store.run(contexts.get(self._store.redis, self._experiment, group))
            for id_ in filter(blobs.__contains__, group):
                yield StoredContext(
                    id_, context_head(blobs[id_]).digest, decode_context(blobs[id_])
                )

    def shares(self) -> dict[str, tuple[float, int]]:
        async def read() -> dict[str, tuple[float, int]]:
            found = {}
            async for ids in contexts.scan(self._store.redis, self._experiment):
                heads = await contexts.heads(self._store.redis, self._experiment, ids)
                found.update({id_: (head.share, head.actions) for id_, head in heads.items()})
            return found

        return dict(sorted(self._store.run(read()).items()))

    def recent_requests(self) -> list[SampledRequest]:
        return self._store.run(sample.read(self._store.redis, self._experiment))

    def _groups(self, ids: Sequence[str]) -> Iterator[list[str]]:
        """Stored ids, in groups small enough that reading one never holds Redis up."""
        for start in range(0, len(ids), contexts.PAGE):
            page = ids[start : start + contexts.PAGE]
            heads = self._store.run(contexts.heads(self._store.redis, self._experiment, page))
            group: list[str] = []
            actions = 0
            for id_ in filter(heads.__contains__, page):
                group.append(id_)
                actions += heads[id_].actions
                if actions >= ACTIONS_PER_READ:
                    yield group
                    group, actions = [], 0
            yield group
