"""Some weeks of a carousel's past. The service stamps decisions with today's time, so these are
drawn by its sampler here, and written straight into its archive."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import polars as pl
from pydantic import SecretStr

from app.demo.traffic import call
from app.demo.world import HARDLY_BETTER, SPEC, WORSE_ON_TABLETS, World
from app.launch import ServiceProcess
from app.serving.sampler import Sampler
from app.settings import Settings
from app.store import codec, experiments
from app.store.archive.parts import Shelf
from app.store.archive.rows import decision_rows, outcome_rows
from app.store.archiving import add_rows
from app.store.embedded import EmbeddedServer
from app.store.experiments import Experiment
from app.store.outcomes import Outcome
from app.store.reader import open_store

DAY_US = 86_400_000_000
METRICS = {"purchases": {"window_seconds": 3 * 86_400, "combine": "sum"}}
LONGEST_PURCHASE_DELAY_US = 2 * DAY_US


class Story(NamedTuple):
    name: str
    error_kept: Mapping[str, float]  # as `World` takes it
    days: int  # up to and with yesterday
    pages_a_day: int


STORIES = (
    Story("simulated-carousel", WORSE_ON_TABLETS, days=21, pages_a_day=1000),
    Story("simulated-related-items", HARDLY_BETTER, days=7, pages_a_day=400),
)


def write(service: ServiceProcess, story: Story, seed: int) -> None:
    """Create the experiment in a running service that keeps its own data, and give it its past."""
    world = World(seed, story.error_kept)
    _create(service, story, world)
    data_dir = Path(str(service.settings["data_dir"]))
    url = service.settings.get("redis_url") or EmbeddedServer(data_dir, "everysec").url
    # Not validated, since that would read the user's own PROPENSITY_ variables.
    settings = Settings.model_construct(redis_url=SecretStr(str(url)), data_dir=data_dir)
    with open_store(settings) as db:
        past = _Past(world, db.run(experiments.get(db.redis, story.name)))
        today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        for back in range(story.days, 0, -1):
            rows = past.day(today - timedelta(days=back), story.pages_a_day)
            db.run(add_rows(db.store, past.experiment, Shelf.DECISIONS, rows))
        db.run(add_rows(db.store, past.experiment, Shelf.OUTCOMES, outcome_rows(past.purchases)))


def _create(service: ServiceProcess, story: Story, world: World) -> None:
    path = f"/experiments/{story.name}"
    with service.client() as http:
        call(http, "PUT", path, json=SPEC | {"metrics": METRICS, "horizon": 10_000})
        for audience in world.audiences:
            body = audience.scored | {"share": audience.share}
            call(http, "PUT", f"{path}/contexts/{audience.name}", json=body)


class _Past:
    def __init__(self, world: World, experiment: Experiment) -> None:
        self.experiment = experiment
        self.purchases: list[Outcome] = []
        self._world = world
        self._now_us = int(datetime.now(UTC).timestamp() * 1e6)
        self._samplers = {}
        for each in world.audiences:
            digest = codec.context_head(codec.encode_context(each.context)).digest
            self._samplers[each.name] = Sampler(experiment, each.name, each.context, digest)

    def day(self, start: datetime, pages: int) -> pl.DataFrame:
        """The rows of one day's pages. What was bought from them goes to `purchases`."""
        random, experiment = self._world.random, self.experiment
        times = sorted(int(start.timestamp() * 1e6) + random.integers(DAY_US, size=pages))
        event_ids, values = [], []
        for number, visit in enumerate(self._world.visits(pages)):
            event_id, time_us = f"{start:%Y%m%d}-{number}", int(times[number])
            # The world's generator stands in for the event id's hash, so the seed fixes the past.
            name = visit.audience.name
            record = self._samplers[name].draw(random.random(), name, False)
            record.user, record.attributes = visit.user, {"device": visit.audience.device}
            assert record.page is not None
            page = list(record.page.actions)
            event_ids.append(event_id)
            values.append(_closed(record, time_us, visit.clicks(page)))
            for position in visit.purchases(page):
                bought_us = time_us + int(random.integers(LONGEST_PURCHASE_DELAY_US))
                if bought_us < self._now_us:
                    subject = "purchases", position, None, 1.0, f"order-{position}", time_us
                    self.purchases.append(Outcome(event_id, bought_us, *subject))
        return decision_rows(event_ids, values, {experiment.digest: experiment.spec})


def _closed(record: codec.Record, time_us: int, clicks: list[int]) -> bytes:
    """The decision as Redis would hold it once those positions have been rewarded."""
    format_, body = codec.encode_decision(record, 0.0, deferred=False)
    value = bytearray(body)
    for position in clicks:
        codec.CELL.pack_into(value, codec.SHAPE.size + codec.CELL.size * (position - 1), True, 1.0)
    return codec.STAMP.pack(format_, time_us, time_us) + value
