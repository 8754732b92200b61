import asyncio

from app.serving import grouping
from app.serving.grouping import Grouper
from propensity.model.errors import NotFound


async def test_concurrent_items_share_calls_and_get_their_own_results():
    calls = []

    async def double(key, items):
        calls.append(len(items))
        await asyncio.sleep(0)
        return [2 * item for item in items]

    grouper = Grouper(double, max_items=10, deadline_seconds=60)
    results = await asyncio.gather(*(grouper.submit("k", [n]) for n in range(25)))
    assert (results, calls) == ([[2 * n] for n in range(25)], [10, 10, 5])
    assert await grouper.submit("k", list(range(25))) == list(range(0, 50, 2))
    assert max(calls) == 10


async def test_one_keys_failure_or_hang_leaves_the_others_whole():
    async def send(key, items):
        if key == "failing":
            raise NotFound("gone", "")
        await asyncio.sleep(60 if key == "hanging" else 0)
        return items

    grouper = Grouper(send, max_items=10, deadline_seconds=0.2)
    results = await grouper.submit_each([("hanging", 1), ("ok", 2), ("failing", 3), ("ok", 4)])
    assert [getattr(r, "code", r) for r in results] == ["store_timeout", 2, "gone", 4]


async def test_a_caller_with_less_time_left_gets_what_was_answered_by_then():
    async def send(key, items):
        await asyncio.sleep(600 if key == "hanging" else 0)
        return items

    grouper = Grouper(send, max_items=2, deadline_seconds=600)
    items = [("hanging", 1), ("ok", 2), ("ok", 3), ("ok", 4)]
    results = await grouper.submit_each(items, within_seconds=0.2)
    assert [getattr(r, "code", r) for r in results] == ["store_timeout", 2, 3, 4]


async def test_what_missed_its_deadline_in_the_queue_is_never_sent():
    sent, thawed = [], asyncio.Event()

    async def send(key, items):
        sent.extend(items)
        await thawed.wait()
        return items

    grouper = Grouper(send, max_items=1, deadline_seconds=0.2)
    late = await asyncio.gather(*(grouper.submit_each([("k", n)]) for n in range(10)))
    assert {result.code for (result,) in late} == {"store_timeout"}
    on_the_wire = list(sent)
    thawed.set()
    assert await grouper.submit("k", ["next"]) == ["next"]
    assert sent == [*on_the_wire, "next"]
    assert len(on_the_wire) < 10


async def test_long_work_gives_way_to_a_call_in_flight_but_not_to_one_that_hangs(monkeypatch):
    order = []

    async def send(key, items):
        for _ in range(5):
            await asyncio.sleep(600 if key == "hanging" else 0)
        return items

    async def answer(key):
        order.extend(await grouper.submit(key, ["answered"]))

    async def work_beside(key):
        call = asyncio.create_task(answer(key))
        for _ in range(2):  # until it has been sent
            await asyncio.sleep(0)
        await grouper.give_way()
        order.append("worked")
        call.cancel()

    grouper = Grouper(send, max_items=10, deadline_seconds=600)
    await work_beside("hanging")
    monkeypatch.setattr(grouping, "GIVE_WAY_SECONDS", 600)
    await work_beside("ok")
    assert order == ["worked", "answered", "worked"]
