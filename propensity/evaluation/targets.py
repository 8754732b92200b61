"""Gives each row of a log its targets' probabilities: from columns, a table or an experiment."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from propensity.evaluation.lookup import DirectTerms, hashed
from propensity.evaluation.reading import Log, LogFile
from propensity.evaluation.stored_targets import (
    ACTION_HASH,
    ESTIMATE_GROUP,
    TARGET_GROUP,
    StoredTargets,
)
from propensity.evaluation.uploads import Upload, target_columns
from propensity.evaluation.visits import DISPENSABLE, batches
from propensity.model.context import FALLBACK_CONTEXT
from propensity.model.errors import InvalidInput, shown
from propensity.model.stored import StoredExperiment
from propensity.stats.intervals import Interval
from propensity.tables import columns
from propensity.tables.cells import Chunk
from propensity.tables.source import Notice, Source
from propensity.tables.streams import Progress
from propensity.tables.table import Column

_MOST_SPECS = 1_000
_NO_TARGET = "give a probability from 0 to 1, or rename the column if it is not a target's"


class Targets:
    """Frames gain the columns that `propensity.evaluation.stored_targets.PARTS` describes."""

    def __init__(
        self,
        log: Log,
        *,
        target: Source | None,
        estimates: Source | None,
        stored: StoredExperiment | None,
        reward_max: float | None,
    ) -> None:
        self.names: dict[str, None] = dict.fromkeys(stored.spec.targets if stored else ())
        self._log, self._stored, self._reward_max = log, stored, reward_max
        self._target_source, self._estimates_source = target, estimates
        self._table: Upload | None = None
        self._estimates: Upload | None = None
        self._direct: DirectTerms | None = None
        self._from_store: StoredTargets | None = None
        self._is_loaded = False
        self._logged: set[str] = set()
        self._spec_digests: defaultdict[str, set[str]] = defaultdict(set)

    def resolve(self, take: Callable[[pl.DataFrame], None], progress: Progress) -> None:
        """Hand every good row to `take`, in any order. `progress` is of the stored lookups."""

        def incomplete() -> Iterator[pl.DataFrame]:
            for file in self._log.files():
                for frame in self._read(file):
                    complete, waiting = self._split(frame)
                    take(complete)
                    yield waiting

        if self._stored is None:
            for _ in incomplete():
                pass
            return
        for batch in batches(incomplete(), self._log, self._stored, progress):
            assert self._from_store is not None
            take(self._from_store.fill(batch))
        if self._from_store is not None:
            self._log.note(*self._from_store.notices())

    def check_overlap(self) -> None:
        """Refuses a table that has none of the log's actions, and notes any that look misspelt."""
        for upload in filter(None, (self._table, self._estimates)):
            if detail := upload.match.no_overlap():
                raise InvalidInput("no_overlap", detail)
            self._log.note(*upload.match.notices())

    def check_estimates(self, rewards: Interval) -> Iterator[Notice]:
        """A regression may stray a little outside the rewards' range. Percentages stray far."""
        if self._estimates is None:
            return
        values = self._estimates.lookup.values["estimate"]
        slack = (rewards.high - rewards.low) / 10
        if values.min() < rewards.low - slack or values.max() > rewards.high + slack:
            yield Notice(
                code="estimates_out_of_range",
                message=f"{self._estimates.name} has estimates from {values.min():g} to "
                f"{values.max():g}, but rewards run from {rewards.low:g} to {rewards.high:g}, so "
                "DR may be far noisier than IPW. Give estimates in the rewards' unit.",
            )

    def notices(self, name: str, *, has_estimates: bool) -> Iterator[Notice]:
        if self._estimates and name not in self._logged and not has_estimates:
            yield Notice(
                code="estimates_unused",
                message=f"{self._estimates.name} has none of the log's contexts, so there is no "
                "DR estimate. Spell the ids alike, or add rows for the context `*`.",
            )
        if self._estimates and name in self._logged:
            yield Notice(
                code="estimates_unused",
                message=f"{self._estimates.name} was not used for this target: its column gives "
                "the probability of the logged action only, and DR needs that of every action. "
                "Upload the target as a table.",
            )
        if self._stored and self._from_store and name in self._spec_digests:
            specs = [self._stored.spec, *map(self._from_store.past_spec, self._spec_digests[name])]
            definitions = {
                spec.targets[name].model_dump_json(exclude={"weight"})
                for spec in specs
                if spec and name in spec.targets
            }
            if len(definitions) > 1:
                yield Notice(
                    code="target_changed",
                    message="This name has stood for more than one policy, and each row keeps "
                    "the one of its time, so this is not the value of the target as it is now. "
                    "Add that under a new name, or evaluate only the rows since the change.",
                )

    def _load(self, file: LogFile) -> None:
        """Only the log's columns tell which of an estimates table's are keys."""
        self._is_loaded = True
        if self._target_source:
            self._table = Upload("target", self._target_source, self._log, file)
            self.names.update(dict.fromkeys(self._table.lookup.values))
        if self._estimates_source:
            self._estimates = Upload("estimates", self._estimates_source, self._log, file)
        table = self._table.lookup if self._table else None
        estimates = self._estimates.lookup if self._estimates else None
        if table and estimates:
            self._direct = DirectTerms(table, estimates)
        if self._stored:
            self._from_store = StoredTargets(self._stored, table, estimates)

    def _read(self, file: LogFile) -> Iterator[pl.DataFrame]:
        file.want("propensity")
        if not self._is_loaded:
            self._load(file)
        logged = self._want_columns(file)
        for upload in (self._table, self._estimates):
            if upload and (self._table or self._stored):
                upload.bind(file)
        self._want_for_store(file, logged)
        if not self.names and not file.is_own:
            raise columns.column_problem(
                "no_target",
                file.table,
                "target",
                "comes with no target; add a column target_<name> with the target's probability "
                "of each logged action, upload a target table, or name an experiment with targets",
            )
        for chunk, cells in file.chunks():
            if self._reward_max is not None:
                reason = f"is above {self._reward_max:g}; correct it, or set reward_max= higher"
                key = "cost" if "cost" in file.wanted else "reward"
                chunk.reject(cells["reward"] > self._reward_max, key, reason)
            for name in logged:
                cells |= self._check_columns(file, chunk, cells, name)
            if self._table or (self._estimates and self._stored):
                cells |= self._look_up(chunk, cells["action"])
            yield chunk.kept(cells)

    def _want_columns(self, file: LogFile) -> list[str]:
        found = target_columns(file.table)
        for name, position in found.items():
            if self._table and name in self._table.lookup.values:
                raise InvalidInput(
                    "ambiguous_target",
                    f"{file.table.name} and {self._table.name} both give the target "
                    f"{shown(name)}; rename or remove one",
                )
            file.add(f"target:{name}", Column(position, True), f"target_{name}")
            for part in ("direct", "uncovered"):
                at = columns.named(file.table, f"{part}_{name}")
                if at is not None and (part != "direct" or file.want("estimate", required=False)):
                    file.add(f"{part}:{name}", Column(at, True), f"{part}_{name}")
        self.names.update(dict.fromkeys(found))
        self._logged.update(found)
        return list(found)

    def _want_for_store(self, file: LogFile, logged: list[str]) -> None:
        if self._stored is None or self._from_store is None:
            return
        computed = self._from_store.policies.keys() - (set() if file.is_own else set(logged))
        if computed or self._from_store.target_table:
            file.want("action")
            if not file.want("context", required=False) and computed:
                # Only an experiment that has nothing but `*` can do without the column.
                file.want("context", required=set(self._stored.shares()) != {FALLBACK_CONTEXT})
            file.want("eligibility", required=False)
        if file.is_own:
            file.want("version")

    def _check_columns(
        self, file: LogFile, chunk: Chunk, cells: dict[str, pl.Series], name: str
    ) -> dict[str, pl.Series]:
        target, direct, uncovered = f"target:{name}", f"direct:{name}", f"uncovered:{name}"
        found = {target: chunk.probabilities(target, optional=file.is_own, remedy=_NO_TARGET)}
        if direct in file.wanted:
            found[direct] = chunk.numbers(direct, if_empty=None, may_be_missing=True)
            found[f"estimate:{name}"] = cells["estimate"]
        if uncovered in file.wanted:
            found[uncovered] = chunk.probabilities(uncovered, optional=True)
        if "version" in cells and len(self._spec_digests[name]) < _MOST_SPECS:
            versions = cells["version"].filter(found[target].is_not_null())
            digests = versions.str.splitn("-", 2).struct[0].unique().head(_MOST_SPECS)
            self._spec_digests[name].update(digests)
        return found

    def _look_up(self, chunk: Chunk, actions: pl.Series) -> dict[str, pl.Series]:
        hashes = hashed([actions], len(actions))
        found = {ACTION_HASH: pl.Series(hashes)}
        for upload in filter(None, (self._table, self._estimates)):
            upload.match.add(actions, hashes)
        if self._estimates:
            estimate_groups = self._estimates.groups(chunk)
            found[ESTIMATE_GROUP] = pl.Series(estimate_groups)
        if not self._table:
            return found
        lookup, groups = self._table.lookup, self._table.groups(chunk)
        found[TARGET_GROUP] = pl.Series(groups)
        places = lookup.cells(groups, hashes)
        for name, probabilities in lookup.values.items():
            found[f"target:{name}"] = pl.Series(np.where(places < 0, 0.0, probabilities[places]))
        if self._direct:
            estimates = pl.Series(self._direct.estimates(estimate_groups, hashes))
            for name, direct in self._direct.direct(groups, estimate_groups).items():
                found |= {f"estimate:{name}": estimates, f"direct:{name}": pl.Series(direct)}
        return found

    def _split(self, frame: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The rows that are complete, and those that wait for their stored context."""
        if self._from_store is None:
            return frame, frame.head(0)
        lacks_target = pl.repeat(False, frame.height, eager=True)
        for name in self._from_store.policies:
            key = f"target:{name}"
            lacks_target |= frame[key].is_null() if key in frame.columns else True
        if self._from_store.target_table:
            return frame.head(0), frame.with_columns((~lacks_target).alias(DISPENSABLE))
        return frame.filter(~lacks_target), frame.filter(lacks_target)
