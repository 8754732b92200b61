"""From a request to a draft: a decision to be stored, unless its event already has one."""

import asyncio
import os
from collections.abc import Iterator, Sequence

import msgspec

from app.runtime import telemetry
from app.serving.catalog import Catalog, Prepared, is_slow
from app.serving.messages import ActRequest
from app.serving.sampler import Sampler, unit_draw
from app.store import decisions
from app.store.codec import Record, context_digest
from app.store.experiments import Experiment
from app.store.keys import Partition
from propensity.design.shortlist import shortlist
from propensity.model.context import Context
from propensity.model.context_body import check_action_count, check_id_length
from propensity.model.eligibility import ALL, INLINE, UNRECORDED, Eligibility
from propensity.model.errors import InvalidInput, Problem, Unavailable
from propensity.model.limits import Limits
from propensity.model.spec import Spec

# Longer candidate and exclusion lists are applied, but not kept with the decision.
MAX_LOGGED_ELIGIBILITY = 16_384
# A long batch lets other requests in after so many draws, or so many new distributions.
DRAWS_PER_TURN, DISTRIBUTIONS_PER_TURN = 256, 16
EVENT_ID_BYTES, EVENT_IDS_PER_READ = 16, 256

# An experiment's name, and a stored context's id or None for inline actions.
_Address = tuple[str, str | None]
# The experiment, with its stored context, the error of reading that, or None for inline actions.
_Source = tuple[Experiment, Prepared | Problem | None]


class Draft(msgspec.Struct):
    event_id: str
    # Even if the draw failed we still ask Redis, since a retry may have an earlier decision.
    outcome: Record | Problem
    write: tuple[Partition, bytes]
    experiment: Experiment


