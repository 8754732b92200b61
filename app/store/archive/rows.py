"""Decisions and outcomes as Redis holds them, turned into the rows of the archive."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, chain
from operator import attrgetter
from typing import Any, Final, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from app.store import codec
from app.store.codec import Page, Record
from app.store.outcomes import Outcome
from propensity.model.spec import Spec
from propensity.tables.log_format import ARCHIVE_VERSION, ROW_SCHEMA, SCHEMA, VERSION_COLUMN

_TIME: Final = pa.timestamp("us", "UTC")
_FROM_RECORD: Final = [name for name in (*ROW_SCHEMA, "user") if name in Record.__struct_fields__]

OUTCOME_SCHEMA: Final = pl.Schema(
    {
        "event_id": pl.String(),
        "time": pl.Datetime("us", "UTC"),  # when it arrived
        "metric": pl.String(),
        "position": pl.Int64(),
        "action": pl.String(),
        "value": pl.Float64(),
        "reward_id": pl.String(),
        "decision_time": pl.Datetime("us", "UTC"),  # null if the decision had left Redis by then
    }
)


class _Decision(NamedTuple):
    event_id: str
    value: bytes
    time_us: int
    reward: float
    record: Record


def outcome_rows(outcomes: Sequence[Outcome]) -> pl.DataFrame:
    fields = {"time": "time_us", "decision_time": "decided_us"}
    columns = {n: list(map(attrgetter(fields.get(n, n)), outcomes)) for n in OUTCOME_SCHEMA}
    times = {name: pa.array(columns[name], _TIME) for name in fields}
    return pl.DataFrame(columns | times, schema=OUTCOME_SCHEMA)


def decision_rows(
    event_ids: Sequence[str], values: Sequence[bytes], specs: Mapping[str, Spec]
) -> pl.DataFrame:
    """Rows of the latest schema. `specs` are the experiment's, by digest."""
    by_shape: dict[tuple[int, tuple[str, ...]] | None, list[_Decision]] = defaultdict(list)
    for event_id, value in zip(event_ids, values, strict=True):
        decision = _Decision(event_id, value, *codec.decode_decision(value))
        page = decision.record.page
        shape = None if page is None else (len(page.actions), tuple(page.target_names))
        by_shape[shape].append(decision)
    return pl.concat([_rows(group, specs) for group in by_shape.values()])


def _rows(decisions: list[_Decision], specs: Mapping[str, Spec]) -> pl.DataFrame:
    """The decisions are all single, or all pages of one size with the same targets."""
    event_ids, values, times, rewards, records = zip(*decisions, strict=True)
    columns: dict[str, Any] = {name: list(map(attrgetter(name), records)) for name in _FROM_RECORD}
    columns |= {"event_id": event_ids, "time": pa.array(times, _TIME)}
    if any(record.attributes for record in records):
        columns["attribute"] = _maps([record.attributes or {} for record in records], pa.string())
    if any(spec.metrics for spec in specs.values()):
        columns |= _metric_rules(columns["version"], specs)
    if records[0].page is None:
        rows = _frame(columns | {"reward": rewards} | _targets(records))
    else:
        pages = [record.page for record in records]
        slots = _frame(_slots(pages, values))
        of_slot = np.repeat(np.arange(len(pages)), len(pages[0].actions))
        rows = _frame(columns)[of_slot].with_columns(slots.get_columns())
    absent = [pl.lit(None, kind).alias(name) for name, kind in SCHEMA.items() if name not in rows]
    version = pl.lit(ARCHIVE_VERSION, SCHEMA[VERSION_COLUMN]).alias(VERSION_COLUMN)
    return rows.with_columns(absent).with_columns(version).select(*SCHEMA)


def _frame(columns: Mapping[str, Any]) -> pl.DataFrame:
    return pl.DataFrame(columns, schema={name: SCHEMA[name] for name in columns})


