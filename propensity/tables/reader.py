"""The one way into a user's table. The format is read from the bytes, never from the name."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, groupby
from pathlib import Path
from tempfile import NamedTemporaryFile

from propensity.model.errors import InvalidInput
from propensity.model.limits import Limits
from propensity.tables.columns import known_names
from propensity.tables.formats.delimited import DelimitedTable
from propensity.tables.formats.dsjson import DsjsonTable
from propensity.tables.formats.json_table import JsonRows, JsonTable
from propensity.tables.source import FileOptions, Source
from propensity.tables.streams import Progress, SourceFile, compression_of, pieces, size_of
from propensity.tables.table import Table
from propensity.tables.text import Text

_PARQUET, _ZIP = b"PAR1", b"PK\x03\x04"
# A comment or a code fence above JSON is an error, but it should be reported as one in JSON.
_JSON = re.compile(rb'\s*(?:(?://|```).*\n\s*)?(?:\{\s*["}]|\[\s*[\[{\]])')
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x1a]")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"BZh91AY": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"\x1f\x8b": "packed twice",
    b"ARROW1": "an Arrow file",
    b"%PDF": "a PDF",
}


class Reader:
    def __init__(
        self,
        options: FileOptions,
        *,
        scratch: Path,
        limits: Limits,
        chosen_names: Iterable[str] = (),
    ) -> None:
        """`chosen_names` are columns that the user has named; they help to find the header."""
        self.options, self.scratch, self.limits = options, scratch, limits
        self._known = known_names(chosen_names)

    @contextmanager
    def open(self, source: Source, progress: Progress = lambda _: None) -> Iterator[Table]:
        with SourceFile(source) as file:
            is_packed = compression_of(file.read(4)) is not None
            file.seek(0)
            rest = pieces(file, source.name, self.limits, progress)
            first = next(rest, b"")
            if not first.startswith((_PARQUET, _ZIP)):
                yield self._text_table(source.name, first, rest)
            elif not is_packed:
                file.wait_for(file.size)
                yield self._binary_table(source, first, progress)
            else:
                with NamedTemporaryFile(dir=self.scratch) as copy:
                    copy.writelines(chain([first], rest))
                    copy.flush()
                    yield self._binary_table(Source(Path(copy.name), source.name), first, progress)

    def open_each(
        self, sources: Sequence[Source], progress: Progress
    ) -> Iterator[tuple[int, Table]]:
        """Each table with the place of its first file. A run of archive files is one table."""
        sizes = [max(size_of(source), 1) for source in sources]

        def progress_of(start: int, stop: int) -> Progress:
            before, size, total = sum(sizes[:start]), sum(sizes[start:stop]), sum(sizes)
            return lambda done: progress((before + done * size) / total)

        targets = [self._archived_targets(source) for source in sources]
        for is_archive, run in groupby(range(len(sources)), lambda at: targets[at] is not None):
            places = list(run)
            if is_archive:
                from propensity.tables.formats.parquet import ArchiveTable

                start, stop = places[0], places[-1] + 1
                names = {name for at in places for name in targets[at] or ()}
                files = sources[start:stop]
                yield start, ArchiveTable(files, names, self.limits, progress_of(start, stop))
            else:
                for at in places:
                    with self.open(sources[at], progress_of(at, at + 1)) as table:
                        yield at, table

    # Arrow and the workbook reader are imported on demand, which spares a CSV their start-up time.

    def _archived_targets(self, source: Source) -> set[str] | None:
        with SourceFile(source) as file:
            if file.read(4) != _PARQUET:
                return None
            file.wait_for(file.size)
        from propensity.tables.formats.parquet import archived_targets

        return archived_targets(source, self.limits)

    def _binary_table(self, source: Source, start: bytes, progress: Progress) -> Table:
        if start.startswith(_ZIP):
            from propensity.tables.formats.workbook import WorkbookTable

            return WorkbookTable(source, self._known, self.options.sheet, self.limits)
        from propensity.tables.formats.parquet import ArchiveTable, ParquetTable

        if (targets := self._archived_targets(source)) is not None:
            return ArchiveTable([source], targets, self.limits, progress)
        return ParquetTable(source, self.limits, progress)

    def _text_table(self, name: str, first: bytes, rest: Iterator[bytes]) -> Table:
        for signature, kind in _UNSUPPORTED.items():
            if first.startswith(signature):
                raise _unsupported(name, kind)
        text = Text(name, first, rest, self.options.encoding)
        if len(_CONTROL_BYTES.findall(text.start[:1024])) > 16:
            raise _unsupported(name, "not a table in a known format")
        if not _JSON.match(text.start):
            return DelimitedTable(text, self._known, self.options.decimal)
        rows = JsonRows(text)
        return DsjsonTable(rows) if DsjsonTable.fits(rows) else JsonTable(rows, self._known)


def _unsupported(name: str, kind: str) -> InvalidInput:
    return InvalidInput(
        "unsupported_format",
        f"{name} is {kind}; send CSV, TSV, JSON Lines, a JSON array, Parquet, xlsx or DSJSON, "
        "plain or packed with gzip or zstd",
    )
