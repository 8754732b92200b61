"""From a command's arguments to the files that they name."""

import glob
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from shutil import copyfileobj
from tempfile import NamedTemporaryFile

from propensity.model.errors import InvalidInput, NotFound, shown
from propensity.tables.source import Source


def find_files(arguments: Sequence[str]) -> list[str]:
    """Each file once, in the order given. A name that exists is never taken as a pattern."""
    found: dict[Path, str] = {}
    for argument in arguments:
        is_literal = argument == "-" or Path(argument).exists()
        names = [argument] if is_literal else sorted(glob.glob(argument, recursive=True))
        if not names:
            raise NotFound(
                "no_such_file", f"no file matches {shown(argument, 200)}; check the path"
            )
        for name in names:
            for file in _parquet_files(Path(name)) if Path(name).is_dir() else [name]:
                found.setdefault(Path(file).resolve(), file)
    experiments = {part for path in found for part in path.parts if part.startswith("experiment=")}
    if len(experiments) > 1:
        raise InvalidInput(
            "several_experiments",
            f"the files are of several experiments ({', '.join(sorted(experiments))}), whose "
            "rows cannot be pooled; give the folder of one",
        )
    return list(found.values())


def _parquet_files(folder: Path) -> list[str]:
    files = [
        str(path)
        for path in sorted(folder.rglob("*"))
        if not any(part.startswith(("_", ".")) for part in path.relative_to(folder).parts)
        and _is_parquet(path)
    ]
    if not files:
        raise NotFound(
            "no_such_file",
            f"the folder {shown(str(folder), 200)} has no Parquet files; "
            "name other files one by one, or by a pattern such as 'logs/*.csv'",
        )
    return files


def _is_parquet(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".parquet", ".parq", ".pq", ""):
        return False
    if path.suffix:
        return True
    # Hive and Athena give their files no suffix.
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return True  # so that it is reported, not left out


def as_source(name: str, scratch: Path) -> Source:
    """A pipe is copied first, since a reader may need to seek."""
    # A name that is not UTF-8 could not be printed.
    label = (
        "stdin" if name == "-" else name.encode(errors="surrogateescape").decode(errors="replace")
    )
    try:
        with open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as file:
            if name != "-" and Path(name).is_file():
                return Source(Path(name), label)
            signal.siginterrupt(signal.SIGINT, True)  # Polars has Ctrl-C restart a waiting read
            with NamedTemporaryFile(dir=scratch, delete=False) as copy:
                copyfileobj(file, copy)
            return Source(Path(copy.name), label)
    except OSError as error:
        raise NotFound(
            "no_such_file", f"{label} cannot be read: {error.strerror}; check the path"
        ) from None


def sources_of(table: object, scratch: Path, name: str = "log") -> list[Source]:
    """The files of a path, a pattern, a folder or a list of those."""
    parts = table if isinstance(table, list | tuple) else [table]
    return [as_source(file, scratch) for file in find_files(list(map(str, parts)))]
