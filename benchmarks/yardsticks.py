"""What `/act` is measured against, on the same server settings as the service.

/act    the empty route: FastAPI, the same request and response models, and no work.
/plain  what one writes first: read JSON from Redis, compute the design, log, answer.
/vw     Vowpal Wabbit's --cb_explore_adf on 1,000 actions. It scores a model, and logs nothing.
"""

import gc
import json
import os
import sys
import uuid
from contextlib import asynccontextmanager

import msgspec
import numpy as np
import redis.asyncio
import vowpalwabbit
from fastapi import FastAPI
from pydantic import create_model

from app.commands.serve import run_server
from app.launch import ServiceProcess
from app.serving.messages import ActRequest, Decision
from app.settings import Settings
from app.store.embedded import with_store

ACTIONS = 1000
Answer = create_model("Answer", **{f.name: f.type for f in msgspec.structs.fields(Decision)})
random = np.random.default_rng(0)


class Yardsticks(ServiceProcess):
    command = (sys.executable, "-m", "benchmarks.yardsticks")


@asynccontextmanager
async def lifespan(app):
    with with_store(Settings()) as settings:
        async with redis.asyncio.from_url(settings.redis_url.get_secret_value()) as app.state.redis:
            estimates = {f"item-{n}": random.random() / 10 for n in range(ACTIONS)}
            await app.state.redis.set("context:u1", json.dumps(estimates))
            app.state.vw = vowpalwabbit.Workspace("--cb_explore_adf -q UA --quiet")
            gc.freeze()
            yield


app = FastAPI(lifespan=lifespan)
VW_ACTIONS = [f"|Action item-{n}" for n in range(ACTIONS)]


def answer(action="item-1", propensity=0.5, event_id="0" * 32):
    return Answer(
        event_id=event_id,
        action=action,
        propensity=propensity,
        design="neyman",
        version="0" * 29,
        fallback=False,
    )


@app.post("/act")
async def empty(request: ActRequest) -> Answer:
    return answer()


@app.post("/plain")
async def plain(request: ActRequest) -> Answer:
    estimates = json.loads(await app.state.redis.get(f"context:{request.context}"))
    means = np.array(list(estimates.values()))
    weights = (means >= np.sort(means)[-30]) * np.sqrt(means)
    weights /= weights.sum()
    at = random.choice(len(weights), p=weights)
    decision = answer(list(estimates)[at], weights[at], uuid.uuid4().hex)
    await app.state.redis.xadd("log", {"decision": decision.model_dump_json()})
    return decision


@app.post("/vw")
async def vowpal_wabbit(request: ActRequest) -> Answer:
    weights = np.array(app.state.vw.predict([f"shared |User {request.context}", *VW_ACTIONS]))
    at = random.choice(ACTIONS, p=weights / weights.sum())
    return answer(f"item-{at}", weights[at], uuid.uuid4().hex)


@app.get("/readyz")
async def ready():
    return {}


if __name__ == "__main__":
    run_server("benchmarks.yardsticks:app", "127.0.0.1", int(os.environ["PROPENSITY_PORT"]), 1)
