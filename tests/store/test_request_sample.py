"""What a worker keeps of inline requests."""

import random

import pytest

from app.service import Service
from app.serving.messages import ActRequest
from app.serving.request_sample import WHILE_FILLING
from app.store import sample
from propensity.model.spec import Spec


def inline(number, **fields):
    return ActRequest(
        experiment="home", actions=["b", "a"], estimates=[number / 1000, 1.0], **fields
    )


@pytest.fixture
async def worker(store):
    service = Service(store.settings.model_copy(update={"deadline_ms": 10_000}))
    async with service.running():
        await service.put_spec("home", Spec())
        yield service


async def sampled(worker):
    return await sample.read(worker.store.redis, await worker.experiment("home"))


async def test_only_new_inline_decisions_are_sampled_with_their_eligibility(worker):
    stored = ActRequest(experiment="home", context="unknown")
    await worker.recorder.act([inline(250, event_id="e", exclude=["a"]), inline(1, event_id="e")])
    await worker.recorder.act([stored, inline(5000)])
    ((context, eligible, size),) = await sampled(worker)
    assert (list(context.actions), list(context.estimates)) == (["a", "b"], [1, 0.25])
    assert (list(eligible), size) == ([1], None)
    assert (await worker.experiment("home")).format == 1


async def test_a_burst_is_sampled_evenly(worker):
    random.seed(0)
    await worker.recorder.act([inline(number) for number in range(1000)])
    numbers = [it.context.estimates[1] for it in await sampled(worker)]
    assert len(set(numbers)) == WHILE_FILLING
    assert sum(numbers) / len(numbers) == pytest.approx(0.5, abs=0.15)  # four standard errors
