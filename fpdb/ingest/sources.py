"""An input as bytes that can be read again and again, whether it is a file or a pipe, packed or plain."""

from __future__ import annotations

import contextlib
import io
import os
import re
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import IO, Any

from fpdb import system
from fpdb.caching import cached_property
from fpdb.errors import Error, InvalidValueError, MissingExtraError
from fpdb.ingest import filetypes

STDIN = "-"

# Real lists and texts shrink 2 to 50 times. A file made to exhaust its reader shrinks far more.
MAX_EXPANSION = 500
FREE_EXPANSION = 1 << 28  # bytes that any compressed file may unpack to
MAX_FIRST_LINE = 1 << 30  # bytes of a pipe, which may be an endless device

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}


class Source:
    """A path that the user gave, or a file that was `found` in a folder."""

    def __init__(self, path: str, *, found: bool = False) -> None:
        self.path, self.found = path, found
        self.is_pipe = path == STDIN or (not found and os.path.exists(path) and not os.path.isfile(path))
        self.share_read: Callable[[], float] = float
        """How far the latest reader has come, from 0 to 1."""
        self.warnings: dict[str, str] = {}
        """By topic. A file is examined several times, so they wait here until it has been read."""
        self.table: Any = None
        """What examining it as a list found."""
        self._spool: IO[bytes] | None = None

    @property
    def title(self) -> str:
        return "Standard input" if self.path == STDIN else self.path

    @cached_property
    def file_type(self) -> str | None:
        """By its suffix, or by its first bytes if the suffix says nothing."""
        return filetypes.by_suffix(self.path) or self.type_by_content()

    def type_by_content(self) -> str | None:
        if self.is_pipe:  # looking would take the bytes away from a decoder
            return None
        try:
            with open(self.path, "rb") as file:
                return filetypes.by_content(file.read(filetypes.SIGNATURE_BYTES))
        except OSError:
            return None

    def size(self) -> int:
        """Of the file as it is stored; 0 if that cannot be known."""
        try:
            return os.stat(self._spool.fileno() if self._spool else self.path).st_size
        except (OSError, ValueError):
            return 0

    def fault(self, line: int, cause: str, unit: str = "line") -> InvalidValueError:
        return InvalidValueError(f"{self.title}, {unit} {line}: {cause}")

    def checksum(self) -> int:
        """Of a pipe's copy, without disturbing its reader."""
        assert self._spool
        crc = 0
        for offset in range(0, self.size(), 1 << 20):
            crc = zlib.crc32(system.read_at(self._spool.fileno(), 1 << 20, offset), crc)
        return crc

    def give_warnings(self) -> None:
        for message in self.warnings.values():
            warnings.warn(message, stacklevel=1)
        self.warnings.clear()

    def start(self, size: int = filetypes.SIGNATURE_BYTES) -> bytes:
        with self.open() as file:
            return file.read(size)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content from its start, unpacked as it is read. A pipe has one reader at a time."""
        with self._open_stored() as file:
            start, size = file.read(16), os.fstat(file.fileno()).st_size
            file.seek(0)
            self.share_read = lambda: 1.0 if file.closed else file.tell() / max(size, 1)
            method = next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, start)), None)
            yield io.BufferedReader(_Unpacking(self.title, file, method)) if method else file

    @contextlib.contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        """The content as a real file, for the formats that are not read from start to end."""
        import shutil
        import tempfile

        with self.open() as file:
            if file.seekable():
                yield file
                return
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(file, copy)
                copy.seek(0)
                yield copy

    def close(self) -> None:
        if self._spool:
            self._spool.close()

    def _open_stored(self) -> IO[bytes]:
        try:
            if not self.is_pipe:
                return open(self.path, "rb")
            self._spool = self._spool or self._spooled()
            os.lseek(self._spool.fileno(), 0, os.SEEK_SET)
            return open(self._spool.fileno(), "rb", closefd=False)
        except OSError as error:
            raise InvalidValueError(f"{self.title} cannot be read: {error.strerror or error}.") from None

    def _spooled(self) -> IO[bytes]:
        """A pipe is kept in a temporary file, because a list is examined before it is read."""
        import tempfile

        if self.path == STDIN and sys.stdin is None:
            raise InvalidValueError("Nothing is piped to standard input. Give a file in place of -.")
        with contextlib.ExitStack() as stack, contextlib.ExitStack() as unless_done:
            pipe = sys.stdin.buffer if self.path == STDIN else stack.enter_context(open(self.path, "rb"))
            spool, has_line_end = unless_done.enter_context(tempfile.TemporaryFile()), False
            while data := pipe.read(1 << 20):
                has_line_end = has_line_end or b"\n" in data or b"\r" in data
                if not has_line_end and (spool.tell() > MAX_FIRST_LINE or not data.strip(b"\0")):
                    raise InvalidValueError(f"{self.title} has no lines of text. Give a list or a text.")
                spool.write(data)
            spool.flush()
            unless_done.pop_all()
        return spool


def optional(module: str, extra: str, source: Source) -> Any:
    """A library that only some formats need."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"Reading {source.title} needs fpdb's extra '{extra}'. Run: pip install {package}"
        ) from None


@contextlib.contextmanager
def parsing(source: Source, format: str) -> Iterator[None]:
    """A block in which any error of another library means that the file is damaged."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".strip()[:200].rstrip(".")
        raise InvalidValueError(
            f"{source.title} cannot be read as {format} ({cause}). Save it again."
        ) from None


def check_expansion(title: str, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_EXPANSION, MAX_EXPANSION * packed):
        raise InvalidValueError(
            f"{title} unpacks to more than {MAX_EXPANSION} times its size. If it is sound, unpack it first."
        )


class _Unpacking(io.RawIOBase):
    def __init__(self, title: str, file: IO[bytes], method: str) -> None:
        self._title, self._file, self._method = title, file, method
        self._reader = _decompressor(file, method)
        self._unpacked = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            size: int = self._reader.readinto(buffer)
        except Exception as error:  # each library has errors of its own
            raise InvalidValueError(
                f"{self._title} is cut off or damaged ({self._method}: {error}). Copy it again."
            ) from None
        self._unpacked += size
        check_expansion(self._title, self._file.tell(), self._unpacked)
        return size


def compression_module(method: str) -> Any:
    """It has `open`, as `gzip` does."""
    zstd = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return import_module({"gzip": "zlib_ng.gzip_ng", "bzip2": "bz2", "xz": "lzma", "zstd": zstd}[method])


def _decompressor(file: IO[bytes], method: str) -> Any:
    module = compression_module(method)
    if method == "zstd":  # Large public corpora are packed with `zstd --long=31`.
        return module.open(file, options={module.DecompressionParameter.window_log_max: 31})
    return module.open(file)
