"""Jobs on contexts: checking them against a spec, and loading a table of them."""

import asyncio
import pickle
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from pydantic import BaseModel, Field

from app.settings import Settings
from app.store import contexts
from app.store.codec import decode_context, encode_context
from app.store.experiments import Experiment
from app.store.reader import BlockingStore, open_store
from app.store.store import Store
from propensity.design.describe import allocate_for
from propensity.model.context import FALLBACK_CONTEXT, Context
from propensity.model.context_body import ContextBody
from propensity.model.errors import InvalidInput, Unavailable, shown
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.validation import parse
from propensity.tables.source import FileOptions, Notice, Source

BYTES_PER_WRITE = 1 << 20
# A new spec is tried on this much of what is stored. Contexts are usually alike.
SAMPLE_CONTEXTS, SAMPLE_ACTIONS = 1_000, 300_000


class Loaded(BaseModel):
    contexts: int
    rows: int
    columns: dict[str, str] = Field(description="The table's columns that were used, by role.")
    scores: list[str] = Field(description="The score sets that the further columns became.")
    ignored: list[str] = Field(description="Columns of text, and empty ones.")
    warnings: list[Notice]


def encode_checked(spec: Spec, id_: str, body: bytes, limits: Limits) -> bytes:
    context = parse(ContextBody, body, limits).to_context(
        spec.reward.max, limits, distinct=spec.slate is not None
    )
    allocate_for(id_, spec, context)  # refuse now what /act would refuse later
    return encode_context(context)


def context_json(blob: bytes) -> str:
    return ContextBody.from_context(decode_context(blob)).model_dump_json()


async def check_stored_contexts(store: Store, experiment: Experiment, spec: Spec) -> None:
    """Refuse a spec that the stored contexts cannot serve, judging by `*` and a sample."""
    ids = [FALLBACK_CONTEXT, *await contexts.page(store.redis, experiment, None, SAMPLE_CONTEXTS)]
    heads = await contexts.heads(store.redis, experiment, ids)
    sample, actions = [], 0
    for id_ in filter(heads.__contains__, ids):
        if actions < SAMPLE_ACTIONS:
            sample.append(id_)
            actions += heads[id_].actions
    for id_, blob in (await contexts.get(store.redis, experiment, sample)).items():
        await asyncio.to_thread(_check_stored, spec, id_, blob)


def _check_stored(spec: Spec, id_: str, blob: bytes) -> None:
    context = decode_context(blob)
    if context.estimates is not None and (context.estimates > spec.reward.max).any():
        raise InvalidInput(
            "estimate_out_of_range",
            f"Context {shown(id_)} has the estimate {np.nanmax(context.estimates):g}, above the "
            f"new reward.max ({spec.reward.max:g}). Store lower estimates first.",
        )
    allocate_for(id_, spec, context)


def load_table(
    settings: Settings, experiment: Experiment, table: Source, options: FileOptions, scratch: Path
) -> Loaded:
    from propensity.tables.contexts import read_contexts

    spec = experiment.spec
    rows = read_contexts(
        table, options, reward_max=spec.reward.max, scratch=scratch, limits=settings
    )
    checked = scratch / "checked"
    count = 0
    with checked.open("wb") as spool:
        for batch in _batches(spec, rows):
            pickle.dump(batch, spool)
            count += len(batch)
    with checked.open("rb") as spool, open_store(settings) as db:
        _write_all(db, experiment, spool, count)
    return Loaded(
        contexts=count,
        rows=rows.rows,
        columns=rows.columns,
        scores=rows.scores,
        ignored=rows.ignored,
        warnings=rows.warnings,
    )


def _batches(spec: Spec, table: Iterable[tuple[str, Context]]) -> Iterator[dict[str, bytes]]:
    batch: dict[str, bytes] = {}
    size_bytes = 0
    for id_, context in table:
        allocate_for(id_, spec, context)
        batch[id_] = encode_context(context)
        size_bytes += len(batch[id_])
        if size_bytes >= BYTES_PER_WRITE or len(batch) >= contexts.PAGE:
            yield batch
            batch, size_bytes = {}, 0
    if batch:
        yield batch


def _write_all(db: BlockingStore, experiment: Experiment, spool: BinaryIO, count: int) -> None:
    written = 0
    try:
        while written < count:
            batch = pickle.load(spool)
            db.run(contexts.put(db.redis, experiment, batch))
            written += len(batch)
    except Unavailable as problem:
        progress = (
            f"The table is sound, and at least {written:,} of its {count:,} contexts were "
            "replaced, each whole. Posting it again is safe."
        )
        raise Unavailable(problem.code, f"{problem.detail} {progress}") from None
