"""Health and metrics."""

import asyncio

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel

from app.api.access import Role, needs
from app.api.common import ServiceOf
from app.api.openapi import errors
from app.runtime import telemetry
from app.serving.grouping import too_slow
from app.store import decisions, experiments, keys
from app.store.connection import Script
from propensity.model.errors import Unavailable

router = APIRouter(tags=["Operations"])

SCRAPE_SECONDS = 3
# This writes nothing, but does not declare `no-writes`. So Redis refuses it whenever it would
# refuse a reward: as a replica, with a failing disk, or with too few replicas of its own.
_TAKES_WRITES = Script("return 1", flags="allow-oom")


class Health(BaseModel):
    status: str = "ok"


@router.get("/healthz")
async def healthz() -> Health:
    """The process is alive. It says nothing of Redis, as a restart would not mend that."""
    return Health()


@router.get("/readyz", responses=errors(503))
async def readyz(service: ServiceOf) -> Health:
    """Redis answers in time, takes writes, and holds data that this version and archive fit.

    A full Redis is ready: it refuses new decisions, but open ones must still get their rewards.
    """
    try:
        async with asyncio.timeout(service.deadline_seconds):
            service.require_store()
            await service.store.redis.run(_TAKES_WRITES, [keys.EXPERIMENT_NAMES])
    except (TimeoutError, Unavailable) as error:
        # Anyone may ask, so the addresses and paths in the cause stay in the service's log.
        code = error.code if isinstance(error, Unavailable) else too_slow().code
        raise Unavailable(code, "The store cannot be used. The service's log says why.") from None
    return Health()


@router.get("/metrics", dependencies=[needs(Role.ANALYST)], response_class=PlainTextResponse)
async def get_metrics(service: ServiceOf) -> Response:
    """Prometheus text, summed over this replica's workers."""
    redis = service.store.redis
    try:
        async with asyncio.timeout(SCRAPE_SECONDS):
            found = await experiments.get_all(redis)
            counts = {each.name: await decisions.count(redis, each) for each in found}
    except (TimeoutError, Unavailable):
        counts = None
    text = await asyncio.to_thread(telemetry.render, counts)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
