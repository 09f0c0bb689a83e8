"""The one place where a user's file becomes bytes, however it was packed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from dtrain.errors import InputError
from dtrain.limits import gigabytes, memory

PIECE = 2**20
"""So many bytes are read at a time."""
_WINDOW = 2**27  # an archive's size is estimated anew after so many bytes, which bz2 unpacks in about 4 s
_READS = 4096  # an archive is read in at least so many steps, so that the position in it tells the progress

_ARCHIVES: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WEB_PAGE = re.compile(rb"\W*(<\?xml[^>]*>\s*)?<(!doctype\s+html|html|head|body|error)\b", re.IGNORECASE)


class Content:
    """A file's unpacked bytes. Only their start is read at once, so that a file that is too large is refused early."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._memory: io.BytesIO | None = None  # for an archive or a pipe; any other file stays on the disk
        self._estimates: Iterator[int] = iter(())
        with _reading(path):
            if path.is_file():
                self.size = path.stat().st_size
                """Of an archive, an estimate until all of it is unpacked."""
            else:
                self._memory = _drained(path)
                self.size = self._memory.tell()
        with self.open_start() as file:
            self.start = file.read(PIECE)
        for magic, unpacker in _ARCHIVES.items():
            if self.start.startswith(magic):
                self._begin_unpacking(unpacker)
                break
        if _WEB_PAGE.match(self.start[:500]):
            raise InputError(f"{path}, line 1: this is an HTML page, likely from a failed download: download it again")

    @property
    def is_on_disk(self) -> bool:
        """Whether the file at `path` holds these very bytes."""
        return self._memory is None

    def open_start(self) -> BinaryIO:
        """As `open`, but a large archive ends after its first 128 MB."""
        if self._memory is not None:
            return io.BytesIO(self._memory.getvalue())
        with _reading(self.path):
            return self.path.open("rb")

    def open(self) -> BinaryIO:
        for estimate in self._estimates:
            self.size = estimate
        return self.open_start()

    def whole(self) -> bytes:
        check_unpacked_size(self.size, self.path)
        with self.open() as file, _reading(self.path):
            return file.read()

    def _begin_unpacking(self, unpacker: Callable[[Any], Any]) -> None:
        packed = _InSteps(self.open_start(), self.size)
        self._memory = io.BytesIO()
        self._estimates = _unpack(packed, unpacker, self._memory, self.path)
        self.size = next(self._estimates)
        self.start = self._memory.getvalue()[:PIECE]


def read_bytes(path: Path) -> bytes:
    """The content, unpacked if it is a gz, bz2 or xz archive."""
    return Content(path).whole()


def check_unpacked_size(size: float, path: Path) -> None:
    """For a file that is held whole. The numbers that come from it need the other half of the memory."""
    if size > memory() / 2:
        raise InputError(
            f"{path} has an unpacked size of about {gigabytes(size)}, and the limit is half of this machine's memory, "
            f"{gigabytes(memory() / 2)}: split it over several sites, or save it as Parquet or as a plain UTF-8 table, "
            "which are read in pieces"
        )


def check_zip_size(archive: zipfile.ZipFile, path: Path) -> None:
    check_unpacked_size(sum(member.file_size for member in archive.infolist()), path)


class _InSteps:
    """A packed file that hands out few bytes at a time, and counts them."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file = file
        self.remaining = size
        self._step = max(size // _READS, 16)

    def read(self, size: int) -> bytes:
        piece = self.file.read(min(size, self._step))
        self.remaining -= len(piece)
        return piece


def _unpack(packed: _InSteps, unpacker: Callable[[Any], Any], into: io.BytesIO, path: Path) -> Iterator[int]:
    """Unpack a window at a time, and yield the size to expect if the rest is packed as tightly as that window."""
    try:
        with packed.file, unpacker(packed) as file:
            while True:
                before = packed.remaining
                for _ in range(_WINDOW // PIECE):
                    if into.write(file.read(PIECE)) < PIECE:
                        yield into.tell()
                        return
                estimate = into.tell() + packed.remaining * _WINDOW // max(before - packed.remaining, 1)
                check_unpacked_size(estimate, path)
                yield estimate
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path}: the archive is cut off or damaged: copy or download it again") from error


def _drained(path: Path) -> io.BytesIO:
    """All that a pipe gives, since it can be read only once."""
    content = io.BytesIO()
    with path.open("rb") as file:
        while content.write(file.read(PIECE)):
            check_unpacked_size(content.tell(), path)
    return content


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
