"""Arrow's own files (Feather) and streams."""

import os
import struct
from collections.abc import Generator, Iterator

import pyarrow as pa

from propensity.model.errors import TooLarge
from propensity.model.limits import GIB
from propensity.tables.arrow import ArrowTable, FieldPath, damage_reported
from propensity.tables.formats import Reading
from propensity.tables.source import Source
from propensity.tables.streams import check_unpacked

_MAGIC = b"ARROW1\0\0"
_END_OF_STREAM = bytes(4)


class ArrowFileTable(ArrowTable):
    format_name = "an Arrow file"

    def __init__(self, source: Source, reading: Reading) -> None:
        self._source = source
        with damage_reported(source.name, self.format_name), self._mapped() as file:
            self._is_file = file.read_at(len(_MAGIC), 0) == _MAGIC
            if not self._is_file and file.read_at(4, file.size() - 4) != _END_OF_STREAM:
                raise ValueError("it has no end mark")
            self._schema = (pa.ipc.open_file if self._is_file else pa.ipc.open_stream)(file).schema
            self._check_sizes(reading)
        super().__init__(source.name, self._schema, None, reading.progress)

    def _mapped(self) -> pa.NativeFile:
        """So that a batch of any size takes no memory, unless it is compressed."""
        return pa.memory_map(os.fsencode(self._source.path))

    def _check_sizes(self, reading: Reading) -> None:
        total = 0
        with self._mapped() as file:
            read = _messages_of_file if self._is_file else pa.ipc.MessageReader.open_stream
            for message in read(file):
                size = _unpacked_size(message)
                check_unpacked(self._source.name, total := total + size, reading.limits)
                if size > GIB:
                    raise TooLarge(
                        "batch_too_large",
                        f"{self._source.name} has a batch that unpacks to over 1 GiB; write it "
                        "in smaller batches, without compression, or as Parquet",
                    )

    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        fields = sorted({self._schema.names.index(path[0]) for path in paths})
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        with self._mapped() as file:
            if self._is_file:
                reader = pa.ipc.open_file(file, options=options)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = pa.ipc.open_stream(file, options=options)
            for batch in batches:
                batch.validate(full=True)
                yield batch


# Arrow tells a compressed batch's size only by unpacking it, so its metadata is read here.
# Fields are numbered as in Arrow's File.fbs and Message.fbs.


def _messages_of_file(file: pa.NativeFile) -> Iterator[pa.Message]:
    end = file.size() - len(b"size" + b"ARROW1")
    size = int.from_bytes(file.read_at(4, end), "little")
    footer = file.read_at(size, end - size)
    for field in (2, 3):  # Footer.dictionaries and Footer.recordBatches
        for start, *_ in _items(footer, _root(footer), field, "<qqq"):
            file.seek(start)
            yield pa.ipc.read_message(file)


def _unpacked_size(message: pa.Message) -> int:
    """What a compressed batch will take, or 0."""
    if message.type == "schema":
        return 0
    data = message.metadata.to_pybytes()
    batch = _follow(data, _root(data), 2)  # Message.header
    if message.type == "dictionary":
        batch = _follow(data, batch, 1)  # DictionaryBatch.data
    if not _follow(data, batch, 3):  # RecordBatch.compression
        return 0
    # Each of RecordBatch.buffers starts with its unpacked size, or −1 if it is not packed.
    starts = (start for start, size in _items(data, batch, 2, "<qq") if size)
    return sum(max(struct.unpack_from("<q", message.body, start)[0], 0) for start in starts)


def _root(data: bytes) -> int:
    return int.from_bytes(data[:4], "little")


def _items(data: bytes, table: int, field: int, layout: str) -> Iterator[tuple[int, ...]]:
    """The structs in a field that holds a vector of them."""
    start = _follow(data, table, field)
    size = struct.calcsize(layout) * struct.unpack_from("<I", data, start)[0] if start else 0
    return struct.iter_unpack(layout, data[start + 4 : start + 4 + size])


def _follow(data: bytes, table: int, field: int) -> int:
    """Where a field of a FlatBuffers table points to, or 0 if it is absent."""
    index = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * field >= struct.unpack_from("<H", data, index)[0]:
        return 0
    offset: int = struct.unpack_from("<H", data, index + 4 + 2 * field)[0]
    return offset and table + offset + int(struct.unpack_from("<I", data, table + offset)[0])


open_table = ArrowFileTable