def _targets(records: Sequence[Record]) -> dict[str, pa.Array]:
    offsets = pa.array([0, *accumulate(len(record.targets) for record in records)], pa.int32())
    entries = [entry for record in records for entry in record.targets]
    names = pa.array([entry[0] for entry in entries], pa.string())
    return {
        column: pa.MapArray.from_arrays(
            offsets, names, pa.array([entry[at] for entry in entries], pa.float64())
        )
        for at, column in enumerate(("target", "target_direct", "target_uncovered"), start=1)
    }


def _maps(mappings: Sequence[Mapping[str, Any]], kind: pa.DataType) -> pa.Array:
    return pa.MapArray.from_arrays(
        pa.array([0, *accumulate(map(len, mappings))], pa.int32()),
        pa.array([name for mapping in mappings for name in mapping], pa.string()),
        pa.array([value for mapping in mappings for value in mapping.values()], kind),
    )


def _metric_rules(versions: list[str], specs: Mapping[str, Spec]) -> dict[str, pa.Array]:
    digests = pa.array([version.partition("-")[0] for version in versions]).dictionary_encode()
    rules = [specs[d].metrics if d in specs else {} for d in digests.dictionary.to_pylist()]
    windows = [{name: rule.window_seconds for name, rule in each.items()} for each in rules]
    combines = [{name: rule.combine for name, rule in each.items()} for each in rules]
    return {
        "metric_window": _maps(windows, pa.float64()).take(digests.indices),
        "metric_combine": _maps(combines, pa.string()).take(digests.indices),
    }


def _slots(pages: Sequence[Page], values: Sequence[bytes]) -> dict[str, Any]:
    """The columns that differ between the slots of a page."""
    size, names = len(pages[0].actions), list(pages[0].target_names)
    rows = len(pages) * size

    def each_slot(field: str) -> list[Any]:
        return list(chain.from_iterable(getattr(page, field) or [None] * size for page in pages))

    def lists(numbers: NDArray[np.float64]) -> pa.Array:
        return pa.LargeListArray.from_arrays(np.arange(0, numbers.size + 1, size), numbers.ravel())

    offsets = pa.array(np.arange(rows + 1) * len(names), pa.int32())
    keys = pa.array(names, pa.string()).take(np.tile(np.arange(len(names)), rows))

    def by_target(items: pa.Array) -> pa.Array:
        return pa.MapArray.from_arrays(offsets, keys, items)

    shape = (len(names), size, size + len(codec.TARGET_NUMBERS))
    targets = codec.unpack([page.targets for page in pages], shape).transpose(0, 2, 1, 3)
    placements = targets[..., :size]  # page, slot, target, position
    at_own_position = np.diagonal(placements, axis1=1, axis2=3).transpose(0, 2, 1)
    page_weights = np.array([page.page_weights for page in pages], dtype=float)  # None is NaN
    has_no_estimates = np.repeat([page.estimates is None for page in pages], size * len(names))
    columns = {
        "action": each_slot("actions"),
        "propensity": each_slot("propensities"),
        "reward": list(chain.from_iterable(map(codec.slot_rewards, values))),
        "estimate": each_slot("estimates"),
        "position": np.tile(np.arange(1, size + 1), len(pages)),
        "slots": np.full(rows, size),
        "position_weight": each_slot("position_weights"),
        "exposure": each_slot("exposures"),
        "placements": lists(codec.unpack([page.placements for page in pages], (size, size))),
        "target": by_target(pa.array(at_own_position.ravel())),
        "target_placements": by_target(lists(placements)),
        "target_page_weight": by_target(
            pa.array(np.repeat(page_weights, size, axis=0).ravel(), from_pandas=True)
        ),
    }
    for at, name in enumerate(codec.TARGET_NUMBERS, start=size):
        mask = has_no_estimates if name == "direct" else None
        columns[f"target_{name}"] = by_target(pa.array(targets[..., at].ravel(), mask=mask))
    return columns
