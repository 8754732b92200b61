"""Fills in what an experiment's stored contexts say of a log's rows."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Final, NamedTuple

import numpy as np
import polars as pl

from propensity.design.allocation import SMALLEST_DRAWABLE, allocate
from propensity.design.choice import Choice
from propensity.design.policies import distribution
from propensity.evaluation.lookup import DirectTerms, Lookup, hashed
from propensity.evaluation.visits import Batch, Visit, factorized, split_by
from propensity.model.context import Floats, Indices
from propensity.model.errors import InvalidInput
from propensity.model.spec import Target
from propensity.model.stored import StoredExperiment
from propensity.tables.source import Notice

# Beside a log's roles, a frame has `<part>:<target's name>` for each of these that is known.
PARTS: Final = ("target", "estimate", "direct", "uncovered")
# With uploaded tables it also has each row's group in them, and the hash of its action.
TARGET_GROUP: Final = "target group"
ESTIMATE_GROUP: Final = "estimate group"
ACTION_HASH: Final = "action hash"

_ACTIONS_AT_ONCE = 200_000


class _Held(NamedTuple):
    """A visit's numbers, until there are enough to join with an uploaded table."""

    rows: Indices
    actions: list[str]
    values: Mapping[str, Floats]


class StoredTargets:
    def __init__(
        self, stored: StoredExperiment, target_table: Lookup | None, estimates: Lookup | None
    ) -> None:
        """Uploaded `estimates` replace the stored ones, which otherwise serve `target_table`."""
        uploaded = target_table.values if target_table else {}
        self.policies: dict[str, Target] = {
            name: policy for name, policy in stored.spec.targets.items() if name not in uploaded
        }
        self.target_table = None if estimates else target_table
        self.estimates = estimates
        self.past_spec = lru_cache(maxsize=1024)(stored.past_spec)
        self.unknown_actions = 0
        self.changed_contexts = 0

    def fill(self, batch: Batch) -> pl.DataFrame:
        return _Filling(self, batch).run()

    def notices(self) -> Iterator[Notice]:
        if self.unknown_actions:
            yield Notice(
                code="unknown_actions",
                message=f"Rows whose action is not among the stored context's eligible actions: "
                f"{self.unknown_actions:,}. Stored targets give it probability 0. If they should "
                "not, check how the ids are spelled, or store those actions again.",
            )
        if self.changed_contexts:
            yield Notice(
                code="contexts_changed",
                message=f"Rows whose context has changed since they were logged: "
                f"{self.changed_contexts:,}. Stored targets read the context as it is now, and "
                "their uncovered mass cannot be known. If the new numbers were learnt from this "
                "log, the estimates are too hopeful: evaluate on later rows.",
            )


