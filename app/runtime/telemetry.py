"""Prometheus metrics.

With PROMETHEUS_MULTIPROC_DIR set before this module is imported, as `propensity serve` does for
several workers, each process counts into a file there and any of them reports the sum.
"""

import os
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from app.store.decisions import Counts

FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"

_registry = CollectorRegistry()


def _counter(name: str, help_: str, *labels: str) -> Counter:
    return Counter(f"propensity_{name}", help_, labels, registry=_registry)


_latency = Histogram(
    "propensity_request_seconds",
    "Time to answer a request.",
    ["method", "route", "status"],
    buckets=(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 5, 30),
    registry=_registry,
)
_cache = _counter("cache_lookups", "Look-ups of a context in a worker's cache.", "result")
cache_hits, cache_revalidations, cache_misses = map(_cache.labels, ("hit", "revalidated", "miss"))
archived_rows = _counter("archived_rows", "Decisions moved from Redis to the archive.")
# It has no label, as a name cannot be checked while Redis is away.
refused_rewards = _counter("refused_rewards", "Rewards and activations answered with 503.")
archive_failures = _counter("archive_failures", "Archiving rounds that failed; rows stay in Redis.")


class ExperimentCounters(NamedTuple):
    decisions: Counter
    repeats: Counter
    fallbacks: Counter
    rewards: Counter
    late_rewards: Counter
    conflicting_rewards: Counter
    outcomes: Counter
    activations: Counter
    late_activations: Counter
    rewards_before_activation: Counter


_per_experiment = ExperimentCounters(
    _counter("decisions", "Decisions stored.", "experiment"),
    _counter("repeats", "Requests answered with their event's earlier decision.", "experiment"),
    _counter("fallbacks", "Decisions that the context * answered.", "experiment"),
    _counter("rewards", "Rewards stored.", "experiment"),
    _counter("late_rewards", "Rewards for a closed or unknown event.", "experiment"),
    _counter("conflicting_rewards", "Second rewards with another value.", "experiment"),
    _counter("outcomes", "Rewards stored for a named metric.", "experiment"),
    _counter("activations", "Deferred decisions let into the log.", "experiment"),
    _counter("late_activations", "Activations of a closed or unknown event.", "experiment"),
    _counter("rewards_before_activation", "Rewards for a decision not activated.", "experiment"),
)


@cache
def of_experiment(name: str) -> ExperimentCounters:
    return ExperimentCounters(*(counter.labels(name) for counter in _per_experiment))


@cache
def latency(method: str, route: str, status: int) -> Histogram:
    return _latency.labels(method, route, status)


class _StoreGauges(Collector):
    def __init__(self, counts: Mapping[str, Counts] | None) -> None:
        self._counts = counts

    def collect(self) -> Iterable[Metric]:
        up = self._counts is not None
        yield GaugeMetricFamily("propensity_store_up", "Whether Redis answered.", value=up)
        for name, field, help_ in (
            ("open_decisions", "open", "Decisions whose reward window is open."),
            ("archive_backlog", "closed", "Closed decisions still in Redis."),
            ("archive_lag_seconds", "oldest_closed_seconds", "How long the oldest has waited."),
            ("deferred_decisions", "deferred", "Open decisions that wait for activation."),
            ("unactivated_decisions", "unactivated", "Decisions that closed without activation."),
            ("outcome_backlog", "outcomes", "Outcomes still in Redis."),
            ("lost_decisions", "lost", "Decisions that Redis evicted."),
        ):
            gauge = GaugeMetricFamily(f"propensity_{name}", help_, labels=["experiment"])
            for experiment, counts in (self._counts or {}).items():
                gauge.add_metric([experiment], getattr(counts, field))
            yield gauge


def render(counts: Mapping[str, Counts] | None) -> bytes:
    """The exposition text. The gauges come from Redis, so every replica reports the same."""
    scrape = CollectorRegistry()
    scrape.register(_StoreGauges(counts))
    if FOLDER_VARIABLE in os.environ:
        MultiProcessCollector(scrape)  # type: ignore[no-untyped-call]
    else:
        scrape.register(_registry)
    return generate_latest(scrape)
