"""The tables that come beside a log: a target's, and reward estimates. Each is held whole."""

from collections.abc import Iterator, Sequence
from typing import Final

import numpy as np
import polars as pl

from propensity.evaluation.findings import Counted
from propensity.evaluation.layout import DEFAULT_TARGET, UploadLayout, layout_of, no_probability
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.log_reader import LogReader
from propensity.evaluation.lookup import Groups, Ids, Lookup
from propensity.evaluation.rows import Rows
from propensity.evaluation.scores import Ranks, policy_probabilities
from propensity.evaluation.spelling import Matcher, tidied
from propensity.model.context import FALLBACK_CONTEXT, Indices
from propensity.model.errors import InvalidInput, shown
from propensity.model.spec import Policy
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.bad_rows import BadRows
from propensity.tables.cells import Cells, Chunk
from propensity.tables.source import Notice, Source
from propensity.tables.table import FILE, LINE, Column, Table

SUM_TOLERANCE: Final = 1e-3


class Upload:
    """`bind` it to each file of the log, whose rows then have their group in `lookup`."""

    def __init__(
        self,
        sources: Sequence[Source],
        log: LogReader,
        file: LogFile,
        *,
        is_target: bool,
        policy: Policy | None = None,
    ) -> None:
        """`file` is the log's first."""
        self.name = sources[0].name
        self.ranks: Ranks | None = None
        self._sources, self._log, self._is_target, self._policy = sources, log, is_target, policy
        self._kind = "target" if is_target else "estimates"
        self.layout, self._frame = self._read(file)
        keys = [Ids(self._frame[f"key {at}"]) for at in range(len(self.layout.keys))]
        places = [_places(ids, self._frame[f"key {at}"]) for at, ids in enumerate(keys)]
        self.groups = Groups(keys, places, self._frame.height)
        actions = Ids(self._frame["action"])
        values = {name: self._frame[f"value:{name}"].to_numpy() for name in self.layout.values}
        action_places = _places(actions, self._frame["action"])
        self.lookup = Lookup(self.groups.of_rows, action_places, actions, values)
        self._refuse_repeats(file)
        if is_target:
            self._make_probabilities()
        if self.layout.holds in ("list", "scores"):
            self._look_for_attributes()
        del self._frame

        self.actions = Matcher(self.name, "action", actions, is_decisive=is_target)
        self.keys = [
            Matcher(self.name, name, ids, is_decisive=is_target)
            for name, ids in zip(self.layout.keys, keys, strict=True)
        ]

    def bind(self, file: LogFile) -> None:
        file.want("action")
        for at, name in enumerate(self.layout.keys):
            if (position := self.layout.position_in(file, name)) is None:
                raise self._missing_key(file, name)
            role = "context" if name == self.layout.context else name
            file.add(f"{self._kind} key {at}", Column(position), role)

        def step(chunk: Chunk, rows: Rows) -> Rows:
            groups = pl.Series(self._groups(chunk))
            if self._is_target:
                return rows.replace(target_group=groups)
            return rows.replace(estimate_group=groups)

        file.then(step)

    def report_spelling(self) -> None:
        for at, matcher in enumerate((self.actions, *self.keys)):
            self._log.findings.add_evidence(f"spelling of {self._kind} {at}", matcher.spelling)

    def _groups(self, chunk: Chunk) -> Indices:
        """Each row's group, or −1. For a target, that makes it a bad row."""
        height, names = chunk.raw.height, list(self.layout.keys)
        keys = [f"{self._kind} key {at}" for at in range(len(names))]
        ids = [chunk.ids(key, optional=True) for key in keys]
        places = [matcher.places(cells) for matcher, cells in zip(self.keys, ids, strict=True)]
        groups = self.groups.find(places, height)
        if groups.min() >= 0:
            return groups
        at = names.index(self.layout.context) if self.layout.context else 0
        if (fallback := self.keys[at].ids.place(FALLBACK_CONTEXT)) >= 0:
            is_absent = places[at] < 0
            places[at] = np.where(is_absent, fallback, places[at])
            groups = self.groups.find(places, height)
            if self._is_target and len(self.keys[at].ids) > 1:
                answered = chunk.kept_of(pl.Series(is_absent & (groups >= 0))).sum()
                self._log.findings.count(fallback_rows(self.name, names[at]), int(answered))
        if self._is_target and groups.min() < 0:
            self._reject_absent(chunk, keys, ids, places, groups)
        return groups

    def _reject_absent(
        self,
        chunk: Chunk,
        keys: list[str],
        ids: list[pl.Series],
        places: list[Indices],
        groups: Indices,
    ) -> None:
        for key, matcher, cells, found in zip(keys, self.keys, ids, places, strict=True):
            if (is_near := (found < 0) & (matcher.lookalikes(cells) >= 0)).any():
                reason = f"is spelled otherwise in {self.name} (7, 7.0 and 007 differ); match them"
                chunk.reject(pl.Series(is_near), key, reason)
        if self.layout.position is not None and self.keys[-1].ids.place("0") < 0:
            reason = f"is no position in {self.name}, which counts from 1; count alike in both"
            chunk.reject(ids[-1] == "0", keys[-1], reason)
        others = columns.listed(list(self.layout.keys)[1:])
        together = f", together with this row's {others}," if others else ""
        reason = f"is not{together} in {self.name}; add its probabilities there"
        chunk.reject(pl.Series(groups < 0), keys[0], reason)

    def _read(self, file: LogFile) -> tuple[UploadLayout, pl.DataFrame]:
        bad_rows, layouts, parts = BadRows(self._sources), [], []
        ids = pl.Categorical(pl.Categories.random())  # four bytes a cell, where text takes sixteen
        for order, table in self._log.reader.open_each(self._sources, lambda _: None):
            layouts.append(layout_of(table, file, self._policy, is_target=self._is_target))
            if (
                len({(*layout.keys, "", *layout.values) for layout in (layouts[0], layouts[-1])})
                > 1
            ):
                fault = f"lacks columns of {self.name} or has others; give all its parts the same"
                raise columns.column_problem("files_disagree", table, self._kind, fault)
            for frame in self._checked(table, layouts[-1], order, bad_rows):
                parts.append(frame.with_columns(pl.col(pl.String).cast(ids)))
            self._log.findings.note(*table.notices)
        bad_rows.refuse_any()
        if not sum(map(len, parts)):
            raise InvalidInput("empty_file", f"{self.name} has no rows; send at least one")
        return layouts[0], pl.concat(parts)

    def _checked(
        self, table: Table, layout: UploadLayout, order: int, bad_rows: BadRows
    ) -> Iterator[pl.DataFrame]:
        keys = {f"key {at}": Column(position) for at, position in enumerate(layout.keys.values())}
        keys["action"] = Column(layout.action)
        values = {f"value:{name}": Column(at, True) for name, at in layout.values.items()}
        # In what seems a plain list, a column of numbers may be probabilities by another name.
        doubtful = {
            f"other:{name}": Column(at, lists=True)
            for name, at in layout.ignored.items()
            if layout.holds == "list"
            and not self._policy
            and not columns.could_be("position", name)
        }
        wanted = keys | values | doubtful
        for chunk in Cells(self._log.reader, table, wanted, bad_rows, first_file=order):
            for key in doubtful:
                if 2 * chunk.parse(key, booleans=True).count() > chunk.raw.height:
                    raise no_probability(table, key.removeprefix("other:"))
            cells = {key: tidied(chunk.ids(key)) for key in keys}
            for key in values:
                if layout.holds == "probabilities":
                    cells[key] = chunk.probabilities(key)
                else:  # an action with no number is one that the table leaves out
                    cells[key] = chunk.numbers(key, if_empty=None, may_be_missing=True)
            yield chunk.kept(cells).drop_nulls()

    def _place(self, row: int, *, with_name: bool = True) -> str:
        name = self._sources[self._frame[FILE][row]].name
        return (
            f"{name}, " * (with_name or len(self._sources) > 1) + f"line {self._frame[LINE][row]:,}"
        )

    def _keys_at(self, row: int) -> list[str]:
        cells = self._frame.row(row, named=True)
        return [f"{name} {shown(cells[f'key {at}'])}" for at, name in enumerate(self.layout.keys)]

    def _missing_key(self, file: LogFile, name: str) -> InvalidInput:
        role = "context" if name == self.layout.context else name
        remedy = f", or set {option('context')} to the log's name for it" * (role == "context")
        fault = f"has no column {shown(name)}, by which {self.name} is keyed; add it{remedy}"
        return columns.column_problem("missing_column", file.table, role, fault)

    def _refuse_repeats(self, file: LogFile) -> None:
        firsts = self.lookup.row_of_cell[self.lookup.cell_of_row]
        if len(repeats := np.flatnonzero(firsts != np.arange(len(firsts)))):
            if self.layout.ignored and self._is_target:
                raise self._missing_key(file, next(iter(self.layout.ignored)))
            row = int(repeats[0])
            keys = ", ".join([*self._keys_at(row), f"action {shown(self._frame['action'][row])}"])
            more = f" ({len(repeats):,} rows repeat a key)" * (len(repeats) > 1)
            raise InvalidInput(
                "repeated_key",
                f"{self._place(row)}: {keys} is also on "
                f"{self._place(int(firsts[row]), with_name=False)}{more}; keep one row, or add a "
                "column of the log that tells them apart",
            )

    def _look_for_attributes(self) -> None:
        """A key that describes the action splits a user's list. No sum would show that."""
        actions = self._frame["action"].n_unique()
        if self.layout.context is None or self._frame.height < 2 * actions:
            return
        for at, name in enumerate(self.layout.keys):
            if name in (self.layout.context, self.layout.position):
                continue
            pairs = self._frame.select("action", key=f"key {at}").unique()
            if pairs.height == actions and pairs["key"].n_unique() > 1:
                message = (
                    f"The log has the column {shown(name)} too, so {self.name} was read as a "
                    "separate choice for each of its values. If it only describes the action, "
                    f"remove it from {self.name}."
                )
                self._log.findings.note(Notice(code="action_attribute_as_key", message=message))

    def _make_probabilities(self) -> None:
        lookup = self.lookup
        if self.layout.holds == "list":
            lookup.values[DEFAULT_TARGET] = np.repeat(1 / lookup.sizes, lookup.sizes)
        elif self._policy is not None:
            scores = lookup.values[DEFAULT_TARGET]
            if self.layout.keys and lookup.sizes.max() == 1 and self._policy.kind != "ranking":
                keys = columns.listed(list(self.layout.keys))
                raise InvalidInput(
                    "inapplicable_option",
                    f"{option('target_policy')} has nothing to choose from: {self.name} has one "
                    f"action for each {keys}. Remove a column such as a rank, or add actions",
                )
            if self.layout.position is None:
                self.ranks = Ranks.of(lookup, scores, self._policy)
            lookup.values[DEFAULT_TARGET] = policy_probabilities(lookup, scores, self._policy)
        for name, probabilities in lookup.values.items():
            totals = lookup.totals(probabilities)
            if len(wrong := np.flatnonzero(np.abs(totals - 1) > SUM_TOLERANCE * (1 + 1e-9))):
                firsts = np.minimum.reduceat(lookup.row_of_cell, lookup.starts[:-1])
                group = wrong[firsts[wrong].argmin()]
                keys = ", ".join(self._keys_at(row := int(firsts[group])))
                more = f" ({len(wrong):,} keys are off)" * (len(wrong) > 1)
                raise InvalidInput(
                    "probabilities_do_not_sum",
                    f"{self._place(row).replace(', line', ', from line')}: the probabilities of "
                    f"{shown(name)}{keys and f' for {keys}'} sum to {totals[group]:.6g}{more}; "
                    f"make them sum to 1 within {SUM_TOLERANCE:g}. Every column that the log has "
                    "too is a key",
                )
            probabilities /= np.repeat(totals, lookup.sizes)
        if self.layout.ignored:  # beside estimates they would be score sets, as in a bulk load
            message = (
                f"Columns of {self.name} that the log lacks were ignored: "
                f"{columns.listed(list(self.layout.ignored))}. If the target depends on one, "
                "add it to the log."
            )
            self._log.findings.note(Notice(code="ignored_columns", message=message))


def fallback_rows(table: str, key: str) -> Counted:
    return Counted(
        "fallback_rows",
        f"Rows that `*` answered, since {table} lacks their {key}",
        "If you expected fewer, check how the ids are spelled.",
    )


def _places(ids: Ids, cells: pl.Series) -> Indices:
    parts = (part.cast(pl.String) for part in cells.get_chunks())
    return np.concatenate([ids.places(part) for part in parts])
