"""From what the command or a Python caller names to the sources that it stands for.

The service never calls this: it opens no path or address that a request names.
"""

import glob
import os
import re
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from shutil import copyfileobj
from tempfile import NamedTemporaryFile

from propensity.model.errors import InvalidInput, NotFound, shown
from propensity.tables import lakes
from propensity.tables.source import Source

_ADDRESS = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
# What Spark, Databricks and Redshift leave beside the parts of an export.
_MARKER = re.compile(
    r"_SUCCESS|_(committed|started)_.*|_(common_)?metadata|\..*\.crc|[^.]*manifest"
)
_PARQUET = re.compile(r".*\.(parquet|parq|pq)", re.IGNORECASE)
# Hive, Athena and Redshift give their files no suffix. A part in a packing that cannot be read
# counts too, so that it is refused and not left out.
_PART = re.compile(
    r"([^.]*|part-.*\.txt|.*\.(csv|tsv|jsonl?|ndjson|dsjson|vw|avro|orc|arrows?|feather|ipc))"
    r"(\.(gz|zstd?|bz2|xz|zip|deflate|snappy|lz4|lzo))?",
    re.IGNORECASE,
)


def sources_of(table: object, scratch: Path, name: str = "log") -> list[Source]:
    """Each file once, in the order given.

    `table` is a path, a pattern, a folder, an s3:// address, `-` for standard input, a frame, or a
    list of those. `name` is what messages call a frame.
    """
    parts = table if isinstance(table, list | tuple) else [table]
    if not parts:
        raise InvalidInput("empty_file", f"{name} is an empty list; give at least one table")
    found: dict[object, Source] = {}
    for at, part in enumerate(parts):
        if isinstance(part, str | os.PathLike):
            found |= {key: s for key, s in _named(os.fsdecode(part), scratch) if key not in found}
        else:
            from propensity.tables.frames import frame_source

            found[at] = frame_source(part, f"{name}[{at}]" if len(parts) > 1 else name, scratch)
    _refuse_several_experiments([key for key in found if isinstance(key, str)])
    sources = list(found.values())
    return [s for s in sources if not _MARKER.fullmatch(Path(s.name).name)] or sources


def _named(argument: str, scratch: Path) -> list[tuple[str, Source]]:
    """Each source with its absolute path. A name that exists is never taken as a pattern."""
    if argument.startswith("s3://"):
        return [(str(source.path) or source.name, source) for source in _on_s3(argument)]
    is_literal = argument == "-" or os.path.exists(argument)
    if not is_literal and (scheme := _ADDRESS.match(argument)):
        raise InvalidInput(
            "unsupported_address",
            f"{scheme[0]} addresses are not read; give a local path or an s3:// address",
        )
    pattern = os.path.expanduser(argument)
    names = [argument] if is_literal else sorted(glob.glob(pattern, recursive=True))
    if not argument or not names:
        raise NotFound("no_such_file", f"no file matches {shown(argument, 200)}; check the path")
    tables = [name for name in names if Path(name, lakes.DELTA_LOG).is_dir()]
    files = [
        file
        for name in names
        if name not in tables and (is_literal or not _is_bookkeeping(name))
        for file in (_in_folder(Path(name)) if os.path.isdir(name) else [name])
    ]
    lakes.refuse_parts_of_tables(
        (Path(file).resolve().as_posix() for file in files if os.path.isfile(file)), _holds
    )
    return [(os.path.realpath(name), lakes.delta_source(name)) for name in tables] + [
        (os.path.realpath(file), _file_source(file, scratch)) for file in files
    ]


def _is_bookkeeping(name: str) -> bool:
    return os.path.isdir(name) and Path(name).name.startswith("_")


def _holds(folder: str, ending: str) -> bool:
    try:
        return any(name.endswith(ending) for name in os.listdir(folder))
    except OSError:
        return False


def _in_folder(folder: Path) -> list[str]:
    files = [
        str(path)
        for path in sorted(folder.rglob("*"))
        if not _is_hidden(path.relative_to(folder).parts) and path.is_file()
    ]
    return _tables_among(files, list(filter(_is_parquet, files)), str(folder))


def _tables_among(files: list[str], parquet: list[str], folder: str) -> list[str]:
    """A folder of Parquet may hold notes and extracts too, so other formats count only alone."""
    names = {file: file.replace(os.sep, "/").rpartition("/")[2] for file in files}
    parts = [file for file, name in names.items() if _PART.fullmatch(name)]
    if not (tables := parquet or [file for file in parts if not _MARKER.fullmatch(names[file])]):
        raise NotFound(
            "no_such_file",
            f"the folder {shown(folder, 200)} has no Parquet files, and no other table; "
            "name files one by one, or by a pattern such as 'logs/*.txt'",
        )
    return tables


def _is_hidden(parts: Sequence[str]) -> bool:
    return any(part.startswith(("_", ".")) and "=" not in part for part in parts)


def _is_parquet(file: str) -> bool:
    if Path(file).suffix:
        return _PARQUET.fullmatch(file) is not None
    try:
        with open(file, "rb") as opened:
            return opened.read(4) == b"PAR1"
    except OSError:
        return True  # so that it is reported, not left out


def _on_s3(address: str) -> list[Source]:
    from propensity.tables import s3

    root, objects = s3.find(address)
    if any(found.startswith(f"{root}/{lakes.DELTA_LOG}/") for found in objects) and (
        root == address.rstrip("/")
    ):
        return [lakes.delta_source(root)]
    if address in objects:
        files = [address]
    elif root != address.rstrip("/"):
        matches = s3.matcher(address)
        files = [f for f in objects if matches(f) and not _is_hidden(f[len(root) :].split("/"))]
    else:
        files = [found for found in objects if not _is_hidden(found[len(root) :].split("/"))]
        parquet = [f for f in files if _PARQUET.fullmatch(f)]
        # Telling the format of an object with no suffix would take a request for each.
        bare = [f for f in files if objects[f] and "." not in f.rpartition("/")[2]]
        files = _tables_among(files, parquet and sorted(parquet + bare), address) if files else []
    if not files:
        raise NotFound("no_such_file", f"nothing is at {shown(address, 200)}; check the address")
    lakes.refuse_parts_of_tables(files, s3.holder(root, objects))
    return [Source(file, file, size=objects[file]) for file in files]


def _refuse_several_experiments(paths: list[str]) -> None:
    parts = {part for path in paths for part in Path(path).parts}
    if len(experiments := sorted(part for part in parts if part.startswith("experiment="))) > 1:
        raise InvalidInput(
            "several_experiments",
            f"the files are of several experiments ({', '.join(experiments)}), whose "
            "rows cannot be pooled; give the folder of one",
        )


def _file_source(name: str, scratch: Path) -> Source:
    """A pipe is copied first, since a reader may need to seek."""
    # A name that is not UTF-8 could not be printed.
    label = (
        "stdin" if name == "-" else name.encode(errors="surrogateescape").decode(errors="replace")
    )
    try:
        with open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as file:
            if name != "-" and Path(name).is_file():
                return Source(Path(name).absolute(), label)
            with suppress(ValueError):  # outside the main thread
                signal.siginterrupt(signal.SIGINT, True)  # or Polars has Ctrl-C restart the read
            with NamedTemporaryFile(dir=scratch, delete=False) as copy:
                copyfileobj(file, copy)
            return Source(Path(copy.name), label)
    except OSError as error:
        raise NotFound(
            "no_such_file", f"{label} cannot be read: {error.strerror}; check the path"
        ) from None
