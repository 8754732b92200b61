"""The tables that come beside a log: a target's probabilities, and reward estimates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

import numpy as np
import polars as pl

from propensity.evaluation.lookup import Lookup, hashed, locate
from propensity.evaluation.reading import Log, LogFile
from propensity.evaluation.spelling import ActionMatch
from propensity.model.context import FALLBACK_CONTEXT, Indices
from propensity.model.errors import InvalidInput, shown
from propensity.tables import columns
from propensity.tables.bad_rows import BadRows
from propensity.tables.cells import Cells, Chunk
from propensity.tables.source import Notice, Source
from propensity.tables.table import LINE, Column, Table

DEFAULT_TARGET: Final = "target"
MAX_TARGETS: Final = 256
SUM_TOLERANCE: Final = 1e-3
# A table may share such a column with the log, but is never keyed by it.
_MEASURES = ("estimate", "propensity", "reward")


def target_columns(table: Table) -> dict[str, int]:
    found = columns.prefixed(table, "target")
    if len(found) > MAX_TARGETS:
        raise InvalidInput(
            "too_many_targets",
            f"{table.name} has {len(found):,} target columns; send at most {MAX_TARGETS}",
        )
    return found


@dataclass(frozen=True)
class _Layout:
    action: int
    keys: dict[str, int]  # the columns beside the action that tell rows apart, by name
    context: str | None  # the one of them that is called like a context
    values: dict[str, int]
    ignored: list[str]  # further columns that the log lacks


class Upload:
    """A table read whole. `bind` it to each file of the log, and then look its rows up."""

    def __init__(self, kind: str, source: Source, log: Log, file: LogFile) -> None:
        """`kind` is `target` or `estimates`. `file` is the log's first."""
        self.name = source.name
        self._kind, self._source, self._log = kind, source, log
        with log.reader.open(source) as table:
            self._layout = self._find_layout(table, file)
            self.lookup, self.match = self._load(table)
        log.note(*table.notices)
        self._refuse_repeats(file)
        if kind == "target":
            self._normalise()
            if self._layout.ignored:  # beside estimates they are score sets, as in a bulk load
                message = (
                    f"Columns of {self.name} that the log lacks were ignored: "
                    f"{columns.listed(self._layout.ignored)}. If the target depends on one, "
                    "add it to the log."
                )
                log.note(Notice(code="ignored_columns", message=message))
        fallback = hashed([pl.Series([FALLBACK_CONTEXT])], 1)
        self._fallback = int(locate(self.lookup.groups, fallback)[0])

    def bind(self, file: LogFile) -> None:
        file.want("action")
        for at, name in enumerate(self._layout.keys):
            if (position := self._position_in(file, name, self._layout.context)) is None:
                raise self._missing_key(file, name)
            role = "context" if name == self._layout.context else name
            file.add(f"{self._kind} key {at}", Column(position), role)

    def groups(self, chunk: Chunk) -> Indices:
        """Each row's group in the lookup, or −1. For a target, that makes it a bad row."""
        keys = [f"{self._kind} key {at}" for at in range(len(self._layout.keys))]
        ids = [chunk.ids(key, optional=True) for key in keys]
        groups = locate(self.lookup.groups, hashed(ids, chunk.raw.height))
        groups[groups < 0] = self._fallback
        if self._kind == "target" and keys:
            others = columns.listed(list(self._layout.keys)[1:])
            together = f", together with this row's {others}," if others else ""
            reason = f"is not{together} in {self.name}; add its probabilities there"
            chunk.reject(pl.Series(groups < 0), keys[0], reason)
        return groups

    def _find_layout(self, table: Table, file: LogFile) -> _Layout:
        if self._kind == "estimates":
            values = {"estimate": columns.require(table, "estimate")}
        else:
            values = target_columns(table)
            if not values or set(values) <= {"probability", "prob"}:
                values = {DEFAULT_TARGET: columns.require(table, "probability")}
        action = self._role(table, "action")
        if action is None:
            action = columns.require(table, "action")
        taken = {action, *values.values()}
        taken.update(at for role in _MEASURES for at in columns.candidates(table, role))
        keys = {
            name: at
            for at, name in enumerate(table.columns)
            if at not in taken and not columns.is_index(name)
        }
        position = self._role(table, "context", among=keys)
        context = None if position is None else table.columns[position]
        ignored = [
            name
            for name in keys
            if name != context and self._position_in(file, name, context) is None
        ]
        keys = {name: at for name, at in keys.items() if name not in ignored}
        return _Layout(action, keys, context, values, ignored)

    def _role(self, table: Table, role: str, among: dict[str, int] | None = None) -> int | None:
        """A table may call a column as the log does, or by a usual name."""
        chosen = self._log.chosen.get(role)
        position = None if chosen is None else columns.named(table, chosen)
        if position is None and among is None:
            return columns.find(table, role)
        if position is None:  # several keys such as user_id and segment are no ambiguity
            position = next(iter(columns.candidates(table, role)), None)
        return position if among is None or position in among.values() else None

    def _position_in(self, file: LogFile, name: str, context: str | None) -> int | None:
        if name == context and "context" in self._log.chosen:
            return file.position("context")
        if (position := columns.named(file.table, name)) is not None:
            return position
        if name == context:
            return file.position("context")
        return file.position("event_id") if columns.plain(name) == "eventid" else None

    def _rows(self, table: Table, bad_rows: BadRows) -> Iterator[pl.DataFrame]:
        layout = self._layout
        keys = {f"key {at}": Column(position) for at, position in enumerate(layout.keys.values())}
        keys["action"] = Column(layout.action)
        values = {f"value:{name}": Column(at, True) for name, at in layout.values.items()}
        for chunk in Cells(self._log.reader, table, keys | values, bad_rows):
            cells = {key: chunk.ids(key) for key in keys}
            for key in values:
                is_target = self._kind == "target"
                cells[key] = (
                    chunk.probabilities(key) if is_target else chunk.numbers(key, if_empty=None)
                )
            yield chunk.kept(cells).drop_nulls()

    def _load(self, table: Table) -> tuple[Lookup, ActionMatch]:
        bad_rows = BadRows([self._source])
        parts = []
        actions = pl.Series(dtype=pl.String)
        for frame in self._rows(table, bad_rows):
            keys = [frame[f"key {at}"] for at in range(len(self._layout.keys))]
            actions.append(frame["action"].unique())
            if actions.n_chunks() > 16:
                actions = actions.unique().rechunk()
            parts.append(
                frame.select(LINE, *(f"value:{name}" for name in self._layout.values)).with_columns(
                    group=hashed(keys, frame.height), action=hashed([frame["action"]], frame.height)
                )
            )
        bad_rows.refuse_any()
        if not sum(map(len, parts)):
            raise InvalidInput("empty_file", f"{self.name} has no rows; send at least one")
        whole = pl.concat(parts)
        self._lines = whole[LINE]
        values = {name: whole[f"value:{name}"].to_numpy() for name in self._layout.values}
        lookup = Lookup(whole["group"].to_numpy(), whole["action"].to_numpy(), values)
        return lookup, ActionMatch(self.name, actions.unique())

    def _reread(self, line: int) -> dict[str, object]:
        """Keys are kept only as hashes, so a message must fetch them."""
        with self._log.reader.open(self._source) as table:
            frames = self._rows(table, BadRows([self._source]))
            found = (frame.filter(pl.col(LINE) >= line) for frame in frames)
            return next(frame for frame in found if frame.height).row(0, named=True)

    def _line(self, cell: int) -> int:
        return int(self._lines[int(self.lookup.order[cell])])

    def _keys_at(self, line: int, *, with_action: bool) -> str:
        row = self._reread(line)
        keys = [f"{name} {shown(row[f'key {at}'])}" for at, name in enumerate(self._layout.keys)]
        return ", ".join(keys + [f"action {shown(row['action'])}"] * with_action)

    def _missing_key(self, file: LogFile, name: str) -> InvalidInput:
        role = "context" if name == self._layout.context else name
        remedy = ", or set context= to the log's name for it" * (role == "context")
        fault = f"has no column {shown(name)}, by which {self.name} is keyed; add it{remedy}"
        return columns.column_problem("missing_column", file.table, role, fault)

    def _refuse_repeats(self, file: LogFile) -> None:
        keys = self.lookup.keys
        if len(repeats := np.flatnonzero(keys[1:] == keys[:-1]) + 1):
            if self._layout.ignored and self._kind == "target":
                raise self._missing_key(file, self._layout.ignored[0])
            cell = int(repeats[self.lookup.order[repeats].argmin()])
            line = self._line(cell)
            more = f" ({len(repeats):,} rows repeat a key)" * (len(repeats) > 1)
            raise InvalidInput(
                "repeated_key",
                f"{self.name}, line {line:,}: {self._keys_at(line, with_action=True)} is also on "
                f"line {self._line(cell - 1):,}{more}; keep one row, or add a column of the log "
                "that tells them apart",
            )

    def _normalise(self) -> None:
        lookup = self.lookup
        firsts = np.minimum.reduceat(lookup.order, lookup.starts[:-1])
        for name, probabilities in lookup.values.items():
            totals = lookup.totals(probabilities)
            if len(wrong := np.flatnonzero(np.abs(totals - 1) > SUM_TOLERANCE * (1 + 1e-9))):
                group = wrong[firsts[wrong].argmin()]
                line = int(self._lines[int(firsts[group])])
                keys = self._keys_at(line, with_action=False)
                more = f" ({len(wrong):,} keys are off)" * (len(wrong) > 1)
                raise InvalidInput(
                    "probabilities_do_not_sum",
                    f"{self.name}, from line {line:,}: the probabilities of {shown(name)}"
                    f"{keys and f' for {keys}'} sum to {totals[group]:.6g}{more}; make them sum "
                    f"to 1 within {SUM_TOLERANCE:g}. Every column that the log has too is a key",
                )
            probabilities /= np.repeat(totals, lookup.sizes)
