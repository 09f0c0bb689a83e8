"""The one place where a user's file becomes bytes or text, however it was packed and encoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from dtrain.errors import InputError, LocalWarning

_ARCHIVES: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
SHEET_ERROR = r"#(?:DIV/0!|N/A\b|NAME\?|NULL!|NUM!|REF!|VALUE!)"  # a spreadsheet's failed cell, not a comment
_COMMENT = re.compile(rf"(?!{SHEET_ERROR})#.*")
_WEB_PAGE = re.compile(rb"\W*(<\?xml[^>]*>\s*)?<(!doctype\s+html|html|head|body|error)\b", re.IGNORECASE)


_PIECE = 2**20


def read_bytes(path: Path) -> bytes:
    """The content, unpacked if it is a gz, bz2 or xz archive."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    for magic, unpack in _ARCHIVES.items():
        if content.startswith(magic):
            try:
                content = unpack(content)
            except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise InputError(f"{path}: the archive is cut off or damaged: copy or download it again") from error
            break
    if _WEB_PAGE.match(content[:500]):
        raise InputError(f"{path}, line 1: this is an HTML page, likely from a failed download: download it again")
    return content


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """The text, with `\\n` between lines. What the file marks outranks `encoding`."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}: use a name such as cp1252 or shift_jis") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if chosen:
            raise InputError(f"{path}, line {line}: not valid {chosen}: save the file as UTF-8") from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                f"{path}, line {line}: not UTF-8, so it is read as cp1252; if words look wrong, pass --encoding",
                LocalWarning,
                stacklevel=2,
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file: save it as plain text, such as CSV or LIBSVM")
    # A mark stays behind where files were joined, and old tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


class Content:
    """A file's unpacked bytes. A plain file stays on the disk until they are asked for, so that it can be streamed."""

    def __init__(self, path: Path) -> None:
        self.path, self.start, self._whole = path, b"", None
        with suppress(OSError):
            if path.is_file():  # a pipe can be read only once
                with path.open("rb") as file:
                    self.start = file.read(_PIECE)
        if len(self.start) < _PIECE or self.start.startswith(tuple(_ARCHIVES)) or _WEB_PAGE.match(self.start[:500]):
            self._whole = read_bytes(path)
            self.start = self._whole[:_PIECE]

    def whole(self) -> bytes:
        return read_bytes(self.path) if self._whole is None else self._whole

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self._whole is None else io.BytesIO(self._whole)

    def as_utf8(self, encoding: str | None) -> Callable[[], BinaryIO]:
        """What opens the text as `decode` would give it, though perhaps with `\\r\\n` between lines."""
        if encoding is None and self._is_plain():
            return self._after_mark
        return partial(io.BytesIO, decode(self.whole(), self.path, encoding).encode())

    def _after_mark(self) -> BinaryIO:
        file = self.open()
        file.seek(len(codecs.BOM_UTF8) * self.start.startswith(codecs.BOM_UTF8))
        return file

    def _is_plain(self) -> bool:
        with self._after_mark() as file:
            while piece := file.read(_PIECE) + file.readline():
                has_lone_return = b"\r" in piece and piece.count(b"\r") != piece.count(b"\r\n")
                if has_lone_return or b"\0" in piece or b"\x1a" in piece:
                    return False
                try:
                    if not piece.isascii() and "\ufeff" in piece.decode():
                        return False
                except UnicodeDecodeError:
                    return False
        return True


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def meaningful_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold more than blanks and a `#` comment."""
    for number, line in enumerate(text.split("\n"), 1):
        if content := (_COMMENT.sub("", line) if "#" in line else line).strip():
            yield number, content


def fields(line: str) -> list[str]:
    """The words of a line, between blanks, commas or semicolons, without quotes."""
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,;]+)', line) if quoted or bare]


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:200]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None
