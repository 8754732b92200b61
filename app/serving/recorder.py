"""Decisions, rewards and activations are answered only once Redis has them."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import count
from time import monotonic
from typing import TypeVar

from app.runtime import telemetry
from app.serving.catalog import Catalog
from app.serving.drafting import Draft, Drafter
from app.serving.grouping import TIMEOUT_CODE, Grouper
from app.serving.messages import (
    ActivateRequest,
    Activation,
    ActRequest,
    Decision,
    Receipt,
    RewardRequest,
    Slot,
)
from app.serving.request_sample import RequestSample
from app.serving.rewarding import GRACE_SHARE, Rewarder
from app.serving.watch import OutageWatch
from app.store import decisions, experiments
from app.store.codec import Record
from app.store.experiments import Experiment, Identity
from app.store.partitions import MAX_PER_CALL, Fenced
from app.store.store import Store
from propensity.model.eligibility import INLINE
from propensity.model.errors import Conflict, Problem, Unavailable, shown

Request = TypeVar("Request", ActRequest, RewardRequest, ActivateRequest)
Answer = TypeVar("Answer", Decision, Receipt, Activation)


class Recorder:
    """Each method answers every request, in order, with its result or its own problem."""

    def __init__(
        self,
        store: Store,
        catalog: Catalog,
        deadline_seconds: float,
        watch: OutageWatch,
        sample: RequestSample,
        require_store: Callable[[], None],
    ) -> None:
        async def promote(experiment: Identity, asks: list[None]) -> list[None]:
            await experiments.promote(store.redis, experiment)
            catalog.forget_experiment(experiment.name)
            return asks

        self._catalog = catalog
        self._watch = watch
        self._sample = sample
        self._require_store = require_store
        self._grace_seconds = GRACE_SHARE * deadline_seconds
        self._drafter = Drafter(catalog, store.settings)
        self._rewarder = Rewarder(store, catalog, deadline_seconds)
        self._promotions = Grouper(promote, MAX_PER_CALL, deadline_seconds)
        self._writes = Grouper(
            partial(decisions.write, store.redis), MAX_PER_CALL, deadline_seconds
        )
        self.give_way = self._writes.give_way

    async def act(self, requests: Sequence[ActRequest]) -> list[Decision | Problem]:
        return await self._past_fences(self._act, requests)

    async def act_once(self, request: ActRequest) -> Decision | Problem:
        """`act` for one request. The usual one, which needs only its write, skips the lists."""
        draft = self._drafter.draft_at_once(request)
        if draft is not None and not _is_behind(draft):
            partition, write = draft.write
            try:
                (earlier,) = await self._writes.submit(partition, [write])
            except Fenced:
                self._catalog.forget_experiment(request.experiment)
                return (await self._act((request,)))[0]
            except Problem as problem:
                return problem
            answer = self._answer(request, draft, earlier)
            if earlier is None and not isinstance(answer, Problem):
                telemetry.of_experiment(request.experiment).decisions.inc()
            return answer
        return (await self.act((request,)))[0]

    async def reward(self, requests: Sequence[RewardRequest]) -> list[Receipt | Problem]:
        return await self._watched(self._rewarder.reward, requests)

    async def activate(self, requests: Sequence[ActivateRequest]) -> list[Activation | Problem]:
        return await self._watched(self._rewarder.activate, requests)

    async def _watched(
        self,
        attempt: Callable[[Sequence[Request]], Awaitable[list[Answer | Problem]]],
        requests: Sequence[Request],
    ) -> list[Answer | Problem]:
        """Note every 503: its decision stays in the log, without what was turned away."""
        asked_at = monotonic()
        try:
            self._require_store()
        except Unavailable:
            for request in requests:
                self._note_refusal(request.experiment, asked_at)
            raise
        answers = await self._past_fences(attempt, requests)
        for request, answer in zip(requests, answers, strict=True):
            if isinstance(answer, Unavailable):
                self._note_refusal(request.experiment, asked_at)
        return answers

    def _note_refusal(self, name: str, asked_at: float) -> None:
        self._watch.refused(name, asked_at)
        telemetry.refused_rewards.inc()

    async def _past_fences(
        self,
        attempt: Callable[[Sequence[Request]], Awaitable[list[Answer | Problem]]],
        requests: Sequence[Request],
    ) -> list[Answer | Problem]:
        """A fence says that the cached experiment was deleted: look its name up again, once."""
        answers = await attempt(requests)
        if Fenced in map(type, answers):
            fenced = [at for at, answer in enumerate(answers) if isinstance(answer, Fenced)]
            for name in {requests[at].experiment for at in fenced}:
                self._catalog.forget_experiment(name)
            again = await attempt([requests[at] for at in fenced])
            for at, answer in zip(fenced, again, strict=True):
                answers[at] = answer
        return answers

    async def _act(self, requests: Sequence[ActRequest]) -> list[Decision | Problem]:
        drafts = await self._drafter.draft_all(requests)
        ready = [draft for draft in drafts if isinstance(draft, Draft)]
        if behind := [draft for draft in ready if _is_behind(draft)]:
            drafts = await self._promote(behind, drafts)
            ready = [draft for draft in drafts if isinstance(draft, Draft)]
        left = self._seconds_left(drafts) if len(ready) < len(drafts) else None
        stored = iter(await self._writes.submit_each([draft.write for draft in ready], left))
        answers: list[Decision | Problem] = []
        new: dict[str, int] = {}  # counted here, as a metric takes a lock for every increment
        for request, draft in zip(requests, drafts, strict=True):
            if isinstance(draft, Problem):
                answers.append(draft)
                continue
            answers.append(answer := self._answer(request, draft, earlier := next(stored)))
            if earlier is None and not isinstance(answer, Problem):
                new[request.experiment] = new.get(request.experiment, 0) + 1
        for name, number in new.items():
            telemetry.of_experiment(name).decisions.inc(number)
        return answers

    def _answer(
        self, request: ActRequest, draft: Draft, earlier: Record | Problem | None
    ) -> Decision | Problem:
        """`earlier` is the write's result: None if the draft was stored."""
        if earlier is not None:
            return _repeated(request, draft.event_id, earlier)
        if isinstance(record := draft.outcome, Problem):
            return record
        if record.fallback:
            telemetry.of_experiment(request.experiment).fallbacks.inc()
        elif record.eligibility == INLINE:
            self._sample.offer(draft.experiment, request)
        return _decision(draft.event_id, record)

    async def _promote(
        self, behind: Sequence[Draft], drafts: Sequence[Draft | Problem]
    ) -> list[Draft | Problem]:
        """Raise the format of the experiments that are behind their drafts. The drafts of one that
        could not be raised become that problem."""
        identities = list({_identity(draft.experiment) for draft in behind})
        results = await self._promotions.submit_each([(each, None) for each in identities])
        failed = {each.uid: result for each, result in zip(identities, results, strict=True)}
        return [(isinstance(it, Draft) and failed.get(it.experiment.uid)) or it for it in drafts]

    def _seconds_left(self, drafts: Sequence[Draft | Problem]) -> float | None:
        """For a batch's writes. None is a whole deadline."""
        for draft in drafts:
            if isinstance(draft, Problem) and draft.code == TIMEOUT_CODE:
                return self._grace_seconds
        return None


def _is_behind(draft: Draft) -> bool:
    """Whether the experiment's format must be raised before the draft is stored."""
    return draft.write[1][0] > draft.experiment.format


def _identity(experiment: Experiment) -> Identity:
    return Identity(experiment.name, experiment.uid, experiment.partitions)


def _decision(event_id: str, record: Record) -> Decision:
    slate = None
    if (page := record.page) is not None:
        slate = list(map(Slot, count(1), page.actions, page.propensities, page.exposures))
    return Decision(
        event_id,
        record.action,
        record.propensity,
        record.design,
        record.version,
        record.fallback,
        slate,
    )


def _repeated(request: ActRequest, event_id: str, earlier: Record | Problem) -> Decision | Problem:
    if isinstance(earlier, Problem):
        return earlier
    if earlier.context != request.context:
        other = f"context than {shown(request.context)}"
    elif None not in (earlier.user, request.user) and earlier.user != request.user:
        other = f"user than {shown(request.user)}"
    else:
        telemetry.of_experiment(request.experiment).repeats.inc()
        return _decision(event_id, earlier)
    return Conflict(
        "event_id_reused",
        f"Event {shown(event_id)} was decided for another {other}. Give each decision an "
        "event_id of its own.",
    )
