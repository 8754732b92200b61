"""Outcomes reach the right decision, once, and only when their metric's window has closed."""

import random

import pytest

from app.store.archive import joining, metrics
from app.store.archive.parts import Shelf
from tests.support.archived import DAY, at, everywhere

WEEK = 7 * DAY
REVENUE = {"revenue": {"window_seconds": WEEK, "max": 500, "combine": "sum"}}


async def revenue(log, **period):
    return (await log.read(**period)).select("event_id", "metric_revenue").rows()


@everywhere
async def test_a_metric_waits_for_its_window_and_the_reward_does_not(log):
    await log.put(metrics=REVENUE)
    await log.decide(0, ["a", "b"])
    await log.decide(100, ["c"])
    await log.archive(200)
    await log.outcome(3 * DAY, "a", 30, reward_id="order")
    await log.archive()
    await log.outcome(4 * DAY, "a", 30, reward_id="order")  # a retry, after Redis has forgotten
    await log.outcome(5 * DAY, "a", 12)
    await log.outcome(5 * DAY, "c", 7)
    for seconds, expected in (
        (WEEK - 1e-6, [None, None, None]),
        (WEEK, [42, 0, None]),
        (WEEK + 100, [42, 0, 7]),
    ):
        await log.set_clock(seconds)
        assert await revenue(log) == list(zip("abc", expected, strict=True))
    await log.archive()
    assert await revenue(log) == [("a", 42), ("b", 0), ("c", 7)]
    assert await revenue(log, since=at(1), until=at(101)) == [("c", 7)]
    assert not log.notices


async def test_an_id_used_again_gives_the_outcome_to_the_later_decision(log):
    await log.put(metrics=REVENUE, window=2 * DAY)
    await log.decide(0, ["archived", "open"])
    await log.archive(2 * DAY)
    await log.decide(3 * DAY, ["archived"])
    await log.archive(5 * DAY)
    await log.decide(6 * DAY, ["open"])
    await log.outcome(6.5 * DAY, "archived", 1)
    await log.outcome(6.5 * DAY, "open", 2, decided=6 * DAY)
    await log.set_clock(WEEK)
    assert await revenue(log, until=at(1)) == [("archived", 0), ("open", 0)]
    await log.set_clock(2 * WEEK)
    assert await revenue(log, since=at(1)) == [("archived", 1), ("open", 2)]


async def test_outcomes_that_fit_nothing_are_counted(log):
    await log.put(metrics=REVENUE)
    await log.decide(0, ["page"], actions=["x", "y"])
    await log.archive(20)
    await log.outcome(30, "page", 1, action="y")
    for fields in ({}, {"position": 3}, {"action": "z"}, {"position": 1, "action": "y"}):
        await log.outcome(40, "page", 2, **fields)
    await log.outcome(50, "page", 4, metric="gone", position=1)
    await log.outcome(60, "never made", 8)
    await log.outcome(WEEK, "page", 16, position=1)
    await log.outcome(3 * WEEK, "page", 32, position=1)
    for _ in ("from Redis", "joined", "kept"):
        assert await revenue(log) == [("page", 0), ("page", 1)]
        assert log.notices["unmatched_outcomes"].startswith("8 outcomes")
        await log.archive()


@everywhere
async def test_final_values_are_joined_once_and_a_fingerprint_follows_them(log, monkeypatch):
    await log.put(metrics=REVENUE | {"like": {"window_seconds": 60}})
    await log.decide(0, ["a"])
    await log.archive(20)
    await log.decide(30, ["b"])
    await log.archive(50)
    seen = {}

    async def look():
        rows = (await log.read()).select("metric_like", "metric_revenue").row(0)
        if (fingerprint := log.sources[0].fingerprint) is not None:
            assert seen.setdefault(fingerprint, rows) == rows
        return rows, fingerprint is not None

    assert await look() == ((None, None), True)
    await log.outcome(55, "a", 1, metric="like")
    await log.set_clock(60)
    assert await look() == ((1, None), False)  # the outcome is still in Redis
    await log.archive()
    assert await look() == ((1, None), True)
    await log.outcome(WEEK - 1, "a", 9)
    await log.archive(WEEK + 60)
    assert await look() == ((1, 9), True)
    monkeypatch.setattr(metrics, "join", None)
    assert await look() == ((1, 9), True)
    assert len(seen) == 3


