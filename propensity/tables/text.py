"""Text in any encoding becomes UTF-8, in blocks of whole lines."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from propensity.model.errors import InvalidInput
from propensity.model.wording import option
from propensity.tables.table import MAX_ROW_BYTES, row_too_long

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Decoding with "surrogateescape" leaves a byte b that is not UTF-8 as the character 0xDC00 + b.
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Text:
    """Pieces of UTF-8 with no byte-order mark. A piece may end inside a line."""

    def __init__(self, name: str, first: bytes, rest: Iterator[bytes], code_page: str | None):
        self.name = name
        self.encoding_is_assumed = False
        encoding = _unicode_form(first) or code_page
        decoded = self._decode(chain([first.removeprefix(codecs.BOM_UTF8)], rest), encoding)
        self.start = next(decoded, b"")
        if b"\r" in self.start and b"\n" not in self.start:
            self.start = self.start.replace(b"\r", b"\n")
            decoded = (piece.replace(b"\r", b"\n") for piece in decoded)
        self._rest = decoded

    def pieces(self, offset: int = 0) -> Iterator[bytes]:
        """All the text from an offset into `start`. Call it once."""
        return chain([self.start[offset:]], self._rest)

    def _decode(self, pieces: Iterable[bytes], encoding: str | None) -> Iterator[bytes]:
        if encoding in (None, "utf-8"):
            return self._mend_utf8(pieces)
        return self._transcode(pieces, str(encoding))

    def _mend_utf8(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        for piece in chain(pieces, [b""]):
            if piece.isascii() and not decoder.getstate()[0]:
                yield piece
                continue
            text = decoder.decode(piece, final=not piece)
            try:
                yield text.encode()
            except UnicodeEncodeError:
                self.encoding_is_assumed = True
                yield _STRAY_BYTES.sub(lambda s: s[0].translate(_AS_WINDOWS_1252), text).encode()

    def _transcode(self, pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(encoding)()
        for piece in chain(pieces, [b""]):
            try:
                yield decoder.decode(piece, final=not piece).encode()
            except UnicodeError as error:
                raise InvalidInput(
                    "wrong_encoding",
                    f"{self.name} is cut off, or is not {encoding} text ({error}); "
                    f"save it as UTF-8, or set {option('encoding')} to what it is",
                ) from None


def encoding_remedy() -> str:
    pages = "cp1250, cp1251, cp932, gbk…"
    return f"set {option('encoding')} to its code page ({pages}), or save it as UTF-8"


def _unicode_form(start: bytes) -> str | None:
    """The encoding, if the bytes themselves show it."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if start[zeros:16:2].count(0) >= 6 and 0 not in start[others:16:2]:
            return encoding
    if start.isascii():
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return None
    return "utf-8"


def line_blocks(
    name: str,
    pieces: Iterable[bytes],
    *,
    prefix: bytes = b"",
    whole: Callable[[bytes], int] = len,
) -> Iterator[bytes]:
    """Blocks that start with `prefix` and end with a line end.

    Where a record can span lines, `whole` gives the length of a block's complete records.
    """
    rest = b""
    for piece in pieces:
        if end := piece.rfind(b"\n") + 1:
            block = b"".join((prefix, rest, memoryview(piece)[:end]))
            cut = whole(block)
            rest = block[cut:] + piece[end:]
            if cut > len(prefix):
                yield block[:cut]
        else:
            rest += piece
        if len(rest) > MAX_ROW_BYTES:
            raise row_too_long(name)
    if rest:
        yield prefix + rest + b"\n"
