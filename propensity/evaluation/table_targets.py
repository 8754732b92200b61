"""Targets that an uploaded table gives."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import polars as pl

from propensity.evaluation.click_models import Weighing, position_weights
from propensity.evaluation.findings import Findings
from propensity.evaluation.log_file import LogFile, inapplicable
from propensity.evaluation.lookup import DirectTerms
from propensity.evaluation.rows import Rows, TargetCells, given, numbers, page_of_each
from propensity.evaluation.targets import TargetSource
from propensity.evaluation.unseen import UnseenActions
from propensity.evaluation.uploads import Upload
from propensity.model.context import Floats, Indices
from propensity.model.spec import Policy
from propensity.model.wording import option
from propensity.stats.rows import Pages
from propensity.tables.source import Notice


class TableTargets(TargetSource):
    def __init__(
        self,
        table: Upload,
        estimates: Upload | None,
        policy: Policy | None,
        weighing: Weighing,
        findings: Findings,
    ) -> None:
        self._table, self._estimates, self._policy = table, estimates, policy
        self._weighing, self._findings = weighing, findings
        self._lookup = lookup = table.lookup
        self._direct = None if estimates is None else DirectTerms(lookup, estimates.lookup)
        # With a last entry for the cell −1, of an action that a group leaves out.
        self._padded = {name: np.append(values, 0.0) for name, values in lookup.values.items()}
        self._rows_by_group = np.zeros(len(lookup.sizes))
        self._is_seen = np.zeros(len(lookup.actions) + 1, np.bool_)
        self._largest_weights = dict.fromkeys(lookup.values, 0.0)

    def bind(self, file: LogFile, earlier: Collection[str]) -> list[str]:
        kind = self._policy and self._policy.kind
        is_by_position = self._table.layout.position is not None
        if file.is_paged and kind in ("softmax", "power", "table") and not is_by_position:
            why = f"{kind!r} says nothing of a page's order, as ranking and top_k do"
            raise inapplicable("target_policy", why)
        if not is_by_position:
            self._findings.note(*self._doubts_on_order(file))
        self._table.bind(file)
        return list(self._lookup.values)

    def _doubts_on_order(self, file: LogFile) -> Iterator[Notice]:
        table = self._table
        if file.is_paged and table.layout.holds == "list" and self._policy is None:
            message = (
                f"{table.name} has no `position`, so its actions were taken to be shown in a "
                "random order. If the target orders them, add that column."
            )
            yield Notice(code="unordered_list", message=message)
        if not file.is_paged and table.ranks is not None and file.sole("position") is not None:
            message = (
                "The log has positions and no pages, so the ranking was taken to put its best "
                f"action in every slot. Set {option('slate')} to the column that groups rows into "
                "pages, or give the target as a list with a `position`."
            )
            yield Notice(code="repeated_on_page", message=message)

    def fill(self, stream: Iterable[Rows]) -> Iterator[Rows]:
        for rows in stream:
            yield self._filled(rows)
        self._table.report_spelling()
        self._report_unseen()

    def _filled(self, rows: Rows) -> Rows:
        groups, pages = given(rows.target_group).to_numpy(), rows.pages()
        places = self._table.actions.places(given(rows.action))
        cells = self._lookup.cells(groups, places)
        probabilities = self._at(cells, 0 if pages is None else pages.positions)
        found: dict[str, dict[str, pl.Series]] = {name: {} for name in probabilities}
        if pages is not None and self._weighing.model == "exposure":
            for name, exposure in self._exposures(groups, places, pages).items():
                found[name]["exposure"] = pl.Series(exposure)
        if pages is not None and self._table.ranks is not None:
            # The lookup's values are the first position's, so DR and the health check go without.
            rows = rows.replace(target_group=pl.Series(np.full(len(rows), -1)))
        else:
            self._count(rows, groups, places, probabilities)
            self._add_estimates(rows, groups, found)
        return rows.with_targets(
            {name: TargetCells(pl.Series(p), **found[name]) for name, p in probabilities.items()}
        )

    def _at(self, cells: Indices, positions: Indices | int) -> dict[str, Floats]:
        if (ranks := self._table.ranks) is None:
            return {name: values.take(cells) for name, values in self._padded.items()}
        placed = np.where(cells < 0, 0.0, ranks.placements(cells, positions))
        return dict.fromkeys(self._padded, placed)

    def _exposures(self, groups: Indices, places: Indices, pages: Pages) -> dict[str, Floats]:
        table, weights = self._table, position_weights(pages)
        page = page_of_each(pages)
        sums = {name: np.zeros(len(groups)) for name in self._padded}
        for position in range(weights.shape[1]):
            there = groups
            if table.layout.position is not None:
                positions = table.keys[-1].ids
                first = 0 if positions.place("0") >= 0 else 1
                there = table.groups.with_last_key(groups, positions.place(str(first + position)))
            for name, placed in self._at(self._lookup.cells(there, places), position).items():
                sums[name] += weights[page, position] * placed
        return sums

    def _add_estimates(
        self, rows: Rows, groups: Indices, found: dict[str, dict[str, pl.Series]]
    ) -> None:
        if self._estimates is None or self._direct is None:
            return
        theirs = given(rows.estimate_group).to_numpy()
        places = self._estimates.actions.places(given(rows.action))
        estimates = numbers(self._estimates.lookup.estimates(theirs, places))
        for name, direct in self._direct.direct(groups, theirs).items():
            found[name] |= {"estimate": estimates, "direct": numbers(direct)}

    def _count(
        self, rows: Rows, groups: Indices, places: Indices, probabilities: dict[str, Floats]
    ) -> None:
        np.add.at(self._rows_by_group, groups, 1.0)
        self._is_seen[places] = True
        for name, values in probabilities.items():
            largest = float((values / rows.propensity.to_numpy()).max())
            self._largest_weights[name] = max(self._largest_weights[name], largest)
            if rows.slots is None or self._table.layout.position is not None:
                continue
            if (values * rows.slots.fill_null(1).to_numpy() > 1.001).any():
                message = (
                    f"{self._table.name} has no `position`, so its probabilities were taken for "
                    "every slot, and some action would come more than once on a page. If the "
                    "target orders its pages, add that column."
                )
                self._findings.note(Notice(code="repeated_on_page", message=message))

    def _report_unseen(self) -> None:
        lookup, rows = self._lookup, int(self._rows_by_group.sum())
        places = lookup.places_of(np.arange(len(lookup.row_of_cell)))
        rows_by_cell = np.repeat(self._rows_by_group, lookup.sizes)
        for name, values in lookup.values.items():
            mass = np.bincount(places, rows_by_cell * values, len(lookup.actions))
            part = {"action": lookup.actions.texts, "mass": mass, "is_seen": self._is_seen[:-1]}
            unseen = UnseenActions((pl.DataFrame(part),), rows, self._largest_weights[name])
            self._findings.add_evidence("unseen", unseen, name)
