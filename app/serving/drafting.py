"""From a request to a draft: the decision that stands unless its event already has one."""

import asyncio
import os
from collections.abc import Sequence
from typing import NamedTuple

from app import metrics
from app.context_body import check_action_count, check_id_length
from app.design.eligibility import INLINE, UNRECORDED, Eligibility
from app.errors import InvalidInput, Problem, Unavailable
from app.limits import Limits
from app.serving.catalog import THREAD_ACTIONS, Catalog, Prepared
from app.serving.messages import ActRequest
from app.serving.sampler import Sampler, unit_draw
from app.store import decisions
from app.store.codec import Record, context_head, encode_context
from app.store.experiments import Experiment
from app.store.keys import Partition

# Longer candidate and exclusion lists are applied, but not kept with the decision.
MAX_LOGGED_ELIGIBILITY = 16_384
# A long batch lets other requests in after so many drafts.
DRAFTS_PER_TURN = 128


class Draft(NamedTuple):
    event_id: str
    # A retry must get its first answer even if nothing could be drawn now, so a problem is a draft.
    outcome: Record | Problem
    write: tuple[Partition, bytes]


class Drafter:
    def __init__(self, catalog: Catalog, limits: Limits) -> None:
        self._catalog = catalog
        self._limits = limits

    async def draft_all(self, requests: Sequence[ActRequest]) -> list[Draft | Problem]:
        drafts: list[Draft | Problem] = []
        waiting: list[int] = []
        hits = 0
        for request in requests:
            try:
                draft = self._draft_from_cache(request)
            except Problem as problem:
                drafts.append(problem)
                continue
            if draft is None:
                waiting.append(len(drafts))
            elif not request.is_inline:
                hits += 1
            drafts.append(draft or _PENDING)
            if len(drafts) % DRAFTS_PER_TURN == 0:
                await asyncio.sleep(0)
        if hits:
            metrics.cache_hits.inc(hits)
        if len(waiting) == 1:
            drafts[waiting[0]] = await self._draft_slowly(requests[waiting[0]])
        elif waiting:
            slow = await asyncio.gather(*(self._draft_slowly(requests[at]) for at in waiting))
            for at, late in zip(waiting, slow, strict=True):
                drafts[at] = late
        return drafts

    def _draft_from_cache(self, request: ActRequest) -> Draft | None:
        """None if it takes Redis or a thread."""
        self._check(request)
        if (experiment := self._catalog.fresh_experiment(request.experiment)) is None:
            return None
        prepared = None
        if not request.is_inline:
            prepared = self._catalog.fresh_context(experiment, request.context or "")
            if prepared is None:
                return None
        return None if _is_slow(request, prepared) else self._draw(request, experiment, prepared)

    async def _draft_slowly(self, request: ActRequest) -> Draft | Problem:
        try:
            experiment = await self._catalog.experiment(request.experiment)
        except Problem as problem:
            return problem
        prepared = None
        try:
            if not request.is_inline:
                prepared = await self._catalog.context(experiment, request.context or "")
        except Unavailable as problem:
            return problem
        except Problem as problem:
            return _probe(request, experiment, problem)
        if _is_slow(request, prepared):
            return await asyncio.to_thread(self._draw, request, experiment, prepared)
        return self._draw(request, experiment, prepared)

    def _draw(self, request: ActRequest, experiment: Experiment, stored: Prepared | None) -> Draft:
        try:
            sampler = self._sampler(request, experiment, stored)
        except Problem as problem:
            return _probe(request, experiment, problem)
        event_id = request.event_id or os.urandom(16).hex()
        raw_id = event_id.encode()
        unit = unit_draw(experiment.hash_key, raw_id)
        record = sampler.draw(unit, request.context, stored is not None and stored.fallback)
        write = decisions.draft(raw_id, experiment.spec.reward, record)
        return Draft(event_id, record, (experiment.partition(raw_id), write))

    def _sampler(
        self, request: ActRequest, experiment: Experiment, stored: Prepared | None
    ) -> Sampler:
        if stored is None:
            context = request.to_context(experiment.spec.reward.max, self._limits)
            digest = context_head(encode_context(context)).digest
        elif request.is_restricted:
            context, digest = stored.context, stored.digest
        else:
            return stored.sampler
        eligible, logged = None, INLINE
        if request.is_restricted:
            eligibility = Eligibility(request.candidates, request.exclude or ())
            eligible = eligibility.indices(context.actions)
            if stored is not None:
                logged = eligibility.to_text()
                logged = logged if len(logged) <= MAX_LOGGED_ELIGIBILITY else UNRECORDED
        return Sampler(experiment, request.context, context, digest, eligible, logged)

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
        if request.is_restricted:
            for field, ids in (("candidates", request.candidates), ("exclude", request.exclude)):
                if ids:
                    check_action_count(f"`{field}`", ids, self._limits)
                    check_id_length(f"id in `{field}`", max(ids, key=len), self._limits)


_PENDING = Problem("pending", "Holds a draft's place in the list until the draft is made.")


def _is_slow(request: ActRequest, stored: Prepared | None) -> bool:
    if stored is not None:
        return request.is_restricted and len(stored.context.actions) > THREAD_ACTIONS
    named = [request.estimates or (), request.actions or (), *(request.scores or {}).values()]
    return max(map(len, named)) > THREAD_ACTIONS


def _probe(request: ActRequest, experiment: Experiment, problem: Problem) -> Draft:
    event_id = request.event_id or os.urandom(16).hex()
    raw_id = event_id.encode()
    return Draft(event_id, problem, (experiment.partition(raw_id), decisions.probe(raw_id)))
