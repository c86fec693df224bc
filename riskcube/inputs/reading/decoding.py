"""From a file on disk to UTF-8: unpacked within the limits, and decoded."""

import codecs
import csv
import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain, islice
from typing import IO, BinaryIO, TypeVar

import pyarrow as pa

from riskcube.findings import Findings
from riskcube.inputs import limits

T = TypeVar("T")

_BLOCK = 2**24
GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_DAMAGE = (
    *(OSError, EOFError, NotImplementedError, RuntimeError),
    *(csv.Error, zlib.error, zipfile.BadZipFile, pa.ArrowException),
)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["gbk", *(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 949, 950))]
_MIXED = "UTF-8 with stray cp1252 bytes"
_STRAY_BYTES = "riskcube-cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


class UnreadableError(Exception):
    """The file as a whole cannot be read, for the reason given."""


@contextmanager
def damage_explained() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise UnreadableError(f"cannot be read ({error}); save or download it again") from error


def check_size(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise UnreadableError(
            f"is past the limit of {limits.FILE_BYTES >> 30} GiB; split it into a folder of files"
        )


def check_expansion(size: int, expanded: int) -> None:
    by_ratio = max(limits.RATIO_FREE_BYTES, limits.EXPANSION_RATIO * size)
    if expanded > min(limits.EXPANDED_BYTES, by_ratio):
        raise UnreadableError(
            f"expands past the limit of {limits.EXPANDED_BYTES >> 30} GiB or"
            f" {limits.EXPANSION_RATIO} times its size; unpack it, or split it into a"
            " folder of files"
        )


def _unpacked(file: BinaryIO, block_size: int) -> Generator[bytes]:
    """The file's content in blocks, out of its gzip or zip wrapping if it has one."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    magic = file.read(4)
    file.seek(0)
    with ExitStack() as stack:
        stream: IO[bytes] | gzip.GzipFile = file
        if magic.startswith(GZIP):
            stream = stack.enter_context(gzip.GzipFile(fileobj=file))
        elif magic == ZIP:
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise UnreadableError(f"holds {len(names)} files; unpack it, or zip just one table")
            stream = stack.enter_context(archive.open(names[0]))
        expanded = 0
        while block := stream.read(block_size):
            expanded += len(block)
            check_expansion(size, expanded)
            yield block


class _NotUtf8Error(Exception):
    pass


def _as_utf8(blocks: Iterable[bytes], code_page: str | None) -> Iterator[bytes]:
    """The text in UTF-8. Unicode is recognised; other text needs its `code_page`."""
    blocks = iter(blocks)
    head = next(blocks, b"")
    wide = _wide_unicode(head[:4096])
    encoding = wide or code_page
    codec, errors = ("utf-8", _STRAY_BYTES) if encoding == _MIXED else (encoding, "strict")
    decoder = codecs.getincrementaldecoder(codec or "utf-8")(errors)
    head = head if wide else head.removeprefix(codecs.BOM_UTF8)
    for block in chain([head], blocks, [b""]):
        if not wide and 0 in block:
            raise UnreadableError(
                "is not a text file, or is damaged; save it as CSV, xlsx or Parquet"
            )
        try:
            if encoding:
                block = decoder.decode(block, final=not block).encode()
            elif decoder.getstate()[0] or not block.isascii():
                decoder.decode(block, final=not block)
        except UnicodeError as error:
            if encoding is None:
                raise _NotUtf8Error from error
            raise UnreadableError(
                f"is not {encoding} text; name its code page with --encoding"
            ) from error
        yield block


def read_text(
    file: BinaryIO,
    consume: Callable[[Iterator[bytes]], T],
    encoding: str | None,
    name: str,
    findings: Findings,
    block_size: int = _BLOCK,
) -> T:
    """Hand the file's text to `consume`, as blocks of UTF-8.

    If it turns out not to be Unicode, `consume` starts again, on the text in `encoding` or else in
    a code page that is guessed and flagged.
    """
    with suppress(_NotUtf8Error), closing(_unpacked(file, block_size)) as blocks:
        return consume(_as_utf8(blocks, None))
    if encoding is None:
        with closing(_unpacked(file, _BLOCK)) as blocks:
            encoding = _guess_code_page(next(filter(_is_not_utf8, blocks), b""))
        text = f"{{}} is not Unicode and was read as {encoding}; --encoding overrides that"
        findings.warn("guessed_encoding", name, text, scope="all")
    with closing(_unpacked(file, block_size)) as blocks:
        return consume(_as_utf8(blocks, encoding))


def _is_not_utf8(block: bytes) -> bool:
    return "\ufffd" in block.decode(errors="replace")


def _wide_unicode(head: bytes) -> str | None:
    if marked := [codec for mark, codec in _BYTE_ORDER_MARKS if head.startswith(mark)]:
        return marked[0]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _guess_code_page(data: bytes) -> str:
    """Western European, unless the text reads clearly better in another Windows page."""
    from charset_normalizer import from_bytes

    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(lines, 20_000))[: 2**22]
    foreign = [letter for letter in sample.decode(errors="replace") if not letter.isascii()]
    if 3 * foreign.count("\ufffd") < len(foreign):
        return _MIXED
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = matches.best()
    if best is None or any("cp1252" in match.could_be_from_charset for match in matches):
        return "cp1252"
    return best.encoding