class Drafter:
    def __init__(self, catalog: Catalog, limits: Limits) -> None:
        self._catalog = catalog
        self._limits = limits
        self._event_ids = _event_ids()

    def draft_at_once(self, request: ActRequest) -> Draft | None:
        """What `draft_all` gives for one request, or None if that needs a wait or is a problem."""
        address = self._address(request)
        if isinstance(address, Problem) or (source := self._cached(*address)) is None:
            return None
        experiment, stored = source
        sampler = _shared_sampler(request, experiment, stored)
        if sampler is None and is_slow(experiment, _most_actions(request, stored)):
            return None
        if stored is not None:
            telemetry.cache_hits.inc()
        return self._draft(
            request, experiment, stored, sampler or self._sampler(request, experiment, stored)
        )

    async def draft_all(self, requests: Sequence[ActRequest]) -> list[Draft | Problem]:
        addresses = list(map(self._address, requests))
        sources = await self._look_up(addresses)
        drafts: list[Draft | Problem] = []
        computed = 0
        for at, request in enumerate(requests):
            source = sources[addresses[at]]
            if isinstance(source, Problem):
                drafts.append(source)
                continue
            experiment, stored = source
            sampler: Sampler | Problem | None
            if isinstance(stored, Problem):
                sampler, stored = stored, None
            elif (sampler := _shared_sampler(request, experiment, stored)) is None:
                if is_slow(experiment, _most_actions(request, stored)):
                    sampler = await asyncio.to_thread(self._sampler, request, experiment, stored)
                else:
                    sampler = self._sampler(request, experiment, stored)
                if (computed := computed + 1) % DISTRIBUTIONS_PER_TURN == 0:
                    await asyncio.sleep(0)
            drafts.append(self._draft(request, experiment, stored, sampler))
            if (at + 1) % DRAWS_PER_TURN == 0:
                await asyncio.sleep(0)
        return drafts

    def _draft(
        self,
        request: ActRequest,
        experiment: Experiment,
        stored: Prepared | None,
        sampler: Sampler | Problem,
    ) -> Draft:
        event_id = request.event_id or next(self._event_ids)
        raw_id = event_id.encode()
        partition = experiment.partition(raw_id)
        if isinstance(sampler, Problem):
            return Draft(event_id, sampler, (partition, decisions.probe(raw_id)), experiment)
        fallback = stored is not None and stored.fallback
        record = sampler.draw(unit_draw(experiment.hash_key, raw_id), request.context, fallback)
        record.user, record.attributes = request.user, request.attributes or None
        write = decisions.draft(raw_id, experiment.spec.reward, record, request.deferred)
        return Draft(event_id, record, (partition, write), experiment)

    def _address(self, request: ActRequest) -> _Address | Problem:
        try:
            self._check(request)
        except Problem as problem:
            return problem
        return request.experiment, None if request.is_inline else request.context

    async def _look_up(
        self, addresses: Sequence[_Address | Problem]
    ) -> dict[_Address | Problem, _Source | Problem]:
        """Read each address once. A request that failed validation maps to its own error."""
        sources: dict[_Address | Problem, _Source | Problem] = {}
        missing: list[_Address] = []
        hits = 0
        for address in set(addresses):
            if isinstance(address, Problem):
                sources[address] = address
            elif (source := self._cached(*address)) is None:
                missing.append(address)
            else:
                sources[address] = source
                hits += address[1] is not None
        if hits:
            telemetry.cache_hits.inc(hits)
        if len(missing) == 1:  # `gather` would cost a task
            sources[missing[0]] = await self._load(*missing[0])
        elif missing:
            loaded = await asyncio.gather(*(self._load(*address) for address in missing))
            sources.update(zip(missing, loaded, strict=True))
        return sources

    def _cached(self, name: str, context: str | None) -> tuple[Experiment, Prepared | None] | None:
        if (experiment := self._catalog.fresh_experiment(name)) is None:
            return None
        if context is None:
            return experiment, None
        stored = self._catalog.fresh_context(experiment, context)
        return stored and (experiment, stored)

    async def _load(self, name: str, context: str | None) -> _Source | Problem:
        try:
            experiment = await self._catalog.experiment(name)
        except Problem as problem:
            return problem
        if context is None:
            return experiment, None
        try:
            return experiment, await self._catalog.context(experiment, context)
        except Unavailable as problem:
            return problem
        except Problem as problem:
            return experiment, problem

    def _sampler(
        self, request: ActRequest, experiment: Experiment, stored: Prepared | None
    ) -> Sampler | Problem:
        """For this request alone: its actions are inline or restricted, or its page is short."""
        spec = experiment.spec
        try:
            _check_size(request.size, spec)
            if stored is None:
                context = self._inline(request, spec)
                request.free_numbers()
                digest = context_digest(context)
            else:
                context, digest = stored.context, stored.digest
            eligible, logged = None, INLINE if stored is None else ALL
            if request.is_restricted:
                eligibility = Eligibility(request.candidates, request.exclude or ())
                eligible = eligibility.indices(context.actions)
                if stored is not None:
                    logged = eligibility.to_text()
                    logged = logged if len(logged) <= MAX_LOGGED_ELIGIBILITY else UNRECORDED
            return Sampler(
                experiment, request.context, context, digest, eligible, logged, request.size
            )
        except Problem as problem:
            return problem

    def _inline(self, request: ActRequest, spec: Spec) -> Context:
        is_page, few = spec.slate is not None, None
        if is_page and request.candidates is None:
            excluded, short_ids = len(request.exclude or ()), request.has_short_ids(self._limits)
            few = shortlist(spec, *request.numbers(), self._limits, excluded, short_ids)
        return few or request.to_context(spec.reward.max, self._limits, distinct=is_page)

    def _check(self, request: ActRequest) -> None:
        if request.context is not None:
            check_id_length("context", request.context, self._limits)
        elif not request.is_inline:
            raise InvalidInput(
                "missing_context",
                "`context` is missing. Name a stored context, or send `estimates` inline.",
            )
        if request.event_id is not None:
            check_id_length("event_id", request.event_id, self._limits)
        if request.user is not None:
            check_id_length("user", request.user, self._limits)
        if request.candidates:
            self._check_ids("candidates", request.candidates)
        if request.exclude:
            self._check_ids("exclude", request.exclude)

    def _check_ids(self, field: str, ids: Sequence[str]) -> None:
        check_action_count(f"`{field}`", ids, self._limits)
        check_id_length(f"id in `{field}`", max(ids, key=len), self._limits)


def _event_ids() -> Iterator[str]:
    """Random bytes are read for many ids at a time, since each read is a system call."""
    while True:
        yield from os.urandom(EVENT_ID_BYTES * EVENT_IDS_PER_READ).hex(" ", EVENT_ID_BYTES).split()


def _shared_sampler(
    request: ActRequest, experiment: Experiment, stored: Prepared | None
) -> Sampler | None:
    """The stored context's, if the request asks for all of its actions and all the slots."""
    if stored is None or request.is_restricted:
        return None
    if request.size is None or request.size == getattr(experiment.spec.slate, "size", None):
        return stored.sampler
    return None


def _check_size(size: int | None, spec: Spec) -> None:
    if size is not None and size > (1 if spec.slate is None else spec.slate.size):
        has = "no `slate`" if spec.slate is None else f"a slate of size {spec.slate.size}"
        raise InvalidInput(
            "size_too_large",
            f"`size` is {size}, and the experiment has {has}. Ask for fewer slots, or set a "
            "larger slate.size in its spec.",
        )


def _most_actions(request: ActRequest, stored: Prepared | None) -> int:
    if stored is not None:
        return len(stored.context.actions)
    named = [request.estimates or (), request.actions or (), *(request.scores or {}).values()]
    return max(map(len, named))
