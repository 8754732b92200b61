"""A row's weight: a target's probability over logging's, of what the click model says matters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from propensity.evaluation.findings import Counted, Findings
from propensity.evaluation.layout import target_columns
from propensity.evaluation.log_file import LogFile, inapplicable
from propensity.evaluation.options import ClickModel, EvaluationOptions
from propensity.evaluation.propensities import checked
from propensity.evaluation.rows import Rows, TargetCells, given, page_of_each
from propensity.model.context import Floats
from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import option
from propensity.stats.rows import Pages, TargetColumns
from propensity.tables import columns
from propensity.tables.cells import Chunk
from propensity.tables.source import Notice
from propensity.tables.table import Column


class Weighing:
    """`bind` each file before its targets are bound. The first with pages settles the default."""

    def __init__(self, options: EvaluationOptions, findings: Findings, *, has_tables: bool) -> None:
        """`has_tables` says that some targets are not columns of the log."""
        self.model: ClickModel | None = None  # None until there are pages
        self.reads_placements = False  # whether the last file's exposures come from placements
        self._options, self._findings, self._has_tables = options, findings, has_tables

    def bind(self, file: LogFile) -> None:
        options = self._options
        if not file.is_paged:
            if options.click_model is not None and not file.is_own:
                why = f"{file.table.name} has no pages unless {option('slate')} names their column"
                raise inapplicable("click_model", why)
            return
        has_placements = file.want("placements", required=False)

        def all_have(part: str) -> bool:
            names = [part, *(f"{part}_{name}" for name in target_columns(file.table))]
            return all(columns.named(file.table, name) is not None for name in names)

        as_logged = all_have("exposure") and (file.is_own or not self._has_tables)
        can_reweigh = all_have("placements") and options.target_action is None
        default: ClickModel = "exposure" if as_logged or can_reweigh else "position"
        self.model = self.model or options.click_model or default
        self.reads_placements = has_placements and not (as_logged and not options.position_weights)
        if self.model == "exposure" and not self.reads_placements:
            self._want_exposure(file, as_logged=as_logged)
        if self.model == "none" and (at := columns.find(file.table, "page_propensity")) is not None:
            file.add("page_propensity", Column(at, numeric=True), "page_propensity")
            file.then(_read_page_propensity)

    def _want_exposure(self, file: LogFile, *, as_logged: bool) -> None:
        if not file.want("exposure", required=False):
            raise unsupported("exposure", f"{file.table.name} has no `placements` or `exposure`")
        if as_logged and self._options.position_weights:
            why = f"{file.table.name} has exposures, and no `placements` to work them out anew"
            raise inapplicable("position_weights", why)
        if self._has_tables and not as_logged and not self._options.position_weights:
            why = f"{option('position_weights')} must say which weights the log's `exposure` used"
            raise unsupported("exposure", why)

        def step(chunk: Chunk, rows: Rows) -> Rows:
            exposure = chunk.numbers("exposure", if_empty=None if file.is_own else "is empty")
            chunk.reject(exposure < 1e-100, "exposure", "is no exposure; give a number above 0")
            return rows.replace(exposure=exposure)

        file.then(step)

    def columns(self, rows: Rows, pages: Pages | None) -> dict[str, TargetColumns]:
        propensities = rows.propensity.to_numpy()
        if pages is not None:
            # On a page of one slot the three models are the same.
            is_long = given(rows.slots).fill_null(1).to_numpy() > 1
        if pages is not None and self.model == "exposure":
            logging = exposures(rows.exposure, rows.placements, pages)
            if not (logging[is_long] > 0).all():
                raise unsupported("exposure", "some rows' `placements` are empty or all 0")
        found = {}
        for name, target in rows.targets.items():
            weights = target.probability.to_numpy() / propensities
            uncovered = _array(target.uncovered)
            if pages is not None and is_long.any():
                is_used = is_long & ~np.isnan(weights)
                if self.model == "exposure":
                    theirs = exposures(target.exposure, target.placements, pages)
                    if np.isnan(theirs[is_used]).any():
                        raise unsupported("exposure", f"target {shown(name)} has no exposures")
                    np.divide(theirs, logging, out=weights, where=is_used)
                elif self.model == "none":
                    whole = self._page_weights(name, target, rows, pages, is_used)
                    weights = np.where(is_used, whole, weights)
                else:
                    unplaced = _array(target.unplaced)
                    uncovered = (
                        unplaced
                        if uncovered is None
                        else np.where(is_long, np.nan if unplaced is None else unplaced, uncovered)
                    )
            estimates, direct = _array(target.estimate), _array(target.direct)
            found[name] = TargetColumns(weights, estimates, direct, uncovered)
        return found

    def _page_weights(
        self, name: str, target: TargetCells, rows: Rows, pages: Pages, is_used: np.ndarray
    ) -> Floats:
        """NaN on the pages for which the log cannot tell."""
        weights = np.full(len(pages.starts), np.nan)
        if rows.page_propensity is not None:
            # A target shows a page never if it never shows one slot, and always if it does all.
            least = np.minimum.reduceat(target.probability.to_numpy(), pages.starts)
            sure = np.where((least == 0) | (least == 1), least, np.nan)
            weights = sure / rows.page_propensity.to_numpy()[pages.starts]
        if target.page_weight is not None:
            logged = target.page_weight.to_numpy()[pages.starts]
            weights = np.where(np.isnan(logged), weights, logged)
        is_used, is_unknown = is_used[pages.starts], np.isnan(weights)
        if target.page_weight is None and (is_unknown & is_used).any():
            raise unsupported("none", f"target {shown(name)} {_NO_PAGE_WEIGHTS}")
        unknown = int(np.count_nonzero(is_unknown & is_used))
        self._findings.add_evidence("page weights", _PageWeights(int(is_used.sum()), unknown))
        unweighed = Counted(
            "unsupported_click_model",
            f"Pages left out for target {shown(name)}, whose pages their design did not all show",
            "Log with the design `on_policy` to weigh whole pages.",
        )
        self._findings.count(unweighed, unknown)
        return weights[page_of_each(pages)]


_NO_PAGE_WEIGHTS = (
    "needs a column `page_weight_<name>` with its probability of the whole page over logging's, "
    "or else must be deterministic, in a log with a column `page_propensity`"
)


@dataclass(frozen=True)
class _PageWeights:
    pages: int
    unknown: int

    def __add__(self, other: "_PageWeights") -> "_PageWeights":
        return _PageWeights(self.pages + other.pages, self.unknown + other.unknown)

    def notices(self) -> Iterator[Notice]:
        if self.pages and self.unknown == self.pages:
            why = "its design did not show the targets' whole pages, as `on_policy` does"
            raise unsupported("none", why)
        return iter(())


def unsupported(model: ClickModel, why: str) -> InvalidInput:
    other = "exposure" if model == "position" else "position"
    return InvalidInput(
        "unsupported_click_model",
        f"the log cannot support {option('click_model', model)}: {why}. "
        f"Or else set {option('click_model', other)}",
    )


def position_weights(pages: Pages) -> Floats:
    """θ by page and position, and 0 where a page has no such slot."""
    weights = np.zeros((len(pages.starts), int(pages.positions.max()) + 1))
    weights[page_of_each(pages), pages.positions] = pages.position_weights
    return weights


def exposures(known: pl.Series | None, placements: pl.Series | None, pages: Pages) -> Floats:
    """Σⱼ θⱼ·P[a, j] for the rows that lack it. NaN for those that lack placements too."""
    found = np.full(len(pages.positions), np.nan) if known is None else known.to_numpy()
    if placements is None or not np.isnan(found).any():
        return found
    lengths = placements.list.len().fill_null(0).to_numpy().astype(np.intp)
    flat = placements.filter(lengths > 0).explode().to_numpy()
    rows = np.repeat(np.arange(len(lengths)), lengths)
    positions = np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    weights = position_weights(pages)
    fits = positions < weights.shape[1]
    terms = flat[fits] * weights[page_of_each(pages)[rows[fits]], positions[fits]]
    sums = np.bincount(rows[fits], terms, len(lengths))
    return np.where(np.isnan(found) & (lengths > 0), sums, found)


def _read_page_propensity(chunk: Chunk, rows: Rows) -> Rows:
    values = checked(chunk, "page_propensity", chunk.numbers("page_propensity"))
    return rows.replace(page_propensity=values)


def _array(cells: pl.Series | None) -> Floats | None:
    return None if cells is None else cells.to_numpy()
