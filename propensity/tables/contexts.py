"""Reads a table of estimates and scores, in any row order, as one context after another."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from propensity.model.context import Context
from propensity.model.errors import InvalidInput, TooLarge, shown
from propensity.model.limits import Limits
from propensity.model.spec import MAX_MAGNITUDE
from propensity.model.wording import limit
from propensity.tables import columns
from propensity.tables.bad_rows import BadRows
from propensity.tables.cells import Cells, Chunk
from propensity.tables.grouping import buckets
from propensity.tables.near_misses import NearMisses
from propensity.tables.numbers import NumberFormat, decimal_remedy
from propensity.tables.reader import Reader
from propensity.tables.source import FileOptions, Notice, Source
from propensity.tables.table import LINE, Column, Table

_ROLES = ("context", "action", "estimate")


@dataclass
class _FurtherColumn:
    """Only the whole file tells a score set with a stray word from a column of text."""

    position: int
    faults: BadRows
    numbers: int = 0
    words: int = 0

    @property
    def is_numeric(self) -> bool:
        return self.numbers > 0 and self.numbers >= self.words


@dataclass
class ContextTable:
    """Iterate over it once. The public fields are complete when that has ended without an error."""

    _source: Source
    _reader: Reader
    _reward_max: float
    rows: int = 0
    columns: dict[str, str] = field(default_factory=dict)  # role → the file's name for it
    scores: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # columns of text, and empty ones
    warnings: list[Notice] = field(default_factory=list)
    _near_misses: defaultdict[str, NearMisses] = field(
        default_factory=lambda: defaultdict(NearMisses)
    )

    def __iter__(self) -> Iterator[tuple[str, Context]]:
        bad_rows = BadRows([self._source])
        score_keys: dict[str, str] = {}
        frames = self._checked_rows(bad_rows, score_keys)
        for pieces in buckets(frames, "context", self._reader.scratch):
            frame = self._whole(pieces).sort("context", "action", LINE)
            self._check_contexts(frame, bad_rows)
            if not bad_rows.count:
                yield from _contexts(frame, score_keys)
        bad_rows.refuse_any()
        if not self.rows:
            raise InvalidInput("empty_file", f"{self._source.name} has no rows; send at least one")

    def _checked_rows(
        self, bad_rows: BadRows, score_keys: dict[str, str]
    ) -> Iterator[pl.DataFrame]:
        """Also fills `score_keys`, from each score set's name to its column in the frames."""
        with self._reader.open(self._source) as table:
            roles = {role: columns.require(table, role) for role in _ROLES}
            if (share := columns.named(table, "share")) is not None:
                roles["share"] = share
            self.columns = {role: table.columns[at] for role, at in roles.items()}
            further = {
                f"score:{at}": _FurtherColumn(at, BadRows([self._source]))
                for at, name in enumerate(table.columns)
                if at not in roles.values() and at not in table.inner and not columns.is_index(name)
            }
            wanted = {role: Column(at, role in ("estimate", "share")) for role, at in roles.items()}
            wanted |= {key: Column(column.position, True) for key, column in further.items()}
            for chunk in Cells(self._reader, table, wanted, bad_rows):
                frame = self._check(chunk, table, further)
                self.rows += frame.height
                yield frame
        self.warnings = table.notices + [
            notice for role, ids in self._near_misses.items() for notice in ids.notices(table, role)
        ]
        for key, column in further.items():
            title = table.columns[column.position]
            if not column.is_numeric:
                self.ignored.append(title)
                continue
            name = columns.as_name(table, column.position, title)
            if score_keys.setdefault(name, key) != key:
                raise columns.column_problem(
                    "ambiguous_column", table, name, f"has two columns {shown(name)}; rename one"
                )
            bad_rows.absorb(column.faults)
        self.scores = list(score_keys)

    def _check(
        self, chunk: Chunk, table: Table, further: dict[str, _FurtherColumn]
    ) -> pl.DataFrame:
        cells = {"context": chunk.ids("context"), "action": chunk.ids("action")}
        self._note_padding(table, cells)
        for role, ids in cells.items():
            self._near_misses[role].add(ids)
        cells["estimate"] = estimates = chunk.numbers(
            "estimate",
            if_empty=None,
            remedy=f"give one from 0 to {self._reward_max:g}, or leave the cell empty",
        )
        chunk.reject(
            (estimates < 0) | (estimates > self._reward_max),
            "estimate",
            f"is not between 0 and {self._reward_max:g}; correct it, or raise reward.max",
        )
        if "share" in self.columns:
            cells["share"] = shares = chunk.numbers("share", if_empty=None)
            reason = f"is not a share of traffic; give a number from 0 to {MAX_MAGNITUDE:g}"
            chunk.reject((shares < 0) | (shares > MAX_MAGNITUDE), "share", reason)
        for key, column in further.items():
            cells[key] = scores = chunk.parse(key)
            faulty = ~(scores.abs() <= MAX_MAGNITUDE).fill_null(False) & ~chunk.is_null(key)
            words = 0
            if faulty.any():
                either = NumberFormat.is_ambiguous(chunk.raw[key]).fill_null(False) & faulty
                words = int((faulty & scores.is_null() & ~either & ~chunk.has_no_value(key)).sum())
                column.numbers += int(either.sum())
                for mask, reason in (
                    (either, f"is ambiguous; {decimal_remedy()}"),
                    (
                        faulty & ~either,
                        f"is not a number within ±{MAX_MAGNITUDE:g}; correct it, "
                        "or empty the cell to leave the action out of this score set",
                    ),
                ):
                    rows = chunk.kept({key: chunk.raw[key], "faulty": mask}).filter("faulty")
                    column.faults.add(rows, table.columns[column.position], key, reason)
            column.numbers += scores.count()
            column.words += words
        return chunk.kept(cells)

    def _note_padding(self, table: Table, ids: dict[str, pl.Series]) -> None:
        """Only a spreadsheet's ids are trimmed. Any other may have to reach `/act` as it is."""
        if table.spreadsheet or any(notice.code == "padded_ids" for notice in table.notices):
            return
        for role, cells in ids.items():
            if len(padded := cells.filter(cells != cells.str.strip_chars())):
                message = (
                    f"{table.name} has the {role} {shown(padded[0])}, which was stored with its "
                    "spaces. If they are no part of the id, remove them and load it again."
                )
                table.notices.append(Notice(code="padded_ids", message=message))
                return

    def _whole(self, pieces: Iterator[pl.DataFrame]) -> pl.DataFrame:
        """A bucket in one frame, unless a context in it is too large to hold."""
        most = self._reader.limits.max_actions
        held: list[pl.DataFrame] = []
        unchecked = 0
        for piece in pieces:
            held.append(piece)
            if (unchecked := unchecked + piece.height) > most:
                self._check_sizes(pl.concat(held))
                unchecked = 0
        frame = pl.concat(held)
        if frame.height > most:
            self._check_sizes(frame)
        return frame

    def _check_sizes(self, frame: pl.DataFrame) -> None:
        most = self._reader.limits.max_actions
        beyond = frame.filter(pl.int_range(pl.len()).over("context") == most)
        if beyond.height:
            raise TooLarge(
                "too_many_actions",
                f"{self._source.name}, line {beyond[LINE][0]:,}: context "
                f"{shown(beyond['context'][0])} has more than {most:,} actions; "
                f"load fewer, or raise {limit('max_actions')}",
            )

    def _check_contexts(self, frame: pl.DataFrame, bad_rows: BadRows) -> None:
        context, action = pl.col("context"), pl.col("action")
        repeats = (context == context.shift()) & (action == action.shift())
        marked = frame.with_columns(repeats=repeats.fill_null(False), earlier=pl.col(LINE).shift())
        if (repeated := marked.filter("repeats")).height:
            reason = pl.format("is also on line {}, for the same context; keep one", "earlier")
            bad_rows.add(repeated, self.columns["action"], "action", reason)
        if "share" in frame.columns:
            first = pl.col("share").sort_by(LINE).drop_nulls().first().over("context")
            differs = marked.with_columns(first=first).filter(
                ~pl.col("repeats") & (pl.col("share") != pl.col("first"))
            )
            reason = pl.format("differs from its context's earlier share, {}; give one", "first")
            bad_rows.add(differs, self.columns["share"], "share", reason)


def read_contexts(
    source: Source, options: FileOptions, *, reward_max: float, scratch: Path, limits: Limits
) -> ContextTable:
    """Iterating may raise a Problem at any point, so write nothing until it has ended."""
    return ContextTable(source, Reader(options, scratch=scratch, limits=limits), reward_max)


def _contexts(frame: pl.DataFrame, score_keys: dict[str, str]) -> Iterator[tuple[str, Context]]:
    """`frame` is sorted. Polars orders text by its UTF-8 bytes, and so just as Python does."""
    actions = frame["action"]
    arrays = {
        key: frame[key].to_numpy()
        for key in ("estimate", "share", *score_keys.values())
        if key in frame.columns
    }
    stop = 0
    for size, context in frame["context"].rle().struct.unnest().iter_rows():
        start, stop = stop, stop + size
        given = {
            key: part
            for key, array in arrays.items()
            if not np.isnan(part := array[start:stop]).all()
        }
        yield (
            context,
            Context(
                actions=actions.slice(start, size).to_list(),
                estimates=given.get("estimate"),
                scores={name: given[key] for name, key in score_keys.items() if key in given},
                share=float(np.nanmax(given["share"])) if "share" in given else 1.0,
            ),
        )
