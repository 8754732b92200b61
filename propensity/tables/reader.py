"""The one way into a user's table."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import reduce
from itertools import accumulate, chain, groupby
from operator import or_
from pathlib import Path
from tempfile import NamedTemporaryFile

from propensity.model.limits import Limits
from propensity.tables import formats
from propensity.tables.columns import known_names
from propensity.tables.extended import extended
from propensity.tables.formats import Reading
from propensity.tables.log_format import Layout
from propensity.tables.packing import packing_of, packing_of_file, pieces
from propensity.tables.source import FileOptions, Source
from propensity.tables.streams import Progress, SourceFile, is_remote, size_of
from propensity.tables.table import EmptyFile, Table
from propensity.tables.text import Text

_PARQUET = b"PAR1"


class Reader:
    def __init__(
        self,
        options: FileOptions,
        *,
        scratch: Path,
        limits: Limits,
        chosen_names: Iterable[str] = (),
    ) -> None:
        """`chosen_names` are the columns that the user has named in options."""
        self.options, self.scratch, self.limits = options, scratch, limits
        self._chosen = list(chosen_names)
        self._known = known_names(self._chosen)

    @contextmanager
    def open(self, source: Source, progress: Progress = lambda _: None) -> Iterator[Table]:
        reading = Reading(self.options, self.limits, self._known, progress)
        with ExitStack() as stack:
            if source.frame is None:
                table = self._open_file(source, reading, stack)
            else:
                from propensity.tables.frames import FrameTable

                table = FrameTable(source.name, source.frame, progress)
            yield extended(table, self._chosen)

    def open_each(
        self, sources: Sequence[Source], progress: Progress
    ) -> Iterator[tuple[int, Table]]:
        """Each table with the place of its first file.

        A run of archive files is one table. Empty files are left out, unless all are empty.
        """
        sizes = [max(size_of(source), 1) for source in sources]
        total, starts = sum(sizes), [0, *accumulate(sizes)]

        def progress_of(start: int, stop: int) -> Progress:
            before, size = starts[start], starts[stop] - starts[start]
            return lambda done: progress((before + done * size) / total)

        empty = 0
        layouts = [self._archived_layout(source) for source in sources]
        for is_archive, run in groupby(range(len(sources)), lambda at: layouts[at] is not None):
            places = list(run)
            if is_archive:
                from propensity.tables.formats.archive import ArchiveTable

                start, stop = places[0], places[-1] + 1
                layout = reduce(or_, (x for x in layouts[start:stop] if x is not None))
                files = sources[start:stop]
                yield start, ArchiveTable(files, layout, self.limits, progress_of(start, stop))
                continue
            for at in places:
                with ExitStack() as stack:
                    try:
                        table = stack.enter_context(self.open(sources[at], progress_of(at, at + 1)))
                    except EmptyFile:
                        if (empty := empty + 1) == len(sources):
                            raise
                    else:
                        yield at, table

    def _archived_layout(self, source: Source) -> Layout | None:
        if source.frame is not None:
            return None
        with SourceFile(source) as file:
            if file.read(4) != _PARQUET and not source.is_internal:
                return None
            file.wait_for(file.size)
        from propensity.tables.formats.archive import archived_layout

        return archived_layout(source, self.limits)

    def _open_file(self, source: Source, reading: Reading, stack: ExitStack) -> Table:
        file = stack.enter_context(SourceFile(source))
        packing = packing_of_file(file, source.name)
        is_parquet = file.read(4) == _PARQUET  # read in place, only the ranges that are needed
        file.seek(0)
        rest = pieces(file, source.name, packing, self.limits, reading.progress)
        first = _PARQUET if is_parquet else next(rest, b"")
        if (format_ := formats.binary_format(first)) is None:
            if packing_of(first):
                raise formats.unsupported(source.name, "packed twice")
            formats.refuse_unsupported(source.name, first)
            text = Text(source.name, first, rest, self.options.encoding)
            return formats.open_text(text, reading)
        if packing or (is_remote(source) and not is_parquet):
            copy = stack.enter_context(NamedTemporaryFile(dir=self.scratch))  # noqa: SIM115
            copy.writelines(chain([first], rest))
            copy.flush()
            source = Source(Path(copy.name), source.name)
        file.wait_for(file.size)
        return formats.open_binary(format_, source, reading)
