"""Avro files, as BigQuery, Spark and Kafka's sinks write them.

Polars decodes the rows, but would hold the whole file and unpack it without a limit. So the blocks
are unpacked here, and handed over a few at a time.
"""

import bz2
import io
import json
import lzma
import zlib
from collections.abc import Generator, Iterator
from itertools import islice
from typing import BinaryIO

import polars as pl
import pyarrow as pa

from propensity.model.errors import InvalidInput, TooLarge, shown
from propensity.model.limits import MIB
from propensity.tables.arrow import ArrowTable, FieldPath, damage_reported
from propensity.tables.formats import Reading
from propensity.tables.source import Source
from propensity.tables.streams import SourceFile, check_unpacked

_MAGIC = b"Obj\x01"
_SYNC_BYTES = 16
_BATCH_BYTES = 2 * MIB
_MAX_BLOCK_BYTES = 256 * MIB


class AvroTable(ArrowTable):
    format_name = "an Avro file"

    def __init__(self, source: Source, reading: Reading) -> None:
        self._source, self._limits = source, reading.limits
        with damage_reported(source.name, self.format_name), SourceFile(source) as file:
            metadata = _metadata(file)
            self._codec = metadata.get(b"avro.codec", b"null").decode()
            self._sync, self._start = _exactly(file, _SYNC_BYTES), file.tell()
            schema = json.dumps(_without_maps(json.loads(metadata[b"avro.schema"]))).encode()
        self._header = _MAGIC + _long(1) + _sized(b"avro.schema") + _sized(schema) + _long(0)
        try:
            empty = self._decode(0, b"")
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InvalidInput(
                "unsupported_format",
                f"{source.name} is an Avro file with a type that cannot be read "
                f"({shown(str(error), 200)}); export it as Parquet",
            ) from None
        super().__init__(source.name, empty.to_arrow().schema, None, reading.progress)

    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        names = sorted({path[0] for path in paths})
        rows, held, total = 0, bytearray(), 0
        for count, block in self._blocks():
            check_unpacked(self.name, total := total + len(block), self._limits)
            rows += count
            held += block
            if len(held) >= _BATCH_BYTES:
                yield from self._decode(rows, held)[names].to_arrow().to_batches()
                rows, held = 0, bytearray()
        yield from self._decode(rows, held)[names].to_arrow().to_batches()

    def _blocks(self) -> Iterator[tuple[int, bytes]]:
        with SourceFile(self._source) as file:
            file.seek(self._start)
            while file.tell() < file.size:
                count, block = _read_long(file), self._unpacked(_read_sized(file))
                if _exactly(file, _SYNC_BYTES) != self._sync or not 0 <= count <= len(block):
                    raise ValueError("a block is not where it should be")
                self._progress(file.tell() / file.size)
                yield count, block

    def _unpacked(self, block: bytes) -> bytes:
        most = _MAX_BLOCK_BYTES + 1
        try:
            match self._codec:
                case "null":
                    return block
                case "deflate":
                    data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(block, most)
                case "bzip2":
                    data = bz2.BZ2Decompressor().decompress(block, most)
                case "xz":
                    data = lzma.LZMADecompressor(memlimit=most).decompress(block, most)
                case "zstandard":
                    stream = pa.CompressedInputStream(pa.BufferReader(block), "zstd")
                    data = b"".join(islice(iter(lambda: stream.read(MIB), b""), most // MIB + 1))
                case "snappy":  # it starts with its size, and ends with a checksum
                    self._check_block(size := _read_unsigned(io.BytesIO(block)))
                    data = pa.decompress(block[:-4], size, "snappy", asbytes=True)
                case _:
                    raise ValueError(f"its codec {shown(self._codec)} is unknown")
        except (zlib.error, lzma.LZMAError) as error:
            raise ValueError(error) from None
        self._check_block(len(data))
        return data

    def _check_block(self, size: int) -> None:
        if size > _MAX_BLOCK_BYTES:
            raise TooLarge(
                "batch_too_large",
                f"{self.name} has a block that unpacks to over {_MAX_BLOCK_BYTES // MIB} MiB; "
                "write it in smaller blocks, or as Parquet",
            )

    def _decode(self, rows: int, data: bytes | bytearray) -> pl.DataFrame:
        block = _long(rows) + _sized(data) + self._sync if rows else b""
        return pl.read_avro(io.BytesIO(self._header + self._sync + block))


def _without_maps(schema: object) -> object:
    """Polars reads no map, but a map has the bytes of a list of pairs."""
    if isinstance(schema, list):
        return list(map(_without_maps, schema))
    if not isinstance(schema, dict):
        return schema
    schema = {key: _without_maps(value) for key, value in schema.items() if key != "default"}
    if schema.get("type") != "map":
        return schema
    fields = [{"name": "key", "type": "string"}, {"name": "value", "type": schema["values"]}]
    return {"type": "array", "items": {"type": "record", "name": "pair", "fields": fields}}


def _metadata(file: BinaryIO) -> dict[bytes, bytes]:
    file.seek(len(_MAGIC))
    found = {}
    while count := _read_long(file):
        if count < 0:  # followed by the entries' size in bytes
            _read_long(file)
        for _ in range(abs(count)):
            key = _read_sized(file)
            found[key] = _read_sized(file)
    return found


def _exactly(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _MAX_BLOCK_BYTES:
        raise ValueError(f"a block claims {size:,} bytes")
    if len(data := file.read(size)) < size:
        raise ValueError("it ends inside a block")
    return data


def _read_sized(file: BinaryIO) -> bytes:
    return _exactly(file, _read_long(file))


def _read_unsigned(file: BinaryIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        (byte,) = _exactly(file, 1)
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number
    raise ValueError("a number is too long")


def _read_long(file: BinaryIO) -> int:
    """The lowest bit is the sign."""
    number = _read_unsigned(file)
    return (number >> 1) ^ -(number & 1)


def _long(count: int) -> bytes:
    rest, data = count << 1, bytearray()
    while rest >= 0x80:
        data.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*data, rest])


def _sized(data: bytes | bytearray) -> bytes:
    return _long(len(data)) + data


open_table = AvroTable
