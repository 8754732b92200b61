"""Targets that an experiment's spec gives, worked out from its stored contexts."""

from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache

import numpy as np

from propensity.evaluation.choices import Batches
from propensity.evaluation.click_models import Weighing
from propensity.evaluation.filling import Filling, Materials
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.log_reader import LogReader
from propensity.evaluation.rows import Mask, Rows
from propensity.evaluation.targets import TargetSource
from propensity.evaluation.uploads import Upload
from propensity.model.errors import shown
from propensity.model.stored import StoredExperiment
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.streams import Progress


class StoredTargets(TargetSource):
    """A logged probability stands: only rows without one are worked out.

    Uploaded estimates replace the stored ones, which otherwise serve an uploaded table too.
    """

    gives_way = True

    def __init__(
        self,
        stored: StoredExperiment,
        log: LogReader,
        weighing: Weighing,
        table: Upload | None,
        estimates: Upload | None,
        uploaded: Collection[str],
        progress: Progress,
    ) -> None:
        """`uploaded` are the names that a table or `target_action` has taken."""
        self.used_contexts = False
        self._stored, self._log, self._progress = stored, log, progress
        self._materials = Materials(
            {name: policy for name, policy in stored.spec.targets.items() if name not in uploaded},
            None if estimates else table,
            estimates,
            lru_cache(maxsize=1024)(lambda digest: stored.past_spec(digest)),
            weighing,
            log,
        )

    def bind(self, file: LogFile, earlier: Collection[str]) -> list[str]:
        policies = self._materials.policies
        computed = policies.keys() - (() if file.is_own else earlier)
        if computed:
            file.want_stored_context(self._stored)
        elif self._materials.table:
            file.want("context", required=False)
        if computed or self._materials.table:
            file.want("eligibility", required=False)
        if file.is_own:
            file.want("version")
        has_loose_slots = not file.is_paged and file.sole("position") is not None
        if computed and self._stored.spec.slate and has_loose_slots:
            fault = (
                f"has positions, and experiment {shown(self._stored.name)} decides whole "
                f"pages; set {option('slate')} to the column that groups its rows into pages"
            )
            raise columns.column_problem("missing_column", file.table, "slate", fault)
        return list(policies)

    def fill(self, stream: Iterable[Rows]) -> Iterator[Rows]:
        waiting = Batches(self._log, self._stored)
        for rows in stream:
            waits = self._lacks_a_target(rows) | (self._materials.table is not None)
            if waits.any():
                self.used_contexts = True
                waiting.add(rows.filter(waits))
            if not waits.all():
                yield rows.filter(~waits)
        for batch in waiting.each("own", self._progress):
            batch.may_be_left |= ~self._lacks_a_target(batch.rows)
            if len(rows := Filling(self._materials, batch).run()):
                yield rows

    def _lacks_a_target(self, rows: Rows) -> Mask:
        lacks = np.zeros(len(rows), np.bool_)
        for name in self._materials.policies:
            if name not in rows.targets:
                lacks[:] = True
            elif (probability := rows.targets[name].probability).has_nulls():
                lacks |= probability.is_null().to_numpy()
        return lacks