async def test_a_decision_keeps_the_rules_that_it_was_made_under(log):
    await log.put()
    await log.decide(0, ["before"])
    await log.archive(10)
    for seconds, window, combine in ((20, 100, "first"), (21, 1000, "max")):
        await log.put(metrics={"revenue": {"window_seconds": window, "combine": combine}})
        await log.decide(seconds, [combine])
    await log.archive(40)
    for seconds, value in ((50, 2), (60, 3), (500, 5), (600, 4)):
        for id_ in ("before", "first", "max"):
            await log.outcome(seconds, id_, value)
    await log.put()
    await log.set_clock(2000)
    assert await revenue(log) == [("before", None), ("first", 2), ("max", 5)]


async def test_more_windows_than_a_name_can_list(log):
    await log.put(metrics={f"m{n}": {"window_seconds": 100 * n} for n in range(1, 17)})
    await log.decide(0, ["a"])
    await log.outcome(450, "a", 1, metric="m5")
    await log.archive(500)
    assert (await log.read()).select("metric_m4", "metric_m5", "metric_m6").row(0) == (0, 1, None)
    assert log.sources[0].fingerprint is None


@pytest.mark.parametrize("seed", range(2))
async def test_against_a_plain_reckoning(log, monkeypatch, seed):
    monkeypatch.setattr(joining, "ROWS_AT_ONCE", 500 if seed else 8)
    windows = {"first": 20_000, "sum": 150_000, "max": 60_000}
    await log.put(metrics={k: {"window_seconds": w, "combine": k} for k, w in windows.items()})
    rng, made, came, in_redis = random.Random(seed), [], [], {}
    for now in range(0, 400_000, 2000):
        id_ = f"id-{rng.randrange(8)}"
        if (choice := rng.random()) < 0.2:
            actions = rng.choice([None, ["x", "y"], ["y", "a", "x"]])
            await log.decide(now, [id_], actions=actions)
            made.append((now, id_, actions))
            in_redis[id_] = now
        elif choice < 0.25:
            await log.archive(now)
            in_redis.clear()
        else:
            slot = rng.choice([{}, {"position": 1}, {"position": 2}, {"action": "a"}])
            outcome = (rng.choice(list(windows)), rng.choice("pqrstu"), slot)
            value = rng.randrange(1, 100)
            known = {"decided": in_redis[id_]} if id_ in in_redis else {}
            await log.outcome(now, id_, value, *outcome[:2], **slot, **known)
            came.append((now, id_, value, *outcome))
    await log.set_clock(end := 400_000)

    def expected(when, id_, actions, position, metric):
        if when + windows[metric] > end:
            return None
        until = min([t for t, i, _ in made if i == id_ and t > when] + [when + windows[metric]])
        action = actions[position - 1] if actions else "a"
        names = [{"position": position}, {"action": action}] + [{}] * (not actions)
        values = {}
        for time, its_id, value, its_metric, reward_id, slot in came:
            if (its_id, its_metric) == (id_, metric) and when <= time < until and slot in names:
                values.setdefault(reward_id, value)
        combine = {"first": lambda each: each[0], "sum": sum, "max": max}[metric]
        return combine(list(values.values()) or [0])

    truth = [
        (at(when), *(expected(when, id_, actions, position + 1, name) for name in windows))
        for when, id_, actions in made
        for position in range(len(actions or "a"))
    ]
    assert sum(bool(value) for row in truth for value in row[1:]) > 10
    columns = ["time", *(f"metric_{name}" for name in windows)]
    since, until = at(90_000), at(210_000)
    for _ in ("partly in Redis", "archived"):
        period = (await log.read(since, until)).select(columns).rows()
        assert period == [row for row in truth if since <= row[0] < until]
        assert (await log.read()).select(columns).rows() == truth
        await log.archive()
    assert log.parts(Shelf.VALUES)