class _Filling:
    def __init__(self, source: StoredTargets, batch: Batch) -> None:
        self._source, self._batch = source, batch
        frame = batch.frame
        names = [*source.policies, *(source.target_table.values if source.target_table else ())]
        self._found = {
            f"{part}:{name}": np.full(frame.height, np.nan) for part in PARTS for name in names
        }
        # A logged probability stands: only the rows without one are computed.
        self._lacking = {
            name: frame[f"target:{name}"].is_null().to_numpy()
            if f"target:{name}" in frame.columns
            else np.ones(frame.height, np.bool_)
            for name in source.policies
        }
        versions = frame.get_column("version", default=pl.repeat("", frame.height, eager=True))
        self._versions, self._version_codes = factorized(versions.fill_null(""))
        self._held: list[_Held] = []
        self._held_actions = 0

    def run(self) -> pl.DataFrame:
        for visit in self._batch.visits():
            self._visit(visit)
            if self._held_actions >= _ACTIONS_AT_ONCE:
                self._join_held()
        self._join_held()
        frame = self._batch.frame
        filled = []
        for key, values in self._found.items():
            part, name = key.split(":")
            column = pl.Series(key, values, nan_to_null=True)
            if name not in self._lacking and part == "target":
                continue
            if name in self._lacking and key in frame.columns:
                column = column.zip_with(pl.Series(self._lacking[name]), frame[key])
            elif name in self._lacking:
                column = column.set(pl.Series(~self._lacking[name]), None)
            filled.append(column)
        return frame.with_columns(filled).filter(self._batch.kept)

    def _visit(self, visit: Visit) -> None:
        source, rows = self._source, visit.rows
        choice = Choice(visit.stored.context, visit.eligible)
        targets = {}
        for name, policy in source.policies.items():
            if self._lacking[name][rows].any():
                try:
                    targets[name] = distribution(policy, choice)
                except InvalidInput as problem:
                    self._batch.reject(rows, "context", f"fails target {name!r}: {problem.detail}")
                    return
        is_known = visit.positions >= 0
        for name, probabilities in targets.items():
            self._found[f"target:{name}"][rows] = probabilities[visit.positions] * is_known
            if choice.estimates is not None and source.estimates is None:
                self._found[f"estimate:{name}"][rows] = choice.estimates[visit.positions]
                self._found[f"direct:{name}"][rows] = (probabilities * choice.estimates).sum()
        if targets:
            source.unknown_actions += len(rows) - int(np.count_nonzero(is_known))
            self._find_uncovered(visit, targets)
        if source.estimates and targets:
            zeros = np.zeros(choice.size)
            self._hold(rows, choice, {name: targets.get(name, zeros) for name in source.policies})
        elif source.target_table and choice.estimates is not None:
            self._hold(rows, choice, {"estimate": choice.estimates})

    def _find_uncovered(self, visit: Visit, targets: Mapping[str, Floats]) -> None:
        """Exact where the spec and the context of the decision are both still at hand."""
        for code, rows in split_by(self._version_codes, visit.rows):
            spec_digest, _, context_digest = self._versions[code].partition("-")
            if not context_digest or (spec := self._source.past_spec(spec_digest)) is None:
                continue
            if context_digest != visit.stored.digest:
                self._source.changed_contexts += len(rows)
                continue
            try:
                logging = allocate(spec, visit.stored.context, visit.eligible).logging
            except InvalidInput:  # the version is not one that this context was served under
                continue
            never = logging < SMALLEST_DRAWABLE
            for name, probabilities in targets.items():
                self._found[f"uncovered:{name}"][rows] = min(probabilities[never].sum(), 1.0)

    def _hold(self, rows: Indices, choice: Choice, values: Mapping[str, Floats]) -> None:
        self._held.append(_Held(rows, [choice.action(at) for at in range(choice.size)], values))
        self._held_actions += choice.size

    def _join_held(self) -> None:
        """The held visits become a table, a group each, to pair with the uploaded one."""
        held, self._held, self._held_actions = self._held, [], 0
        if not held:
            return
        numbers = np.arange(len(held))
        actions = pl.Series([action for visit in held for action in visit.actions], dtype=pl.String)
        table = Lookup(
            np.repeat(numbers.astype(np.uint64), [len(visit.actions) for visit in held]),
            hashed([actions], len(actions)),
            {key: np.concatenate([visit.values[key] for visit in held]) for key in held[0].values},
        )
        rows = np.concatenate([visit.rows for visit in held])
        visits = np.repeat(numbers, [len(visit.rows) for visit in held])
        frame = self._batch.frame
        if self._source.estimates:
            terms = DirectTerms(table, self._source.estimates)
            target_groups, estimate_groups = visits, frame[ESTIMATE_GROUP].to_numpy()[rows]
        elif self._source.target_table:
            terms = DirectTerms(self._source.target_table, table)
            target_groups, estimate_groups = frame[TARGET_GROUP].to_numpy()[rows], visits
        estimates = terms.estimates(estimate_groups, frame[ACTION_HASH].to_numpy()[rows])
        for name, direct in terms.direct(target_groups, estimate_groups).items():
            self._found[f"estimate:{name}"][rows] = estimates
            self._found[f"direct:{name}"][rows] = direct
