"""From a file on disk to UTF-8: unpacked within the limits, and decoded."""

import codecs
import gzip
import io
import zipfile
from pathlib import Path

import pyarrow as pa

from riskcube.findings import Findings
from riskcube.inputs import limits

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["gbk", *(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 949, 950))]


class UnreadableError(Exception):
    """The file as a whole cannot be read, for the reason given."""


def check_expansion(path: Path, expanded: int) -> None:
    by_ratio = max(limits.RATIO_FREE_BYTES, limits.EXPANSION_RATIO * path.stat().st_size)
    if expanded > min(limits.EXPANDED_BYTES, by_ratio):
        raise UnreadableError(
            f"expands past the limit of {limits.EXPANDED_BYTES >> 30} GiB or"
            f" {limits.EXPANSION_RATIO} times its size; unpack it, or split it into a"
            " folder of files"
        )


def _drain(path: Path, stream: io.BufferedIOBase | zipfile.ZipExtFile) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(2**24):
        content.write(piece)
        check_expansion(path, content.tell())
    return content.getvalue()


def unpack(path: Path) -> bytes:
    """The file's content, out of its gzip or zip wrapping if it has one."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            return _drain(path, packed)
    if magic == b"PK\x03\x04":
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise UnreadableError(f"holds {len(names)} files; unpack it, or zip just one table")
            with archive.open(names[0]) as member:
                assert isinstance(member, zipfile.ZipExtFile)
                return _drain(path, member)
    return path.read_bytes()


def to_utf8(data: bytes, encoding: str | None, name: str, findings: Findings) -> bytes:
    """Unicode is recognised. A code page is `encoding`, or else a guess that draws a warning."""
    marked = [codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)]
    head = data[:4096]
    if marked:
        encoding = marked[0]
    elif head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    elif 0 in data:
        raise UnreadableError("is not a text file, or is damaged; save it as CSV, xlsx or Parquet")
    elif _is_utf8(data):
        return data.removeprefix(codecs.BOM_UTF8)
    elif encoding is None:
        encoding = _guess_code_page(data)
        findings.warn(
            "guessed_encoding",
            name,
            f"{{}} is not Unicode and was read as {encoding}; --encoding overrides that",
            scope="all",
        )
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        raise UnreadableError(
            f"is not {encoding} text; name its code page with --encoding"
        ) from error


def _is_utf8(data: bytes) -> bool:
    try:
        data.isascii() or pa.array([data], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _guess_code_page(data: bytes) -> str:
    """Western European, unless the text reads clearly better in another Windows page."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in data[: 2**22].splitlines() if not line.isascii())
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = matches.best()
    if best is None or any("cp1252" in match.could_be_from_charset for match in matches):
        return "cp1252"
    return best.encoding
