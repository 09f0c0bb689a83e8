"""The one place where a user's file becomes bytes or text, however it was packed and encoded."""

import bz2
import codecs
import gzip
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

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
